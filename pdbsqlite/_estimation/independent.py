"""Estimates from independent worlds, which need neither a warm-up nor diagnostics. What is known exactly stays so."""

import numpy as np

from pdbsqlite._estimation.allotment import UNSEEN, shortfall
from pdbsqlite._estimation.diagnostics import standard_error
from pdbsqlite._estimation.sketch import Sketch
from pdbsqlite._estimation.spread import (
    MEASURED,
    roughness,
    worlds_for_bell_curve,
    worlds_for_jump,
    worlds_for_quantiles,
    worlds_for_stddev,
)
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._exact.solution import Solved
from pdbsqlite._graph.distributions import Distributions
from pdbsqlite._graph.ragged import Array, Flags, Ints, Reals, indices, padded, where
from pdbsqlite._native.bundle import WORLDS, add_moments
from pdbsqlite._sampling.independent import Masses

MOST_SAMPLED_GROUPS = 2**16  # their sketches then take up to 1 GB
_PATIENCE = 32  # chosen: times the worlds that a mean takes, beyond which a spread is warned of and not waited for
_DOMINANT, _FAR_OUT = 0.03, 10  # chosen: one world's share of the variance, and its deviations from the mean
_FOR_TAILS = 8  # chosen: times the worlds that a mean takes, within which a tail must show that it ends
_RARE_VISITS = 10  # a value that is expected so often is missed once in 22,000 runs


