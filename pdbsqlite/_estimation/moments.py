"""Expectations: the distribution of a query's last column within each group named by the others."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._evaluation.answer_rows import AnswerRows
from pdbsqlite._graph.distributions import Distributions
from pdbsqlite._graph.ragged import Array, Ints, Reals, distinct, ints, where
from pdbsqlite._lineage.cells import number_keys
from pdbsqlite._sql.values import Coded, Row


@dataclass
class Grouped:
    """The numbers in some answer rows, one for each row and measure that is not NULL."""

    kept: Ints  # the place of each one's row among those given
    measure: Ints
    group: Ints
    value: Reals
    keys: list[Coded]  # of each group, ending in its measure
    count: int

    @staticmethod
    def of(rows: AnswerRows, numbers: Array) -> "Grouped":
        columns, collations = rows.columns(numbers), rows.answers.group_collations
        keys, values = columns[: len(collations) - 1], np.array([_reals(own) for own in columns[len(collations) - 1 :]])
        measure, kept = map(ints, np.nonzero(~np.isnan(values)))
        keys = [*(key.take(kept) for key in keys), Coded(measure, list(range(len(values))))]
        group, keys = number_keys(keys, collations, len(kept))
        count = int(group.max(initial=-1)) + 1
        return Grouped(kept=kept, measure=measure, group=group, value=values[measure, kept], keys=keys, count=count)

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

    def distribution(self, chance: Reals) -> Distributions:
        return Distributions(self.group, self.value, chance, self.count)

    def names(self) -> list[Row]:
        return list(zip(*(key.tolist() for key in self.keys)))


def _reals(column: Coded) -> Reals:
    """NaN for NULL."""
    for value in (column.values[code] for code in distinct(column.codes).tolist()):
        if isinstance(value, str | bytes) or (value is not None and not np.isfinite(value)):
            raise Error(f"the last column of an expectations query must be a finite number or NULL, not {value!r}")
    return np.array([value if isinstance(value, int | float) else np.nan for value in column.values], float)[
        column.codes
    ]


def possible_numbers(rows: AnswerRows, probability: Reals) -> tuple[Grouped, Reals]:
    """Also each one's chance."""
    possible = where(probability > 0)
    grouped = Grouped.of(rows, possible)
    return grouped, probability[possible][grouped.kept]


def expectations_of(grouped: Grouped, chance: Reals, level: float) -> dict[str, Reals]:
    """The groups' statistics, taking the chances as exact."""
    total, mean, stddev = grouped.moments(chance)
    distribution, unmeasured = grouped.distribution(chance), np.full(grouped.count, np.nan)
    return {
        "probability": np.where(total > 1 - 1e-12, 1, total),
        "mean": mean,
        "stddev": stddev,
        "stderr": np.zeros(grouped.count),
        "low": distribution.quantile((1 - level) / 2),
        "high": distribution.quantile((1 + level) / 2),
        "rhat": unmeasured,
        "ess": unmeasured,
    }
