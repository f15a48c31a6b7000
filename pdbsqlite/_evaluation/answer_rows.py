"""The distinct answer rows of one question, and what is known exactly about them."""

from dataclasses import dataclass, field

import numpy as np

from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._graph.ragged import Array, Ints, Reals
from pdbsqlite._sql.values import Coded, Row, RowIndex


class AnswerRows:
    """Rows are fixed beforehand, or else numbered as they are found."""

    def __init__(self, answers: Answers, fixed: list[Coded] | None) -> None:
        self.answers = answers
        self._fixed = fixed
        self._index = RowIndex(answers.collations)

    def __len__(self) -> int:
        return len(self._index if self._fixed is None else self._fixed[0])

    @property
    def are_fixed(self) -> bool:
        return self._fixed is not None

    def values(self, rows: Array) -> list[Row]:
        return list(zip(*(column.tolist() for column in self.columns(rows))))

    def number(self, row: Row) -> int:
        number = self._index.number(row)
        self.answers.check_count(number + 1)
        return number

    def columns(self, rows: Array) -> list[Coded]:
        if self._fixed is not None:
            return [column.take(rows) for column in self._fixed]
        chosen = [self._index.rows[number] for number in rows.tolist()]
        return [Coded.of(row[k] for row in chosen) for k in range(len(self.answers.collations))]


def in_order(columns: list[Coded], probability: Reals) -> Array:
    """Likeliest first, and ties by value, so that the order does not depend on how rows were found."""
    keys: list[Array] = [column.ranks() for column in reversed(columns)]
    return np.lexsort([*keys, -probability])


@dataclass
class Known:
    """Independent reasons for rows to be present, each with its exact probability."""

    row: Ints = field(default_factory=lambda: np.empty(0, np.int32))
    probability: Reals = field(default_factory=lambda: np.empty(0))
    source: Ints | None = None  # the gate of each, if they come from gates; one gate's reasons exclude each other


@dataclass
class Estimates:
    """For each answer row."""

    probability: Reals
    stderr: Reals
    rhat: Reals
    ess: Reals


def any_of(row: Array, probability: Reals, rows: int) -> tuple[Reals, Reals]:
    """The chance that any of each row's independent reasons holds; and for each, that no other does."""
    is_sure = probability >= 1
    log_absent = np.log1p(-np.where(is_sure, 0, probability))
    total, sure = np.bincount(row, log_absent, rows), np.bincount(row[is_sure], minlength=rows)
    combined = np.where(sure > 0, 1.0, -np.expm1(total))
    is_alone = np.bincount(row, minlength=rows)[row] == 1
    combined[row[is_alone]] = np.minimum(probability[is_alone], 1)
    return combined, np.where(sure[row] > is_sure, 0, np.exp(total[row] - log_absent))


def exactly(known: Known, rows: int) -> Estimates:
    unmeasured = np.full(rows, np.nan)
    return Estimates(any_of(known.row, known.probability, rows)[0], np.zeros(rows), unmeasured, unmeasured)
