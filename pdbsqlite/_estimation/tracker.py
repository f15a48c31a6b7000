"""Keeps an estimate for every atom from the samples that its unit has kept, and says which units need more."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.allotment import UNSEEN, Allotment, Demand, allot_together, shortfall, visits_wanted
from pdbsqlite._estimation.combining import AGREEMENT, HEAD, Atoms, Combined, combine, drifting, largest, total
from pdbsqlite._estimation.diagnostics import head_drift, indicator_rhat, pooled_rhat, pooled_spread, variance_of_mean
from pdbsqlite._estimation.units import Shard, Units
from pdbsqlite._evaluation.answer_rows import AnswerRows, Estimates, Known
from pdbsqlite._execution.batches import Batches
from pdbsqlite._execution.task import Trace
from pdbsqlite._graph.ragged import Array, Flags, Ints, Reals, chain, compact, flags_of, ints, where
from pdbsqlite._sql.values import Row


@dataclass
class Measurement:
    """One round of one shard. The arrays after `averaged` are for the atoms that were seen."""

    units: Ints
    samples: int
    averaged: Ints  # the atoms that are means of probabilities, not counts
    atoms: Ints
    mean: Reals
    variance: Reals
    rhat: Reals
    drift: Reals


@dataclass
class Review:
    """How things stand after a round."""

    # For each unit.
    rhat: Reals
    is_suspect: Flags  # whether it has variables that are stuck or never moved, and some row depends on it
    is_drifting: Flags
    allotment: Allotment
    # For each row or group, seen or not.
    name: Callable[[Array], list[Row]]
    error: Reals  # to compare with the tolerance
    row_rhat: Reals
    row_is_drifting: Flags
    rows_of: Callable[[Flags], Flags]  # those that depend on some units
    row_is_settled: Flags | None = None  # whether it would let sampling stop, were it the only one


@dataclass
class _Kept:
    """For each atom."""

    mean: Reals
    spread: Reals  # the variance of the mean, times the number of samples
    rhat: Reals
    dwell: Reals
    drift: Reals
    is_counted: Flags
    has_turned: Flags

    @staticmethod
    def of_unseen(count: int) -> "_Kept":
        return _Kept(
            mean=np.zeros(count),
            spread=np.zeros(count),
            rhat=np.ones(count),
            dwell=np.ones(count),
            drift=np.zeros(count),
            is_counted=np.ones(count, bool),
            has_turned=np.zeros(count, bool),
        )

    def padded(self, count: int) -> "_Kept":
        more = _Kept.of_unseen(count - len(self.mean))
        return _Kept(*(np.append(getattr(self, own.name), getattr(more, own.name)) for own in fields(self)))


class Tracker:
    def __init__(self, units: Units, rows: AnswerRows, known: Known, tolerance: float) -> None:
        self.rows, self.tolerance, self._known, self._units = rows, tolerance, known, units
        self.samples = np.zeros(len(units.sizes))
        self.is_suspect = np.zeros(len(units.sizes), bool)
        self._row, self._unit = units.atom_row, units.atom_unit
        self._found: dict[tuple[int, int], int] = {}
        self._kept = _Kept.of_unseen(len(self._row))

    def measure(self, units: Ints, shard: Shard, traces: list[Trace]) -> Measurement:
        if shard.atoms is None:
            each = [ints([self._atom(unit, self.rows.number(row)) for unit, row in trace.found]) for trace in traces]
            local, atoms = compact(chain(each))
            places = np.split(local, np.cumsum([len(part) for part in each[:-1]], dtype=int))
            chains = [[batch.renumbered(place) for batch in trace.batches] for trace, place in zip(traces, places)]
        else:
            atoms, chains = shard.atoms, [trace.batches for trace in traces]
        batches = Batches(chains, len(atoms))
        seen = where((batches.totals > 0) & (atoms >= 0))
        variance, rhat, drift = self._diagnose(atoms, seen, batches)
        return Measurement(
            units=units,
            samples=batches.samples,
            averaged=atoms[:0] if shard.averaged is None else atoms[shard.averaged],
            atoms=atoms[seen],
            mean=np.minimum(batches.totals[seen] / batches.samples, 1),
            variance=variance,
            rhat=rhat,
            drift=drift,
        )

    def _diagnose(self, atoms: Ints, seen: Ints, batches: Batches) -> list[Reals]:
        """The variance, R-hat and drift of the batches' rows that were seen."""
        found = [(variance_of_mean(own), indicator_rhat(own), head_drift(own, HEAD)) for own in batches.means(seen)]
        return [chain(parts, np.float64) for parts in zip(*found)]

    def _atom(self, unit: int, row: int) -> int:
        return self._found.setdefault((unit, row), len(self._found))

    def row_of(self, atoms: Array) -> Array:
        self._grow()
        return self._row[atoms]

    def _grow(self) -> None:
        if len(self._found) > len(self._row):
            self._unit, self._row = np.array(list(self._found), np.int32).T
            self._kept = self._kept.padded(len(self._found))

    def record(self, measurements: list[Measurement], is_fresh: Flags) -> None:
        """The units that are fresh drop their earlier samples, and the others pool them with the new."""
        self._grow()
        kept, new = self._kept, np.zeros(len(self.samples))
        latest = _Kept.of_unseen(len(self._row))
        for measurement in measurements:
            at, samples = measurement.atoms, measurement.samples
            new[measurement.units], kept.is_counted[measurement.averaged] = samples, False
            latest.mean[at], latest.spread[at] = measurement.mean, measurement.variance * samples
            latest.rhat[at], latest.drift[at] = measurement.rhat, measurement.drift
            # Staying in a state for d samples multiplies the variance by d.
            dwell = latest.spread[at] / np.maximum(measurement.mean * (1 - measurement.mean), 1 / samples)
            kept.dwell[at] = np.maximum(kept.dwell[at], dwell)
        earlier = self.samples * ~(is_fresh & (new > 0))
        self.samples = earlier + new
        share = (new / np.maximum(self.samples, 1))[self._unit]
        rhat = pooled_rhat(kept.rhat, latest.rhat, share)
        kept.has_turned, kept.rhat = (rhat > AGREEMENT) != (kept.rhat > AGREEMENT), rhat
        kept.spread = pooled_spread(kept.spread, latest.spread, share)
        kept.mean = np.minimum((1 - share) * kept.mean + share * latest.mean, 1)
        kept.drift = np.where(share == 1, latest.drift, (1 - share) * kept.drift)

    def look_further(self, deadline: float, control: Control) -> bool:
        """Before sampling ends, allows for what samples cannot show. Returns whether there was time to."""
        return True

    def forget_lingering(self, units: Flags) -> None:
        """For units whose sampler has changed."""
        self._kept.dwell[units[self._unit]] = 1

    def _atoms(self) -> Atoms:
        # Sums must not depend on the order in which threads found rows.
        order = np.argsort(self._unit, kind="stable") if self._found else slice(None)
        kept = _Kept(*(getattr(self._kept, own.name)[order] for own in fields(_Kept)))
        unit = self._unit[order]
        samples = np.maximum(self.samples, 1)[unit]
        return Atoms(
            row=self._row[order],
            unit=unit,
            samples=samples,
            mean=kept.mean,
            # A count never claims to be better than independent samples.
            variance=np.maximum(kept.spread, kept.mean * (1 - kept.mean) * kept.is_counted) / samples,
            rhat=kept.rhat,
            dwell=kept.dwell,
            drift=kept.drift,
            is_counted=kept.is_counted,
            has_turned=kept.has_turned,
            is_suspect=self.is_suspect[unit],
        )

    def _combined(self, atoms: Atoms) -> Combined:
        fewest = max(float(self.samples.min()), 1) if self._units.may_share_rows else np.inf
        return combine(atoms, self._known, len(self.rows), fewest, self.tolerance)

    def estimates(self) -> Estimates:
        return self._combined(self._atoms()).estimates

    def _demand(self, atoms: Atoms, combined: Combined) -> Demand:
        rows, row, chance = len(self.rows), atoms.row, combined.estimates.probability
        lingering = combined.weight * visits_wanted(atoms.dwell, atoms.samples, self.tolerance) * ~combined.is_excused
        need = np.maximum(shortfall(combined.variance, combined.floor, self.tolerance), largest(row, lingering, rows))
        contributors = np.bincount(row[combined.share > 0], minlength=rows)
        matters = 4 * combined.share * contributors[row] > combined.variance[row]
        spread = np.minimum(total(row, combined.share * atoms.samples, rows), chance * (1 - chance))
        return Demand(
            answer=row,
            of_answers=need,
            of_atoms=np.maximum(need[row] * matters, lingering),
            baseline=spread / self.tolerance**2,
            is_drifting=drifting(atoms, row, rows),
        )

    def _least(self, atoms: Atoms) -> Reals:
        """The samples that each unit needs whatever they show."""
        return np.full(len(self.samples), UNSEEN / self.tolerance)

    def review(self, is_warming: Flags, insists: Flags) -> Review:
        """`insists` marks the suspect units that more sampling may yet clear."""
        atoms, units = self._atoms(), len(self.samples)
        combined = self._combined(atoms)
        demand, rhat = self._demand(atoms, combined), largest(atoms.unit, combined.rhat, units, 1)
        depends = ~combined.is_excused
        is_suspect = self.is_suspect & (flags_of(atoms.unit[depends], units) | (not self.rows.are_fixed))
        samples, is_doubtful = np.maximum(self.samples, 1), (rhat > AGREEMENT) | is_suspect & insists
        least, sizes = self._least(atoms), self._units.sizes
        allotment = allot_together(atoms, combined, demand, samples, least, sizes, is_doubtful, is_warming)
        if not self.rows.are_fixed and self._shares_rows(atoms, demand):
            allotment = _alike(allotment, samples)
        is_drifting = demand.is_drifting[demand.answer]
        is_open = is_drifting | (demand.of_answers > 1)[demand.answer] | (combined.rhat > AGREEMENT)
        is_open |= (is_warming | (samples < least))[atoms.unit] | is_suspect[atoms.unit] & depends
        return Review(
            rhat=rhat,
            is_suspect=is_suspect,
            is_drifting=flags_of(atoms.unit[is_drifting], units),
            allotment=allotment,
            name=self.rows.values,
            error=combined.estimates.stderr,
            row_rhat=combined.estimates.rhat,
            row_is_drifting=flags_of(atoms.row[is_drifting], len(self.rows)),
            rows_of=lambda some: flags_of(atoms.row[some[atoms.unit] & depends], len(self.rows)),
            row_is_settled=~flags_of(atoms.row[is_open], len(self.rows)),
        )

    def _shares_rows(self, atoms: Atoms, demand: Demand) -> bool:
        return self._units.may_share_rows or np.bincount(demand.answer).max(initial=0) > 1


def _alike(allotment: Allotment, samples: Reals) -> Allotment:
    """Where rows are found as they come, any unit might yield any row unseen, so all go on together."""
    is_fresh = bool(allotment.is_fresh.any())
    wanted = (allotment.samples + samples * ~allotment.is_fresh).max()
    return Allotment(
        np.maximum(wanted - samples * (not is_fresh), 0) * allotment.samples.any(), np.full(len(samples), is_fresh)
    )
