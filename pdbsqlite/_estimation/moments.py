"""Expectations: the distribution of a query's last column within each group named by the others."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._estimation.answer_rows import AnswerRows, Known, in_order
from pdbsqlite._estimation.batches import Batches
from pdbsqlite._estimation.diagnostics import half_means, indicator_rhat, split_rhat, variance_of_mean
from pdbsqlite._estimation.islands import Islands
from pdbsqlite._estimation.tracker import Tracker
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, where
from pdbsqlite._grounding.cells import number_keys
from pdbsqlite._sql.values import Coded, Row


@dataclass
class Grouped:
    """The answer rows whose last column is a number."""

    kept: Ints  # which of the given rows those are
    group: Ints
    value: Reals
    keys: list[Coded]  # of each group
    count: int

    @staticmethod
    def of(rows: AnswerRows, numbers: Array) -> "Grouped":
        *keys, last = rows.columns(numbers)
        for value in (last.values[code] for code in np.unique(last.codes).tolist()):
            if isinstance(value, str | bytes) or (value is not None and not np.isfinite(value)):
                raise Error(f"the last column of an expectations query must be a finite number or NULL, not {value!r}")
        values = np.array([value if isinstance(value, int | float) else np.nan for value in last.values], float)[
            last.codes
        ]
        kept = where(~np.isnan(values))
        group, keys = number_keys([key.take(kept) for key in keys], rows.answers.collations[:-1], len(kept))
        return Grouped(kept, group, values[kept], keys, int(group.max(initial=-1)) + 1)

    def sums(self, values: Reals) -> Reals:
        """Added in order of value, so that the result does not depend on the order in which rows were found."""
        order = np.argsort(self.value, kind="stable")
        return np.bincount(self.group[order], values[order], self.count).astype(np.float64, copy=False)

    def moments(self, chance: Reals) -> tuple[Reals, Reals, Reals]:
        """Each group's probability, mean and standard deviation."""
        total, origin = self.sums(chance), np.full(self.count, np.inf)
        np.minimum.at(origin, self.group, self.value)
        mean = origin + self.sums(chance * (self.value - origin[self.group])) / total
        return total, mean, np.sqrt(self.sums(chance * (self.value - mean[self.group]) ** 2) / total)

    def quantile(self, chance: Reals, level: float) -> Reals:
        order = np.lexsort((self.value, self.group))
        group, share = self.group[order], (chance / self.sums(chance)[self.group])[order]
        reached = np.cumsum(share) - group >= level - 1e-9
        return np.asarray(self.value[order][reached][Ragged.grouping(group[reached], self.count).start[:-1]])

    def names(self) -> list[Row]:
        return list(zip(*(key.tolist() for key in self.keys))) or [()] * self.count


class MomentTracker(Tracker):
    """Samples whole worlds. Errors come from the longest round that is still in the estimate."""

    def __init__(self, islands: Islands, rows: AnswerRows) -> None:
        super().__init__(islands, rows, Known())
        self._measured = 0
        # For each group, times the number of samples: the variance of its mean and of its probability. Then R-hat.
        self._errors: dict[Row, tuple[float, float, float]] = {}

    def _diagnose(self, atoms: Ints, seen: Ints, batches: Batches) -> tuple[Reals, Reals]:
        """Only groups get error bars, not the rows, of which there may be one for each sample."""
        if batches.samples >= self._measured / 2 or batches.samples <= 4 * batches.count:
            self._diagnose_groups(Grouped.of(self.rows, self.row_of(atoms[seen])), seen, batches)
        return np.zeros(len(seen)), np.ones(len(seen))

    def _diagnose_groups(self, grouped: Grouped, seen: Ints, batches: Batches) -> None:
        rows, samples = seen[grouped.kept], batches.samples
        if not len(rows):
            return
        total, mean, stddev = grouped.moments(batches.totals[rows] / samples)
        group, weight = np.zeros(batches.rows, np.int32), np.zeros(batches.rows)
        group[rows], weight[rows] = grouped.group, 1
        present = batches.sums(group, weight, grouped.count)
        # The mean is a ratio; this is its linear approximation, whose variance is the mean's.
        weight[rows] = (grouped.value - mean[grouped.group]) / total[grouped.group]
        pull = batches.sums(group, weight, grouped.count)
        halves = half_means(pull)
        rhat = np.maximum(split_rhat(halves, np.maximum(stddev**2 / total - halves.var(0), 0)), indicator_rhat(present))
        errors = np.maximum(variance_of_mean(pull) * samples, stddev**2 / total), variance_of_mean(present) * samples
        self._measured = samples
        self._errors = dict(zip(map(self._key, grouped.names()), zip(*(column.tolist() for column in (*errors, rhat)))))

    def _key(self, name: Row) -> Row:
        return tuple(collation.key(value) for collation, value in zip(self.rows.answers.collations, name))

    def table(self) -> tuple[list[Coded], dict[str, Reals]]:
        chance = self.estimates().probability
        keys, statistics = expectations_of(self.rows, chance)
        probability, stddev, samples = statistics["probability"], statistics["stddev"], self.samples.sum()
        names = list(zip(*(key.tolist() for key in keys))) or [()] * len(probability)
        errors = np.array([self._errors.get(self._key(name), (0, 0, 1)) for name in names]).reshape(-1, 3)
        stderr = np.sqrt(np.maximum(errors[:, 0], stddev**2 / probability) / samples)
        statistics["stderr"] = np.where(probability * samples > 1.5, stderr, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics.update(
                rhat=errors[:, 2], ess=np.where(stderr > 0, (stddev / stderr) ** 2, probability * samples)
            )
        self._probability_variance = errors[:, 1] / samples
        return keys, statistics

    def needs(self, tolerance: float) -> tuple[Reals, Reals, float]:
        statistics = self.table()[1]
        stddev = statistics["stddev"]
        relative = np.nan_to_num(statistics["stderr"]) / np.where(stddev > 0, stddev, 1)
        worst = float(max(relative.max(initial=0), np.sqrt(self._probability_variance.max(initial=0))))
        need = max((worst / tolerance) ** 2, 4 / tolerance / self.samples.sum())
        return np.array([need]), np.array([statistics["rhat"].max(initial=1)]), worst


def expectations_of(rows: AnswerRows, probability: Reals) -> tuple[list[Coded], dict[str, Reals]]:
    """The groups and their statistics, taking the rows' probabilities as exact."""
    possible = where(probability > 0)
    grouped = Grouped.of(rows, possible)
    chance = probability[possible][grouped.kept]
    total, mean, stddev = grouped.moments(chance)
    total = np.where(total > 1 - 1e-12, 1, total)
    unmeasured = np.full(grouped.count, np.nan)
    statistics = {
        "probability": total,
        "mean": mean,
        "stddev": stddev,
        "stderr": np.zeros(grouped.count),
        "low": grouped.quantile(chance, 0.025),
        "high": grouped.quantile(chance, 0.975),
        "rhat": unmeasured,
        "ess": unmeasured,
    }
    order = in_order(grouped.keys, total)
    return [key.take(order) for key in grouped.keys], {name: column[order] for name, column in statistics.items()}
