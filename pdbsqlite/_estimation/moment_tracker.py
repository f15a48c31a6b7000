"""Error bars for expectations, from whole worlds."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.allotment import UNSEEN, allot_alone, shortfall, visits_wanted
from pdbsqlite._estimation.combining import AGREEMENT, largest
from pdbsqlite._estimation.diagnostics import (
    half_means,
    indicator_rhat,
    pooled_rhat,
    pooled_spread,
    split_rhat,
    standard_error,
    variance_of_mean,
)
from pdbsqlite._estimation.jumps import Probe
from pdbsqlite._estimation.moments import Grouped, expectations_of, possible_numbers
from pdbsqlite._estimation.spread import MEASURED, roughness, worlds_for_jump, worlds_for_quantiles, worlds_for_stddev
from pdbsqlite._estimation.tracker import Measurement, Review, Tracker
from pdbsqlite._estimation.units import Units
from pdbsqlite._evaluation.answer_rows import AnswerRows, Known
from pdbsqlite._execution.batches import Batches
from pdbsqlite._graph.distributions import Distributions
from pdbsqlite._graph.ragged import Flags, Ints, Reals, flags_of, ints
from pdbsqlite._sql.values import Coded, Row, RowIndex

# A start that is left within fewer samples is no mode, and dropped samples from it say nothing of later ones.
# The skip chain on WikiGold takes four.
_LINGERING = 8
_PATIENCE = 8  # chosen: times the samples that a mean takes, beyond which a spread is warned of and not waited for


@dataclass
class _Errors:
    """For each group. A spread is a variance times the number of samples."""

    of_mean: Reals  # a spread
    of_probability: Reals  # a spread
    of_variance: Reals  # a spread
    rhat: Reals
    dwell: Reals  # the most samples that a chain has been seen to linger for
    excursion: Reals  # the most that lingering far from the mean has been seen to add to the sum of the samples
    jump: Reals  # the most that one variable was found to move its number

    @staticmethod
    def of_unseen(count: int) -> "_Errors":
        zeros = {name: np.zeros(count) for name in ("of_mean", "of_probability", "of_variance", "excursion", "jump")}
        return _Errors(rhat=np.ones(count), dwell=np.ones(count), **zeros)

    def padded(self, count: int) -> "_Errors":
        more = _Errors.of_unseen(count - len(self.rhat))
        return _Errors(*(np.append(getattr(self, own.name), getattr(more, own.name)) for own in fields(self)))


class MomentTracker(Tracker):
    """Only groups get error bars, not the rows, of which there may be one for each sample."""

    def __init__(self, units: Units, rows: AnswerRows, tolerance: float, level: float, probe: Probe) -> None:
        super().__init__(units, rows, Known(), tolerance)
        self._probe: Probe | None = probe  # until it has been used
        self._groups, self._level = RowIndex(rows.answers.group_collations), level
        self._errors = self._latest = _Errors.of_unseen(0)
        self._for_spreads = np.zeros(0)  # samples

    def _numbers(self, names: Iterable[Row]) -> Ints:
        numbers = ints([self._groups.number(name) for name in names])
        self._errors = self._errors.padded(len(self._groups))
        return numbers

    def look_further(self, deadline: float, control: Control) -> bool:
        if self._probe is not None:
            jumps = self._probe.largest_jumps(deadline, control)
            if jumps is None:
                return False
            numbers, self._probe = self._numbers(name for name, _ in jumps), None
            self._errors.jump[numbers] = [jump for _, jump in jumps]
        return True

    def _diagnose(self, atoms: Ints, seen: Ints, batches: Batches) -> list[Reals]:
        grouped = Grouped.of(self.rows, self.row_of(atoms[seen]))
        at = self._numbers(grouped.names())
        self._latest = _Errors.of_unseen(len(self._groups))
        if grouped.count:
            self._measure_groups(grouped, seen[grouped.kept], batches, at)
        return [np.zeros(len(seen)), np.ones(len(seen)), np.zeros(len(seen))]

    def _measure_groups(self, grouped: Grouped, rows: Ints, batches: Batches, at: Ints) -> None:
        latest, samples = self._latest, batches.samples
        chance, mean, stddev = grouped.moments(batches.totals[rows] / samples)

        def by_batch(amounts: Reals) -> Reals:
            """A row has a number for each measure, so they take turns."""
            sums = []
            for own in (grouped.measure == measure for measure in range(self.rows.answers.measures)):
                group, weight = np.zeros(batches.rows, np.int32), np.zeros(batches.rows)
                group[rows[own]], weight[rows[own]] = grouped.group[own], amounts[own]
                sums.append(batches.sums(group, weight, grouped.count))
            return np.asarray(np.sum(sums, 0))

        present = by_batch(np.ones(len(rows)))
        # The mean is a ratio; this is its linear approximation, whose variance is the mean's.
        deviation = grouped.value - mean[grouped.group]
        pull, independent = by_batch(deviation / chance[grouped.group]), stddev**2 / chance
        squares = by_batch((deviation**2 - stddev[grouped.group] ** 2) / chance[grouped.group])
        latest.of_variance[at] = variance_of_mean(squares) * samples
        halves = half_means(pull)
        within = np.maximum(independent - halves.var(0), 0)
        latest.rhat[at] = np.maximum(split_rhat(halves, within), indicator_rhat(present))
        latest.of_mean[at] = np.maximum(variance_of_mean(pull) * samples, independent)
        latest.of_probability[at] = variance_of_mean(present) * samples
        # Staying in a state for d samples multiplies the variance by d.
        dwell = latest.of_mean[at] / np.where(independent > 0, independent, np.inf)
        latest.excursion[at] = dwell * largest(grouped.group, np.abs(deviation), grouped.count)
        latest.dwell[at] = np.maximum(dwell, latest.of_probability[at] / np.maximum(chance * (1 - chance), 1 / samples))

    def record(self, measurements: list[Measurement], is_fresh: Flags) -> None:
        super().record(measurements, is_fresh)
        for measurement in measurements:
            errors, latest, share = self._errors, self._latest, measurement.samples / self.samples[0]
            for name in ("of_mean", "of_probability", "of_variance"):
                setattr(errors, name, pooled_spread(getattr(errors, name), getattr(latest, name), share))
            errors.rhat = pooled_rhat(errors.rhat, latest.rhat, share)
            if share == 1:
                errors.excursion *= errors.dwell >= _LINGERING
            errors.dwell = np.maximum(errors.dwell, latest.dwell)
            errors.excursion = np.maximum(errors.excursion, latest.excursion)

    def forget_lingering(self, units: Flags) -> None:
        if units.any():
            self._errors.dwell[:], self._errors.excursion[:] = 1, 0

    def _statistics(self) -> tuple[Grouped, Reals, dict[str, Reals]]:
        grouped, chances = possible_numbers(self.rows, self.estimates().probability)
        return grouped, chances, expectations_of(grouped, chances, self._level)

    def _error_of_means(self, at: Ints, statistics: dict[str, Reals]) -> tuple[Reals, Reals]:
        """The variance of each, and the floor of its error."""
        chance, stddev, samples = statistics["probability"], statistics["stddev"], self.samples[0]
        errors = self._errors
        variance = np.maximum(errors.of_mean[at], stddev**2 / chance) / samples
        # One more sample could hold a rare value. If nothing says how far off, it is as far as the number is from 0.
        reach = np.maximum(errors.excursion[at], errors.jump[at])
        reach = np.where(reach > 0, reach, np.maximum(np.abs(statistics["mean"]), 1))
        return variance, reach / (chance * samples)

    def table(self) -> tuple[list[Coded], dict[str, Reals]]:
        grouped, _, statistics = self._statistics()
        at = self._numbers(grouped.names())
        variance, floor = self._error_of_means(at, statistics)
        seen, stddev = statistics["probability"] * self.samples[0], statistics["stddev"]
        stderr = standard_error(variance, floor)
        statistics["stderr"] = np.where(seen > 1.5, stderr, np.nan)
        statistics.update(rhat=self._errors.rhat[at], ess=np.where(stddev > 0, (stddev / stderr) ** 2, seen))
        return grouped.keys, statistics

    def roughness(self) -> str | None:
        return roughness(self._for_spreads, self.samples[0])

    def _samples_for_spreads(
        self, at: Ints, distribution: Distributions, statistics: dict[str, Reals]
    ) -> tuple[Reals, Reals]:
        """Also how many samples are worth an independent one."""
        errors, tolerance, chance = self._errors, self.tolerance, statistics["probability"]
        stddev = np.where(statistics["stddev"] > 0, statistics["stddev"], np.inf)
        slowness = np.maximum(errors.of_mean[at] * chance / stddev**2, 1)
        seen = self.samples[0] * chance / slowness
        needs = (
            worlds_for_stddev(1 + errors.of_variance[at] * chance / stddev**4, chance, tolerance),
            worlds_for_jump(errors.jump[at] / stddev, chance, tolerance),
            worlds_for_quantiles(distribution, seen, stddev, tolerance, self._level) * slowness,
        )
        return np.max(needs, 0), slowness

    def review(self, is_warming: Flags, insists: Flags) -> Review:
        grouped, chances, statistics = self._statistics()
        at, chance = self._numbers(grouped.names()), statistics["probability"]
        variance, floor = self._error_of_means(at, statistics)
        errors, samples, tolerance = self._errors, self.samples[0], self.tolerance
        # A number that has not varied has no spread to measure its error by, so one that could is given as many
        # samples as any other.
        stddev = np.where(statistics["stddev"] > 0, statistics["stddev"], np.inf)
        # A group in a share p of worlds needs only tolerance / sqrt(p).
        unit = np.where(chance * samples < MEASURED, np.inf, stddev) / np.sqrt(chance)
        of_mean = variance / unit**2 + (np.isinf(unit) & (errors.jump[at] > 0)) / samples, floor / unit
        wanted, slowness = self._samples_for_spreads(at, grouped.distribution(chances), statistics)
        self._for_spreads = wanted = wanted * np.isfinite(unit)
        of_spread = wanted * (wanted <= _PATIENCE * slowness / tolerance**2) / samples
        of_probability = errors.of_probability / samples, errors.dwell / samples
        need, error = shortfall(*of_probability, tolerance), standard_error(*of_probability)
        need = np.maximum(need, visits_wanted(errors.dwell, samples, tolerance))
        need[at] = np.max([need[at], shortfall(*of_mean, tolerance), of_spread], 0)
        error[at] = np.max([error[at], standard_error(*of_mean), tolerance * np.sqrt(of_spread)], 0)
        rhat, names = np.array([errors.rhat.max(initial=1)]), self._groups.rows
        is_doubtful = (rhat > AGREEMENT) | insists
        return Review(
            rhat=rhat,
            is_suspect=self.is_suspect,
            is_drifting=np.zeros(1, bool),
            allotment=allot_alone(
                self.samples, UNSEEN / tolerance, np.array([need.max(initial=0)]), is_doubtful, is_warming
            ),
            name=lambda groups: [names[group][:-1] for group in groups.tolist()],
            error=error,
            row_rhat=errors.rhat,
            row_is_drifting=np.zeros(len(error), bool),
            rows_of=lambda units: flags_of(at, len(error)) & units[0],
        )
