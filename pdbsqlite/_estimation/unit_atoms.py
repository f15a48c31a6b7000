"""Answer rows from the finished estimates of independent units: their union, or their total."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._analysis.totals import Total
from pdbsqlite._estimation.combining import largest, total
from pdbsqlite._estimation.diagnostics import standard_error
from pdbsqlite._evaluation.answer_rows import any_of
from pdbsqlite._graph.adding import NEGLIGIBLE, convolved
from pdbsqlite._graph.distributions import ROUNDING
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, compact, indices, where


@dataclass(frozen=True, eq=False)
class AtomChances:
    probability: Reals
    variance: Reals
    floor: Reals  # of the error: what one more sample could change

    @staticmethod
    def of_worlds(probability: Reals, floor: Reals) -> "AtomChances":
        """`floor` is 1 over the independent worlds of each, or 0 if it is exact."""
        return AtomChances(probability, probability * (1 - probability) * floor, floor)

    def take(self, atoms: Array) -> "AtomChances":
        return AtomChances(self.probability[atoms], self.variance[atoms], self.floor[atoms])


def united(row: Array, atoms: AtomChances, rows: int, floor: float) -> tuple[Reals, Reals]:
    """Each row's probability and error, if it is present when any of its atoms holds."""
    probability, others = any_of(row, atoms.probability, rows)
    stderr = standard_error(total(row, others**2 * atoms.variance, rows), largest(row, atoms.floor, rows, floor))
    stderr[row[(atoms.probability >= 1) & (atoms.variance == 0) & (atoms.floor == 0)]] = 0
    return probability, stderr


def added(
    group: Ints, unit: Ints, value: Reals, atoms: AtomChances, kind: Total, floor: float
) -> tuple[Ints, Reals, Reals, Reals]:
    """Each row's group, total, probability and error. NaN is for NULL.

    A unit's atoms in one group exclude each other, and what they leave of 1 is the chance that it has no part in the
    group. A sampled total is given the error that it would have from as many whole worlds, which is at least its own.
    """
    groups, found = Ragged.grouping(group, int(group.max(initial=-kind.is_grouped)) + 1), []
    for place in range(len(groups)):
        own = atoms.take(at := groups[place])
        totals, chances = _distribution(compact(unit[at])[0], value[at], own.probability, kind)
        is_measured = (own.probability > 0) & (own.probability < 1)
        one_sample = own.variance / np.where(is_measured, own.probability * (1 - own.probability), np.inf)
        variance = chances * (1 - chances) * one_sample.max(initial=0)
        errors = standard_error(variance, np.array(own.floor.max(initial=floor)))
        found.append((np.full(len(totals), place), totals, chances, errors))
    owner, totals, chances, errors = list(zip(*found)) or [()] * 4
    return chain(owner), chain(totals, float), chain(chances, float), chain(errors, float)


def _distribution(unit: Ints, value: Reals, chance: Reals, kind: Total) -> tuple[Reals, Reals]:
    count = int(unit.max(initial=-1)) + 1
    # Each of a unit's atoms may have been estimated by itself.
    chance = chance / np.maximum(np.bincount(unit, chance, count), 1)[unit]
    adds = where(~np.isnan(value))
    nothing, absent = (1 - np.bincount(unit[at], chance[at], count) for at in (adds, slice(None)))
    nothing[nothing < ROUNDING] = absent[absent < ROUNDING] = 0
    least, mass = convolved(
        chain([unit[adds], indices(count)]), np.append(value[adds], 0 * nothing), np.append(chance[adds], nothing)
    )

    def less(whole: float, part: float) -> float:
        return whole - part if whole - part > ROUNDING * (count + 1) ** 0.5 * part else 0

    totals, void, missing = least + np.arange(len(mass), dtype=float), nothing.prod(), absent.prod() * kind.is_grouped
    for zero in where(totals == 0):
        mass[zero] = less(mass[zero], void if kind.function == "sum" else missing)
    if kind.function == "sum":
        totals, mass = np.append(totals, np.nan), np.append(mass, less(void, missing))
    return totals[mass >= NEGLIGIBLE], np.minimum(mass[mass >= NEGLIGIBLE], 1)
