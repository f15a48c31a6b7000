"""What the evaluators share: each gives every chain an observer, which keeps a ledger of the query's answer rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Ints, Reals, where
from pdbsqlite._native.circuit import Ledger
from pdbsqlite._sampling.composite import Walking
from pdbsqlite._sql.values import Coded, Collation, Row, RowIndex


@dataclass(frozen=True)
class Answers:
    """How answer rows are told apart."""

    collations: list[Collation]
    max_rows: int
    measures: int = 0  # for expectations: the last columns, which are numbers; no world may give a group two rows

    @property
    def key_collations(self) -> list[Collation]:
        return self.collations[: len(self.collations) - self.measures]

    @property
    def group_collations(self) -> list[Collation]:
        """A *group* is named by its keys, and then by the place of its measure."""
        return [*self.key_collations, Collation(None)]

    @property
    def on_caller(self) -> bool:
        return any(collation.on_caller for collation in self.collations)

    def check_count(self, rows: int) -> None:
        if rows > self.max_rows:
            raise Error(f"the query has more than {self.max_rows:,} distinct answer rows; narrow it, or raise max_rows")


def two_numbers(group: Row) -> Error:
    named = f"the group {group[0] if len(group) == 1 else group!r}" if group else "it"
    return Error(f"expectations needs one number for each group, but in some world the query gives {named} two")


class Observer(ABC):
    """A ledger row is either one of the evaluator's fixed rows or, if it has none, one of `found`."""

    def __init__(self, answers: Answers, control: Control, fixed: Sequence[Coded] | None = None) -> None:
        self.watch = control.watch()
        self.index = RowIndex(answers.collations)
        self.found: list[tuple[int, int]] = []  # unit, and number in `index`
        self._numbers: dict[tuple[int, int], int] = {}
        self._answers = answers
        self._groups = _Groups(answers, fixed, self.index, self.found) if answers.measures else None
        self.ledger = Ledger(self.watch, self._groups)

    def number(self, row: Row, unit: int = 0) -> int:
        key = (unit, self.index.number(row))
        number = self._numbers.get(key)
        if number is None:
            self._answers.check_count(len(self.index))
            number = self._numbers[key] = len(self.found)
            self.found.append(key)
        return number

    @abstractmethod
    def show(self, variables: Ints, values: Ints) -> None:
        """Sets some variables, and brings the ledger up to date."""

    def follow(self, chain: Walking, worlds: int, thin: int) -> None:
        for _ in range(worlds):
            chain.advance(thin)
            self.show(*chain.changes())
            self.ledger.tick()

    def rows_after(self, changes: Sequence[tuple[Ints, Ints]]) -> Iterator[list[int]]:
        """The rows after each change is shown. These worlds may be impossible, and so may give a group two numbers."""
        for change in changes:
            self.show(*change)
            self.ledger.tick()
            yield where(self.ledger.collect() != 0).tolist()

    def collect(self) -> Reals:
        """How long each row has been present since the last call."""
        if self._groups is not None and self.ledger.clash >= 0:
            raise two_numbers(self._groups.index.rows[self.ledger.clash])
        return self.ledger.collect()


class _Groups:
    def __init__(
        self, answers: Answers, fixed: Sequence[Coded] | None, rows: RowIndex, found: list[tuple[int, int]]
    ) -> None:
        self.index, self._keys = RowIndex(answers.key_collations), len(answers.key_collations)
        self._fixed, self._rows, self._found = fixed, rows, found

    def __call__(self, number: int) -> int:
        row: Sequence[Any]
        if self._fixed is None:
            row = self._rows.rows[self._found[number][1]]
        else:
            row = [column.values[column.codes[number]] for column in self._fixed]
        return -1 if set(row[self._keys :]) == {None} else self.index.number(tuple(row[: self._keys]))


class Evaluator(ABC):
    """Can be pickled unless it is `on_caller`, which also keeps it on the caller's thread."""

    name: str
    answers: Answers
    on_caller: bool
    fixed_rows: list[Coded] | None = None  # all the rows there can be, if they are known beforehand

    @abstractmethod
    def observer(self, chain: int, world: Ints, control: Control) -> Observer:
        """An observer that has been shown this world."""

    def close(self) -> None:  # noqa: B027
        pass
