"""Declarations checked against the schema as it is now."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from pdbsqlite._catalog.store import FACTOR_KINDS, Declaration
from pdbsqlite._errors import Error
from pdbsqlite._recent import Recent
from pdbsqlite._sql.quoting import fold
from pdbsqlite._sql.schema import Relation, Schema
from pdbsqlite._sql.statement import Statement
from pdbsqlite._sql.stored_sql import StoredSql
from pdbsqlite._sql.tokens import tokenize
from pdbsqlite._variables.declared import Kinds, UncertainTable, find_table

VALUE_COLUMN = "pdb_value"


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    kind: str  # factor, feature, constraint or evidence
    statement: Statement

    def __str__(self) -> str:
        return "the evidence in option given" if self.kind == "evidence" else f"{self.kind} {self.name!r}"

    @property
    def value_place(self) -> int | None:
        """Which of a feature's columns multiplies its weight."""
        names = [fold(name) for name in self.statement.columns]
        return names.index(VALUE_COLUMN) if VALUE_COLUMN in names else None


class Model:
    def __init__(self, schema: Schema, declarations: Iterable[Declaration], kinds: Kinds) -> None:
        self.schema, self._kinds, self._sql = schema, kinds, StoredSql(schema)
        self.tables: dict[Relation, UncertainTable] = {}
        self.factors: list[Factor] = []
        self.trained: str | None = None  # the declaration whose observations are labels, and so condition nothing
        self.plans = Recent[Hashable, Any]()  # what is worked out from SQL and the model, without the data
        for declaration in declarations:
            try:
                self.add(declaration)
            except Error as error:
                raise Error(f"{error} (redeclare {declaration.name!r}, or remove it with pdb_drop)") from None
            except KeyError as missing:
                raise Error(f"the catalog is damaged: {declaration.name!r} has no {missing}") from None
        self.check_certain_inputs()

    def add(self, declaration: Declaration) -> None:
        name, kind, definition = declaration
        first_text = len(self.texts)
        if kind in FACTOR_KINDS:
            self._add_factor(name, kind, definition)
        elif kind in self._kinds:
            relation = find_table(self.schema, definition["table"])
            declared = self._kinds[kind].checked(name, definition, relation, self._sql)
            self.tables.setdefault(relation, UncertainTable(relation)).add(declared)
        else:
            raise Error(f"{name!r} is a declaration of the unknown kind {kind!r}")
        # SQLite would silently read a quoted name that no longer names a column as a string.
        gone = set(definition.get("quoted", ())).difference(self.quoted_columns(self.texts[first_text:]))
        if gone:
            raise Error(f"{kind} {name!r}: no such column: {min(gone)}")

    @property
    def texts(self) -> list[str]:
        """All the SQL that grounding runs."""
        return self._sql.texts

    @property
    def space_name(self) -> str | None:
        """What the model has, if anything, that is not in its factor graph."""
        names = (own.space_name for table in self.tables.values() for own in table.declared)
        return next(filter(None, names), None)

    @property
    def has_numbers(self) -> bool:
        return any(own.is_number for table in self.tables.values() for own in table.columns.values())

    def quoted_columns(self, texts: list[str]) -> list[str]:
        quoted = {token.name for text in texts for token in tokenize(text) if token.text[0] == '"'}
        relations = self.schema.reach(*texts).relations if quoted else []
        return sorted(name for name in quoted if any(relation.column(name) for relation in relations))

    def _add_factor(self, name: str, kind: str, definition: dict[str, Any]) -> None:
        factor = Factor(name, kind, self._sql.select(definition["select"], f"{kind} {name!r}"))
        columns = [fold(column) for column in factor.statement.columns]
        if kind == "factor" and len(columns) != 1:
            raise Error(f"{factor} must return one column, not {len(columns)}")
        if kind == "feature" and columns.count(VALUE_COLUMN) > 1:
            raise Error(f"{factor} has more than one column named {VALUE_COLUMN}")
        self.factors.append(factor)

    def check_certain_inputs(self) -> None:
        for table in self.tables.values():
            for declared in table.declared:
                declared.check_beside(table)
