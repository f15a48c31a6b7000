"""Estimates from independent worlds, which need neither a warm-up nor diagnostics. What is known exactly stays so."""

import numpy as np

from pdbsqlite._estimation.allotment import UNSEEN, shortfall
from pdbsqlite._estimation.diagnostics import standard_error
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._graph.independent import Masses
from pdbsqlite._graph.ragged import Array, Flags, Reals
from pdbsqlite._native.bundle import WORLDS

MOST_GROUPS = 2**14
_MOST_KEPT = 2**25  # numbers, for quantiles: 256 MB, and 2,048 worlds of the most groups
# Of the worlds that a sampled mean takes. By default a normal number's 2.5% quantile is then off by 0.04 deviations.
_SHARE_FOR_SPREAD = 0.4
_MEASURED = 25  # worlds with a group, below which its deviation is too rough to say how many more it needs
_RARE_VISITS = 10  # a value that is expected so often is missed once in 22,000 runs


class RowEstimator:
    """The probability of each row."""

    def __init__(self, exact: Reals) -> None:
        """`exact` is NaN for a row that is to be sampled."""
        self._exact, self._is_sampled = exact, np.isnan(exact)
        self._counts, self.worlds = np.zeros(len(exact), np.int64), 0

    @property
    def needs_samples(self) -> bool:
        return not self.is_exact

    @property
    def is_exact(self) -> bool:
        """Whether every `stderr` will be 0."""
        return not self._is_sampled.any()

    @property
    def description(self) -> str:
        return f"{(~self._is_sampled).sum():,} of {len(self._exact):,} rows are exact"

    def wanted(self, tolerance: float) -> float:
        """Enough for a probability of a half. It does not depend on what was seen, so stopping biases nothing."""
        return float(shortfall(np.array(0.25), np.array(1.0), tolerance)) + UNSEEN / tolerance

    def look(self, bundle: Bundle, worlds: int) -> Array:
        """Runs on any thread."""
        return bundle.counts(worlds)

    def add(self, seen: Array, worlds: int) -> None:
        self._counts += seen
        self.worlds += worlds

    def probe(self, bundle: Bundle, masses: Masses, seed: int, worlds: float) -> None:
        """Looks for what so many worlds could miss."""

    def statistics(self) -> dict[str, Reals]:
        worlds, is_sampled = max(self.worlds, 1), self._is_sampled
        share = self._counts / worlds
        return {
            "probability": np.where(is_sampled, share, np.minimum(self._exact, 1)),
            "stderr": standard_error(share * (1 - share) / worlds, np.array(1 / worlds)) * is_sampled,
            "rhat": np.where(is_sampled, 1, np.nan),
            "ess": np.where(is_sampled, worlds, np.nan),
        }


