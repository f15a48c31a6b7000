"""The variables that one declaration gives a table's rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import apsw

from pdbsqlite._graph.ragged import Array, Flags, Ints
from pdbsqlite._variables.rows import Rows

Changes = dict[int, int]  # variable -> value


@dataclass
class CopiedTables:
    """A private copy of the user's tables."""

    db: apsw.Connection
    twins: dict[Rows, str] = field(default_factory=dict)  # tables that also keep the rows that are absent


class Refused(Exception):
    """A proposal asks for a world that does not exist."""


@dataclass(frozen=True, eq=False)
class Plate(ABC):
    """A *position* is the place of a row in `rows`, and a *choice* the place of a value among its variable's."""

    rows: Rows
    first_variable: int
    is_in_graph: ClassVar[bool] = True  # otherwise the graph gives each variable one value, and a space sets them

    @property
    @abstractmethod
    def sizes(self) -> Ints:
        """How many values each variable has in the graph."""

    @abstractmethod
    def stored_choices(self) -> Ints:
        """For each variable, the choice that is nearest to what the table holds."""

    @abstractmethod
    def variable_at(self, position: int) -> int: ...

    @abstractmethod
    def value_of(self, position: int, choice: int) -> Any:
        """As Python factors and proposals see it."""

    @abstractmethod
    def domain_of(self, position: int) -> list[Any]: ...

    @abstractmethod
    def proposed(
        self, values: dict[int, Any], current: Callable[[int], int], position_of: Callable[[Any], int]
    ) -> Changes:
        """What gives the rows at some positions these values. `current` is by variable, and `position_of` by key.

        Raises `OutsideDomain` or `Refused`.
        """

    @abstractmethod
    def begin(self, copy: CopiedTables, is_seen: Flags) -> Ints:
        """Readies a fresh copy for `write`. Returns the choices that it then holds, or -1."""

    @abstractmethod
    def write(self, copy: CopiedTables, variables: Array, choices: Array, before: Array) -> None:
        """The variables are numbered from the plate's first."""


class OutsideDomain(Exception):
    def __init__(self, position: int) -> None:
        self.position = position


@dataclass(frozen=True, eq=False)
class Presence(Plate):
    """Variables that say which rows exist."""

    variable: Ints  # row -> the variable that decides
    pick: Ints  # row -> the choice at which it exists; past the last one if it never does

    def variable_at(self, position: int) -> int:
        return int(self.variable[position])

    def value_of(self, position: int, choice: int) -> bool:
        return bool(self.pick[position] == choice)

    def domain_of(self, position: int) -> list[Any]:
        return [False, True]
