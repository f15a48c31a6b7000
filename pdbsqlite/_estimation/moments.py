"""Expectations: the distribution of a query's last column within each group named by the others."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._evaluation.answer_rows import AnswerRows, in_order
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, where
from pdbsqlite._lineage.cells import number_keys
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
        return Grouped(kept=kept, group=group, value=values[kept], keys=keys, count=int(group.max(initial=-1)) + 1)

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
