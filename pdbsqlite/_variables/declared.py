"""A kind of variable, as it is declared. To SQL, a variable is either a row's field or whether a row exists."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from pdbsqlite._errors import Error
from pdbsqlite._graph.potentials import Tables
from pdbsqlite._sql.quoting import fold
from pdbsqlite._sql.schema import Column, Relation, Schema
from pdbsqlite._sql.statement import Statement, checked_text
from pdbsqlite._sql.stored_sql import StoredSql
from pdbsqlite._sql.tokens import tokenize
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.observed import Observed
from pdbsqlite._variables.plate import Plate, Presence
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows


@dataclass(frozen=True, eq=False)
class Declared(ABC):
    """A declaration of variables, checked against the schema as it is now. Each kind has a subclass."""

    name: str
    space_name: ClassVar[str | None] = None  # what messages call the variables, if they are in a space of their own
    is_about_pairs: ClassVar[bool] = False  # whether what can be observed is of two rows

    @classmethod
    @abstractmethod
    def checked(cls, name: str, definition: dict[str, Any], relation: Relation, sql: StoredSql) -> Self:
        """From what the catalog holds."""

    @abstractmethod
    def ground(self, reader: Reader, rows: Rows, first_variable: int) -> tuple[Plate, list[Tables]]:
        """The variables of these rows, and their prior."""

    @abstractmethod
    def ground_given(self, reader: Reader, rows: Rows, first: int, observed: Observed) -> tuple[Plate, list[Tables]]:
        """The same, in the worlds that agree with what was observed."""

    def check_beside(self, table: "UncertainTable") -> None:  # noqa: B027
        """Refuses what the table's other declarations do not allow."""

    @property
    def ties_rows(self) -> bool:
        """Whether rows depend on each other even without factors, so that they must all be grounded together."""
        return False


@dataclass(frozen=True, eq=False)
class DeclaredColumn(Declared):
    column: Column
    is_number: ClassVar[bool] = False

    @abstractmethod
    def ground(self, reader: Reader, rows: Rows, first_variable: int) -> tuple[Field, list[Tables]]: ...

    def ground_given(self, reader: Reader, rows: Rows, first: int, observed: Observed) -> tuple[Field, list[Tables]]:
        field, prior = self.ground(reader, rows, first)
        return field.given(observed), prior

    @property
    def domain_select(self) -> Statement | None:
        return None


class DeclaredRows(Declared):
    @abstractmethod
    def ground(self, reader: Reader, rows: Rows, first_variable: int) -> tuple[Presence, list[Tables]]: ...


Kinds = Mapping[str, type[Declared]]  # by the name that the catalog stores


@dataclass
class UncertainTable:
    relation: Relation
    columns: dict[str, DeclaredColumn] = field(default_factory=dict)
    rows: DeclaredRows | None = None

    @property
    def declared(self) -> list[Declared]:
        return [*self.columns.values(), *([self.rows] if self.rows else [])]

    def add(self, declared: Declared) -> None:
        if isinstance(declared, DeclaredColumn):
            self.columns[declared.column.name] = declared
        else:
            assert isinstance(declared, DeclaredRows)
            self.rows = declared

    def depends_on_uncertain(self, column: Column) -> bool:
        """Whether the column is uncertain, or generated from one that is."""
        inputs = (self.relation.column(token.name) for token in tokenize(column.generated or "") if token.is_name)
        return column.name in self.columns or any(
            self.depends_on_uncertain(other) for other in inputs if other is not None and other != column
        )


def find_table(schema: Schema, name: object) -> Relation:
    relation = schema.find(checked_text(name, "the table's name"), "main")
    if relation is None:
        raise Error(f"no such table in the main database: {name}")
    if relation.kind != "table" or fold(relation.name).startswith(("pdb_", "sqlite_")):
        kind = {"table": "an internal table", "view": "a view"}.get(relation.kind, "a virtual table")
        raise Error(f"{relation.name} is {kind}; only an ordinary table can be uncertain")
    if not relation.row_key or (relation.has_rowid and not relation.rowid):
        raise Error(f"the rows of {relation.name} cannot be told apart: its columns hide all names of the rowid")
    return relation


def find_column(relation: Relation, name: object) -> Column:
    column = relation.column(checked_text(name, "the column's name"))
    if column is None:
        raise Error(f"no such column: {relation.name}.{name}")
    return column


def find_writable_column(relation: Relation, column_name: object, declaration: str) -> Column:
    column = find_column(relation, column_name)
    if column.key_place or column.generated:
        reason = "generated" if column.generated else "in the primary key"
        raise Error(f"{declaration} cannot be uncertain: it is {reason}")
    return column