class GroupEstimator(RowEstimator):
    """The distribution of each group's number."""

    def __init__(self, exact: Reals, mean: Reals, stddev: Reals) -> None:
        super().__init__(exact)
        self._exact_mean, self._exact_stddev = np.where(self._is_sampled, np.nan, mean), stddev
        self._mean, self._squares, self._jump = np.zeros((3, len(exact)))
        self._least, self._most = np.full(len(exact), np.inf), np.full(len(exact), -np.inf)
        self._kept: list[Reals] = []

    @property
    def _mean_is_sampled(self) -> Flags:
        return np.asarray(np.isnan(self._exact_mean) & (self._exact != 0))

    @property
    def needs_samples(self) -> bool:
        return bool(self._is_sampled.any() or (self._exact_stddev[self._exact > 0] != 0).any())

    @property
    def is_exact(self) -> bool:
        return not self._mean_is_sampled.any()

    @property
    def description(self) -> str:
        return f"{(~self._mean_is_sampled).sum():,} of {len(self._exact):,} means are exact"

    def wanted(self, tolerance: float) -> float:
        """A mean needs stderr <= tolerance * stddev / sqrt(p), where p is the share of worlds with its group."""
        least = max(super().wanted(tolerance), _SHARE_FOR_SPREAD / tolerance**2)
        if not self._mean_is_sampled.any():
            return least
        is_measured = self._mean_is_sampled & (self._counts >= _MEASURED) & (self._squares > 0)
        # The sum of squares over the worlds is p * stddev².
        floor = self._reach()[is_measured] / np.sqrt(self._squares[is_measured] / max(self.worlds, 1))
        return max(least, float(shortfall(np.array(1.0), floor.max(initial=1), tolerance)))

    def look(self, bundle: Bundle, worlds: int) -> Array:
        return bundle.numbers(worlds)

    def add(self, seen: Array, worlds: int) -> None:
        """Merges means and sums of squared deviations (Chan, Golub and LeVeque 1979)."""
        if (self.worlds + worlds) * len(seen) <= _MOST_KEPT:
            self._kept.append(seen)
        is_present = ~np.isnan(seen)
        counts, before = is_present.sum(1), self._counts.copy()
        super().add(counts, worlds)
        self._least, self._most = (
            np.fmin(self._least, np.fmin.reduce(seen, 1)),
            np.fmax(self._most, np.fmax.reduce(seen, 1)),
        )
        origin = np.where(counts > 0, self._least, 0)  # so that a number that never varies has no deviation at all
        offsets = np.where(is_present, seen - origin[:, None], 0)
        mean = offsets.sum(1) / np.maximum(counts, 1)
        step, share = origin + mean - self._mean, counts / np.maximum(self._counts, 1)
        self._squares += (((offsets - mean[:, None]) * is_present) ** 2).sum(1) + step**2 * before * share
        self._mean += step * share

    def probe(self, bundle: Bundle, masses: Masses, seed: int, worlds: float) -> None:
        """Draws a bundle again with every rare value in some world, to see how far those move a number."""
        if self._mean_is_sampled.any():
            bundle.draw(masses, seed)
            plain = bundle.numbers(WORLDS)
            bundle.draw(masses, seed, rarer_than=_RARE_VISITS / worlds)
            plain = np.where(np.isnan(plain), self._mean[:, None], plain)
            self._jump = np.nan_to_num(np.fmax.reduce(abs(bundle.numbers(WORLDS) - plain), 1))

    def _reach(self) -> Reals:
        """How far off one more sample could be. If nothing says, it is as far as the number is from 0."""
        reach = np.maximum(self._jump, np.maximum(self._most - self._mean, self._mean - self._least))
        return np.where(reach > 0, reach, np.maximum(abs(self._mean), 1))

    def statistics(self) -> dict[str, Reals]:
        seen, is_sampled = np.where(self._counts > 0, self._counts, np.nan), self._mean_is_sampled
        stddev = np.sqrt(self._squares / seen)
        stderr = np.where(seen > 1, standard_error(stddev**2 / seen, self._reach() / seen), np.nan)
        mean = np.where(is_sampled, self._mean, self._exact_mean)
        probability = super().statistics()["probability"]
        low, high = (np.where(self._exact_stddev == 0, mean, own) for own in self._quantiles(0.025, 0.975))
        return {
            "probability": np.where(is_sampled & (self._counts == 0), 0, probability),
            "mean": mean,
            "stddev": np.where(is_sampled | np.isnan(self._exact_stddev), stddev, self._exact_stddev),
            "stderr": np.where(is_sampled, stderr, 0),
            "low": low,
            "high": high,
            "rhat": np.where(is_sampled, 1, np.nan),
            "ess": np.where(is_sampled, seen, np.nan),
        }

    def _quantiles(self, *levels: float) -> list[Reals]:
        kept = np.hstack([*self._kept, np.full((len(self._exact), 1), np.nan)])
        kept.sort(1)
        counts = (~np.isnan(kept)).sum(1)
        return [kept[np.arange(len(kept)), np.ceil(level * counts - 1e-9).astype(int) - 1] for level in levels]
