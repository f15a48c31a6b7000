"""Keeps an estimate for every atom from the last two rounds of its island, and says which islands need more.

Rounds grow geometrically, so dropping all but the last two is a burn-in that grows with the run.
"""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._estimation.answer_rows import AnswerRows, Estimates, Known, any_of
from pdbsqlite._estimation.batches import Batches
from pdbsqlite._estimation.diagnostics import indicator_rhat, variance_of_mean
from pdbsqlite._estimation.islands import Islands, Shard
from pdbsqlite._estimation.task import Trace
from pdbsqlite._graph.ragged import Array, Flags, Ints, Reals, chain, compact, ints, where

AGREEMENT = 1.05  # the R-hat up to which chains count as agreeing
EARLIER, LATEST = 0, 1


@dataclass
class Measurement:
    """One round of one shard."""

    islands: Ints
    samples: int
    atoms: Ints
    mean: Reals
    variance: Reals
    rhat: Reals
    is_averaged: Flags


class Tracker:
    def __init__(self, islands: Islands, rows: AnswerRows, known: Known) -> None:
        self.rows, self._known = rows, known
        self.samples = np.zeros((2, len(islands.sizes)))
        self._row, self._island = islands.atom_row, islands.atom_island
        self._found: dict[tuple[int, int], int] = {}
        self._mean, self._variance = np.zeros((2, len(self._row))), np.zeros((2, len(self._row)))
        self._rhat, self._is_averaged = np.ones(len(self._row)), np.zeros(len(self._row), bool)

    def measure(self, islands: Ints, shard: Shard, traces: list[Trace]) -> Measurement:
        if shard.atoms is None:
            each = [
                ints([self._atom(island, self.rows.number(row)) for island, row in trace.found]) for trace in traces
            ]
            local, atoms = compact(chain(each))
            places = np.split(local, np.cumsum([len(part) for part in each[:-1]], dtype=int))
            chains = [[batch.renumbered(place) for batch in trace.batches] for trace, place in zip(traces, places)]
        else:
            atoms, chains = shard.atoms, [trace.batches for trace in traces]
        batches = Batches(chains, len(atoms))
        seen = where((batches.totals > 0) & (atoms >= 0))
        is_averaged = np.zeros(len(seen), bool) if shard.averaged is None else shard.averaged[seen]
        mean = np.minimum(batches.totals[seen] / batches.samples, 1)
        return Measurement(
            islands, batches.samples, atoms[seen], mean, *self._diagnose(atoms, seen, batches), is_averaged
        )

    def _diagnose(self, atoms: Ints, seen: Ints, batches: Batches) -> tuple[Reals, Reals]:
        """The variance and R-hat of the batches' rows that were seen."""
        found = [(variance_of_mean(means), indicator_rhat(means)) for means in batches.means(seen)]
        return chain([own for own, _ in found], np.float64), chain([own for _, own in found], np.float64)

    def _atom(self, island: int, row: int) -> int:
        return self._found.setdefault((island, row), len(self._found))

    def row_of(self, atoms: Array) -> Array:
        self._grow()
        return self._row[atoms]

    def _grow(self) -> None:
        more = len(self._found) - len(self._row)
        if more > 0:
            self._island, self._row = np.array(list(self._found), np.int32).T
            self._mean, self._variance = (np.pad(array, ((0, 0), (0, more))) for array in (self._mean, self._variance))
            self._rhat, self._is_averaged = (
                np.pad(self._rhat, (0, more), constant_values=1),
                np.pad(self._is_averaged, (0, more)),
            )

    def record(self, measurements: list[Measurement], forget: Flags, pool: Flags) -> None:
        """For islands marked `forget`, all earlier rounds are dropped; for those marked `pool`, none is."""
        self._grow()
        new = np.zeros(self.samples.shape[1])
        for measurement in measurements:
            new[measurement.islands] = measurement.samples
        active = new > 0
        weights = self.samples * np.array([pool & ~forget, ~forget])
        self.samples[:, active] = weights.sum(0)[active], new[active]
        atoms = where(active[self._island])
        share = (weights / np.maximum(weights.sum(0), 1))[:, self._island[atoms]]
        self._mean[EARLIER, atoms] = (share * self._mean[:, atoms]).sum(0)
        self._variance[EARLIER, atoms] = (share**2 * self._variance[:, atoms]).sum(0)
        is_short = (new < self.samples[EARLIER] / 2)[self._island]  # too short to overrule an earlier R-hat
        earlier_rhat, self._rhat[atoms] = self._rhat.copy(), 1
        self._mean[LATEST, atoms] = self._variance[LATEST, atoms] = 0
        for measurement in measurements:
            at = measurement.atoms
            self._mean[LATEST, at], self._variance[LATEST, at] = measurement.mean, measurement.variance
            self._rhat[at], self._is_averaged[at] = measurement.rhat, measurement.is_averaged
        np.copyto(self._rhat, earlier_rhat, where=is_short)

    def _atoms(self) -> tuple[Reals, Reals, Reals]:
        """Each atom's probability, its variance, and how many samples it rests on."""
        earlier, latest = self.samples[:, self._island]
        total = np.maximum(earlier + latest, 1)
        mean = np.where(
            earlier > 0, (earlier * self._mean[EARLIER] + latest * self._mean[LATEST]) / total, self._mean[LATEST]
        )
        # A short round can miss slow correlation, so a longer one after it sets a floor.
        floor = np.where(latest >= earlier, latest * self._variance[LATEST], 0)
        variance = (
            earlier * np.maximum(earlier * self._variance[EARLIER], floor) + latest**2 * self._variance[LATEST]
        ) / total**2
        return mean, np.maximum(variance, mean * (1 - mean) / total * ~self._is_averaged), total

    def _fewest(self, samples: Reals) -> Reals:
        """For each row, the fewest samples that one of its atoms rests on. Infinite if the row is known exactly."""
        fewest = np.full(len(self.rows), np.inf)
        np.minimum.at(fewest, self._row, samples)
        fewest[self._known.row[self._known.probability >= 1]] = np.inf
        return fewest

    def _combined(self) -> tuple[Estimates, Reals, Reals]:
        """Also each atom's share of its row's variance, and its R-hat as far as it matters to its row."""
        mean, variance, samples = self._atoms()
        rows, known = len(self.rows), self._known
        # Sums must not depend on threads.
        order = np.argsort(self._island, kind="stable") if self._found else slice(None)
        row = self._row[order]
        probability, others = any_of(chain([row, known.row]), chain([mean[order], known.probability], np.float64), rows)
        weight = np.empty(len(mean))
        weight[order] = others[: len(mean)]
        share = weight**2 * variance
        atom_rhat = np.where(weight > 0.01, 1 + (self._rhat - 1) * np.maximum(weight, 0.01), 1)
        fewest, rhat = self._fewest(samples), np.ones(rows)
        np.maximum.at(rhat, self._row, atom_rhat)
        is_sampled = np.isfinite(fewest)
        # Never having seen a row absent does not prove it certain: one more sample could differ.
        stderr = np.maximum(np.sqrt(np.bincount(row, share[order], rows)), np.minimum(1 / fewest, 0.5))
        with np.errstate(divide="ignore", invalid="ignore"):
            ess = np.where(probability < 1, probability * (1 - probability) / stderr**2, fewest)
        estimates = Estimates(
            probability, stderr, np.where(is_sampled, rhat, np.nan), np.where(is_sampled, ess, np.nan)
        )
        return estimates, share, atom_rhat

    def estimates(self) -> Estimates:
        return self._combined()[0]

    def _variances(self, estimates: Estimates, share: Reals) -> tuple[Reals, Reals | float]:
        """Each row's variance, and how much of the squared tolerance it may take."""
        return estimates.stderr**2, 1.0

    def needs(self, tolerance: float) -> tuple[Reals, Reals, float]:
        """For each island, how many times its samples it needs, and its worst R-hat. Also the worst error."""
        estimates, share, atom_rhat = self._combined()
        variance, allowance = self._variances(estimates, share)
        excess = variance / (allowance * tolerance**2)
        contributors = np.maximum(np.bincount(self._row[share > 0], minlength=len(excess)), 1)
        matters = where(4 * share * contributors[self._row] >= variance[self._row])
        # With fewer samples than this, a row above the tolerance could well go unseen.
        need, rhat = 4 / tolerance / np.maximum(self.samples.sum(0), 1), np.ones(self.samples.shape[1])
        np.maximum.at(need, self._island[matters], excess[self._row[matters]])
        np.maximum.at(rhat, self._island, atom_rhat)
        return need, rhat, float(estimates.stderr[estimates.probability > 0].max(initial=0))


