"""An answer row's probability, error and doubts, from those of its atoms. It is present if any of them holds."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._estimation.diagnostics import standard_error
from pdbsqlite._evaluation.answer_rows import Estimates, Known, any_of
from pdbsqlite._graph.ragged import Array, Flags, Ints, Reals, chain

AGREEMENT = 1.05  # the R-hat up to which chains count as agreeing
HEAD = 16  # drift compares the first of this many stretches of a round with the whole
_FALSE_ALARMS = 0.02  # a bound on the chance that any row of a settled run seems to drift


@dataclass
class Atoms:
    """Each one's estimate, from the samples that its unit has kept."""

    row: Ints
    unit: Ints
    samples: Reals
    mean: Reals
    variance: Reals  # of the mean
    rhat: Reals
    dwell: Reals  # the most samples that a chain has been seen to linger for, with the atom holding or not
    drift: Reals  # what the head of the kept samples adds to the mean, beyond its share
    is_counted: Flags  # and not averaged
    has_turned: Flags  # whether the latest round changed the chains' verdict on it
    is_suspect: Flags  # whether its unit has variables that are stuck, or that never moved


@dataclass
class Combined:
    estimates: Estimates
    variance: Reals  # of each row, as its samples show it
    floor: Reals  # of each row's error: what one more visit to a rare state could change
    # The rest is for each atom.
    share: Reals  # of its row's variance
    weight: Reals  # the chance that no other atom of its row holds
    rhat: Reals  # as far as it matters to its row
    is_excused: Flags  # whether its row is all but certain on other grounds, which are themselves beyond doubt


def largest(owner: Array, values: Array, count: int, initial: float = 0) -> Reals:
    found = np.full(count, initial, float)
    np.maximum.at(found, owner, values)
    return found


def total(owner: Array, values: Array, count: int) -> Reals:
    return np.bincount(owner, values, count).astype(np.float64, copy=False)


def combine(atoms: Atoms, known: Known, rows: int, fewest: float, tolerance: float) -> Combined:
    """`fewest` is the least samples of a unit that might yield any row unseen, or infinity."""

    def with_known(chances: Reals) -> tuple[Reals, Reals]:
        probability, others = any_of(chain([atoms.row, known.row]), chain([chances, known.probability], float), rows)
        return probability, others[: len(chances)]

    # An atom matters only in worlds where no other holds. One in doubt is not let off by others in doubt.
    probability, weight = with_known(atoms.mean)
    is_sound = (atoms.rhat <= AGREEMENT) & ~atoms.is_suspect
    sure_weight = weight if is_sound.all() else with_known(atoms.mean * is_sound)[1]
    weight = np.where(is_sound, weight, sure_weight)
    is_excused = sure_weight <= tolerance / 2
    share = weight**2 * atoms.variance
    visit = weight * np.where(is_excused & ~is_sound, 0.5, atoms.dwell / atoms.samples)
    rhat = np.where(is_excused, 1, 1 + (atoms.rhat - 1) * np.maximum(weight, 1e-9))

    # A row that no sample has yielded, or that all have, is not known: one more could differ.
    least = largest(atoms.row, 1 / atoms.samples, rows, 1 / fewest)
    least[known.row[known.probability >= 1]] = 0
    is_sampled = least > 0
    variance, floor = total(atoms.row, share, rows), np.maximum(least, largest(atoms.row, visit, rows))
    stderr = np.minimum(standard_error(variance, floor), 0.5)
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = np.where(probability < 1, probability * (1 - probability) / stderr**2, 1 / floor)
    estimates = Estimates(
        probability=probability,
        stderr=stderr,
        rhat=np.where(is_sampled, largest(atoms.row, rhat, rows, 1), np.nan),
        ess=np.where(is_sampled, ess, np.nan),
    )
    return Combined(estimates, variance, floor, share=share, weight=weight, rhat=rhat, is_excused=is_excused)


def drifting(atoms: Atoms, row: Array, rows: int) -> Flags:
    """The rows whose atoms all still lean the way that they started, by too little for any one of them to show it.

    Errors that are independent add up as their square root, and these add up whole. The sum is taken over hazards,
    -log(1 - p), which add up exactly, and compared with its spread by the atoms' variances or by its own terms.
    """
    count = np.bincount(row, minlength=rows)
    if count.max(initial=0) < 8:  # the sum cannot then pass the threshold
        return np.zeros(rows, bool)
    absent = np.maximum(1 - atoms.mean, 1 / atoms.samples)
    lean = atoms.drift / absent
    spread = np.maximum(total(row, lean**2, rows), total(row, atoms.variance / absent**2, rows) / (HEAD + 1))
    bias, hazard = np.abs(total(row, lean, rows)), total(row, -np.log(absent), rows)
    threshold = 2 * np.log((count >= 8).sum() / _FALSE_ALARMS)
    # A steady decline hides up to four times the lean in each stretch.
    effect = bias * np.exp(-np.maximum(hazard - 4 * HEAD * bias, 0))
    return np.asarray((bias**2 > threshold * spread) & (4 * effect > largest(row, 1 / atoms.samples, rows)))