class RowEstimator:
    """The probability of each row."""

    def __init__(self, exact: Reals) -> None:
        """`exact` is NaN for a row that is to be sampled."""
        self._exact, self._is_sampled = exact, np.isnan(exact)
        self._counts, self.worlds = np.zeros(len(exact), np.int64), 0

    @property
    def exact(self) -> Reals:
        return self._exact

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

    @property
    def groups(self) -> Ints | None:
        """Those whose numbers `add` takes; or None, and it takes each row's count."""
        return None

    def add(self, seen: Array, worlds: int) -> None:
        self._counts += seen
        self.worlds += worlds

    def grow(self, rows: int) -> None:
        """To so many rows. The new ones are sampled, and were in no world so far."""
        self._exact, self._counts = padded(self._exact, rows, np.nan), padded(self._counts, rows)
        self._is_sampled = np.isnan(self._exact)

    def roughness(self) -> str | None:
        """As of the last call of `wanted`."""
        return None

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
    """The distribution of each group's number. Arrays are for the groups that are not wholly solved."""

    def __init__(
        self, exact: Reals, solved: Solved, level: float, is_unbounded: bool = False, has_spreads: bool = True
    ) -> None:
        """If the numbers may be `is_unbounded`, their tails are watched."""
        self._is_unbounded, self._has_spreads = is_unbounded, has_spreads
        self._all_exact, self._all_solved, self._level = exact, solved, level
        self._open = where((exact != 0) & np.isnan(solved.low))
        super().__init__(exact[self._open])
        self._solved = Solved(**{name: array[self._open] for name, array in vars(solved).items()})
        count = len(self._open)
        self._keep(np.zeros((count, 8)))
        self._jumps, self._rarity = np.zeros((count, 1)), np.zeros(1)
        self._sketch, self._for_spreads = Sketch(count), np.zeros(0)
        self._tails: Distributions | None = None

    def _keep(self, running: Reals) -> None:
        self._running, (self._least, self._most, self._origin) = running, running.T[1:4]
        self._powers = running.T[4:]  # sums of powers of number - origin

    def grow(self, rows: int) -> None:
        """No group may be solved."""
        super().grow(rows)
        self._all_exact, self._open, self._jumps = self._exact, indices(rows), padded(self._jumps, rows)
        self._all_solved = self._solved = Solved.unknown(rows)
        self._keep(padded(self._running, rows))
        self._sketch.grow(rows)
        self._tails = None

    @property
    def groups(self) -> Ints:
        return self._open

    @property
    def needs_samples(self) -> bool:
        return len(self._open) > 0

    @property
    def is_exact(self) -> bool:
        return not np.isnan(self._solved.mean).any()

    @property
    def description(self) -> str:
        count, solved = len(self._all_exact), self._solved
        means, deviations = (count - np.isnan(own).sum() for own in (solved.mean, solved.stddev))
        return (
            f"of {count:,} groups, {means:,} have an exact mean, {deviations:,} an exact stddev, "
            f"and {count - len(self._open):,} their low and high"
        )

    def wanted(self, tolerance: float) -> float:
        """A mean needs stderr <= tolerance * stddev / sqrt(p), where p is the share of worlds with its group."""
        least = worlds_for_bell_curve(tolerance, self._level)
        if self._is_sampled.any():
            least = max(least, super().wanted(tolerance))
        if not self.worlds:
            return least
        _, sampled, kurtosis = self._moments()
        stddev = np.where(np.isnan(self._solved.stddev), sampled, self._solved.stddev)
        is_measured, share = (self._counts >= MEASURED) & (sampled > 0), self._counts / self.worlds
        stddev = np.where(is_measured, stddev, np.inf)
        unit = stddev * np.sqrt(np.where(is_measured, share, 1))
        of_mean = shortfall(np.array(1.0), self._reach() / unit, tolerance) * np.isnan(self._solved.mean)
        of_ratio = self._ratio_error() * self.worlds * share / unit / tolerance  # it falls as 1 / n if always present
        of_mean = np.fmin(of_mean, np.where(share == 1, of_ratio, np.nan))
        # A jump counts unless it is so rare that missing it leaves the deviation within bounds.
        of_jumps = worlds_for_jump(self._jumps / stddev[:, None], share[:, None], tolerance)
        of_jumps = (of_jumps * (of_jumps * self._rarity > 1)).max(1)
        of_stddev = np.maximum(worlds_for_stddev(kurtosis, share, tolerance), of_jumps) * np.isnan(self._solved.stddev)
        of_quantiles = worlds_for_quantiles(self._sampled(), self._counts, stddev, tolerance, self._level)
        self._for_spreads = spreads = np.maximum(of_stddev, of_quantiles)[is_measured & self._has_spreads]
        awaited = spreads[spreads <= _PATIENCE / tolerance**2]
        least = max(least, min(2 * self.worlds, _FOR_TAILS / tolerance**2) * self._is_dominated().any())
        return float(max(least, of_mean[is_measured].max(initial=0), awaited.max(initial=0)))

    def roughness(self) -> str | None:
        if count := int(np.isinf(self._all_solved.mean).sum()):
            return f"the mean does not exist for {_groups(count)}, whose tails are too heavy. Use low and high."
        if count := int(self._is_dominated().sum()):
            return (
                f"a few worlds decide the mean of {_groups(count)}. It may not exist, as for a ratio whose divisor "
                "can be near 0, and its stderr cannot be trusted. Use low and high."
            )
        return roughness(self._for_spreads, self.worlds)

    def _is_dominated(self) -> Flags:
        """Whether one world has a large share of the variance, as it always will if that is infinite."""
        with np.errstate(all="ignore"):
            furthest = (self._reach() / self._moments()[1]) ** 2
        is_sampled = np.isnan(self._solved.mean) & (self._most > self._least) & self._is_unbounded
        return np.asarray(is_sampled & (furthest > np.maximum(_DOMINANT * self._counts, _FAR_OUT**2)))

    def add(self, seen: Array, worlds: int) -> None:
        self._sketch.add(seen)
        self._tails = None
        add_moments(self._running, seen)
        self._counts, self.worlds = self._running[:, 0].astype(np.int64), self.worlds + worlds

    def probe(self, bundle: Bundle, masses: Masses, seed: int, worlds: float) -> None:
        """Draws a bundle again with every rare value in some world, to see how far those move a number."""
        if np.isnan(self._solved.stddev).any():
            bundle.draw(masses, seed)
            plain = bundle.numbers(WORLDS, self._open)
            self._rarity = bundle.force(masses, rarer_than=_RARE_VISITS / worlds)
            plain = np.where(np.isnan(plain), self._moments()[0][:, None], plain)
            self._jumps = np.nan_to_num(abs(bundle.numbers(WORLDS, self._open) - plain))

    def _moments(self) -> tuple[Reals, Reals, Reals]:
        """The samples' mean, standard deviation and kurtosis."""
        with np.errstate(all="ignore"):
            one, two, three, four = self._powers / self._counts
            variance = np.maximum(two - one**2, 0)
            kurtosis = (four - 4 * one * three + 6 * one**2 * two - 3 * one**4) / variance**2
        return self._origin + one, np.sqrt(variance), np.nan_to_num(kurtosis, nan=1, posinf=1, neginf=1)

    def _sampled(self) -> Distributions:
        if self._tails is None:
            self._tails = self._sketch.tails(1 - self._level)
        return self._tails

    def _reach(self) -> Reals:
        """How far off one more sample could be. If nothing says, it is as far as the number is from 0."""
        mean = self._moments()[0]
        reach = np.maximum(self._jumps.max(1), np.maximum(self._most - mean, mean - self._least))
        return np.where(reach > 0, reach, np.maximum(abs(mean), 1))

    def _ratio_error(self) -> Reals:
        """Of the mean as the exact overall mean divided by the sampled probability."""
        sampled = super().statistics()
        chance = np.where(sampled["probability"] > 0, sampled["probability"], np.nan)
        error = abs(self._solved.overall) * sampled["stderr"] / chance**2
        return np.where(error > 0, error, np.nan)

    def statistics(self) -> dict[str, Reals]:
        solved, seen = self._solved, np.where(self._counts > 0, self._counts, np.nan)
        (mean, stddev, _), is_sampled = self._moments(), np.isnan(solved.mean)
        probability = super().statistics()["probability"]
        stderr = np.where(seen > 1, standard_error(stddev**2 / seen, self._reach() / seen), np.nan)
        is_ratio = (self._ratio_error() < stderr) & (seen >= MEASURED)
        mean = np.where(is_ratio, solved.overall / np.where(is_ratio, probability, 1), mean)
        unmeasured = np.full(len(self._all_exact), np.nan)
        found = {
            "probability": np.minimum(self._all_exact, 1),
            "mean": self._all_solved.mean,
            "stddev": self._all_solved.stddev,
            "stderr": np.zeros(len(unmeasured)),
            "low": self._all_solved.low,
            "high": self._all_solved.high,
            "rhat": unmeasured,
            "ess": unmeasured,
        }
        estimated = {
            "probability": np.where(is_sampled & (self._counts == 0), 0, probability),
            "mean": np.where(is_sampled, mean, solved.mean),
            "stddev": np.where(np.isnan(solved.stddev), stddev, solved.stddev),
            "stderr": np.where(is_sampled, np.where(is_ratio, self._ratio_error(), stderr), 0),
            "low": self._sampled().quantile((1 - self._level) / 2),
            "high": self._sampled().quantile((1 + self._level) / 2),
            "rhat": np.where(is_sampled, 1, np.nan),
            "ess": np.where(is_sampled, seen, np.nan),
        }
        found = {name: array.copy() for name, array in found.items()}
        for name, array in estimated.items():
            found[name][self._open] = array
        for name in ("stddev", "stderr", "mean"):
            found[name][np.isinf(found["mean"])] = np.nan
        return found


def _groups(count: int) -> str:
    return f"{count:,} group{'s' * (count > 1)}"