class PartTracker(Tracker):
    """For rows that are stored, to be combined by `any_of` with others that this run knows nothing of.

    With h = -log(1 - p), a union's variance is exp(-2 sum(h)) sum(variance / (1 - p)**2). If each part's term of that
    sum is within tolerance**2 f(h), where f is exp(2h) with its tangent through the origin, so is the union's, since f
    is convex and f(0) = 0. Then any union meets the tolerance, whichever parts are later added or taken away.
    """

    def _variances(self, estimates: Estimates, share: Reals) -> tuple[Reals, Reals]:
        hazard = np.maximum(-np.log1p(-np.minimum(estimates.probability, -np.expm1(-0.5))), 1e-200)
        return self._summed(share), 2 * hazard * np.exp(1 - 2 * hazard)

    def _summed(self, share: Reals) -> Reals:
        order = np.argsort(self._island, kind="stable")  # sums must not depend on threads
        return np.bincount(self._row[order], share[order], len(self.rows)).astype(np.float64, copy=False)

    def parts(self) -> tuple[Estimates, Reals, Reals]:
        """Also each row's variance and the floor of its error, which combine in different ways."""
        estimates, share, _ = self._combined()
        return estimates, self._summed(share), np.minimum(1 / self._fewest(self._atoms()[2]), 0.5)
