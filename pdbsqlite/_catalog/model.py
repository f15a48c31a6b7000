"""Declarations checked against the schema as it is now."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import apsw

from pdbsqlite._catalog.store import FACTOR_KINDS, Declaration
from pdbsqlite._errors import Error
from pdbsqlite._options import sql_value
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Column, Reach, Relation, Schema
from pdbsqlite._sql.statement import Statement, checked_text, one_expression, one_select
from pdbsqlite._sql.tokens import split_commas, tokenize
from pdbsqlite._sql.transactions import parse_json

VALUE_COLUMN = "pdb_value"
QUESTIONS = ("marginals", "expectations", "most_likely")


@dataclass(frozen=True)
class UncertainColumn:
    name: str
    column: Column
    domain: list[Any] | Statement | None  # None if it names clusters
    where: str | None


@dataclass(frozen=True)
class UncertainRows:
    name: str
    probability: str
    key: tuple[Column, ...]


@dataclass
class UncertainTable:
    relation: Relation
    columns: dict[str, UncertainColumn] = field(default_factory=dict)
    rows: UncertainRows | None = None

    def depends_on_uncertain(self, column: Column) -> bool:
        """Whether the column is uncertain, or generated from one that is."""
        inputs = (self.relation.column(token.name) for token in tokenize(column.generated or "") if token.is_name)
        return column.name in self.columns or any(
            self.depends_on_uncertain(other) for other in inputs if other is not None and other != column
        )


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
    def __init__(self, schema: Schema, declarations: Iterable[Declaration]) -> None:
        self.schema = schema
        self.tables: dict[Relation, UncertainTable] = {}
        self.factors: list[Factor] = []
        self.texts: list[str] = []  # all the SQL that grounding runs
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
        elif kind in ("column", "clusters"):
            self._add_column(name, kind, definition)
        elif kind == "rows":
            self._add_rows(name, definition)
        else:
            raise Error(f"{name!r} is a declaration of the unknown kind {kind!r}")
        # SQLite would silently read a quoted name that no longer names a column as a string.
        gone = set(definition.get("quoted", ())).difference(self.quoted_columns(self.texts[first_text:]))
        if gone:
            raise Error(f"{kind} {name!r}: no such column: {min(gone)}")

    @property
    def has_clusters(self) -> bool:
        return any(own.domain is None for table in self.tables.values() for own in table.columns.values())

    def quoted_columns(self, texts: list[str]) -> list[str]:
        quoted = {token.name for text in texts for token in tokenize(text) if token.text[0] == '"'}
        relations = self.schema.reach(*texts).relations if quoted else []
        return sorted(name for name in quoted if any(relation.column(name) for relation in relations))

    def _select(self, text: object, what: str) -> Statement:
        statement = one_select(self.schema.db, text, what)
        refuse_side_effects(self.schema.reach(statement.text), what, stored=True)
        self.texts.append(statement.text)
        return statement

    def _expression(self, text: object, relation: Relation, what: str) -> str:
        expression = one_expression(text, what)
        self._select(f"SELECT 1 FROM {relation.qualified} WHERE {expression}", what)
        return expression

    def _add_factor(self, name: str, kind: str, definition: dict[str, Any]) -> None:
        factor = Factor(name, kind, self._select(definition["select"], f"{kind} {name!r}"))
        columns = [fold(column) for column in factor.statement.columns]
        if kind == "factor" and len(columns) != 1:
            raise Error(f"{factor} must return one column, not {len(columns)}")
        if kind == "feature" and columns.count(VALUE_COLUMN) > 1:
            raise Error(f"{factor} has more than one column named {VALUE_COLUMN}")
        self.factors.append(factor)

    def _table(self, name: object) -> UncertainTable:
        relation = find_table(self.schema, name)
        return self.tables.setdefault(relation, UncertainTable(relation))

    def _add_column(self, name: str, kind: str, definition: dict[str, Any]) -> None:
        table = self._table(definition["table"])
        column = find_column(table.relation, definition["column"])
        if column.key_place or column.generated:
            raise Error(
                f"{name} cannot be uncertain: it is {'generated' if column.generated else 'in the primary key'}"
            )
        if kind == "clusters":
            if not table.relation.has_rowid:
                raise Error(f"{name} cannot name clusters by rowid: {table.relation.name} is a WITHOUT ROWID table")
            table.columns[column.name] = UncertainColumn(name, column, None, None)
            return
        what = f"the domain of {name}"
        text = checked_text(definition["domain"], what)
        tokens = tokenize(text)
        domain: list[Any] | Statement
        if tokens and tokens[0].kind == "word":
            domain = self._select(text, what)
            if len(domain.columns) > 3:
                raise Error(f"{what} must have one, two or three columns, not {len(domain.columns)}")
        else:
            listed = parse_json(self.schema.db, text, what)
            if not isinstance(listed, list):
                raise Error(f"{what} must be a JSON array or a SELECT")
            domain = [sql_value(value, what) for value in listed]
            if not domain:
                raise Error(f"{what} is empty")
        where = definition["where"]
        where = None if where is None else self._expression(where, table.relation, f"the where condition of {name}")
        table.columns[column.name] = UncertainColumn(name, column, domain, where)

    def _add_rows(self, name: str, definition: dict[str, Any]) -> None:
        table = self._table(definition["table"])
        probability = self._expression(definition["probability"], table.relation, f"the probability of {name}'s rows")
        key = []
        if definition["key"] is not None:
            for part in split_commas(tokenize(checked_text(definition["key"], f"the key of {name}"))):
                if not part:
                    raise Error(f"the key of {name} must be column names separated by commas")
                spelling = part[0].unquoted if len(part) == 1 else definition["key"][part[0].start : part[-1].end]
                key.append(find_column(table.relation, spelling))
        table.rows = UncertainRows(name, probability, tuple(key))

    def check_certain_inputs(self) -> None:
        for table in self.tables.values():
            if table.rows is None:
                continue
            if any(declared.domain is None for declared in table.columns.values()):
                raise Error(f"{table.relation.name} cannot have both uncertain rows and uncertain clusters")
            named = (token.name for token in tokenize(table.rows.probability) if token.kind in ("word", "quoted"))
            for column in (*table.rows.key, *filter(None, map(table.relation.column, named))):
                if table.depends_on_uncertain(column):
                    raise Error(
                        f"the probability and key of {table.rows.name}'s rows cannot use the uncertain {column.name}"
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


def refuse_side_effects(reach: Reach, what: str, stored: bool) -> None:
    """Our SQL runs many times over, and may come from a stranger's file, so it has a view's rights and no more."""
    for function in reach.functions:
        if function.flags & apsw.SQLITE_DIRECTONLY:
            raise Error(f"{what} may only read, so it cannot call {function.name}()")
    if not stored:
        return
    if {"random", "randomblob"} & set(reach.volatile):
        raise Error(f"{what} calls {reach.volatile[0]}(), so it would not be the same from one world to the next")
    for relation in reach.relations:
        names = {fold(relation.name)} if relation.kind == "function" else set()
        if relation.kind == "virtual":
            names = {token.name for token in tokenize(relation.sql)[4:6]}
        if names.intersection(QUESTIONS) or (relation.kind == "function" and relation.name.startswith("pragma_")):
            raise Error(f"{what} cannot use {quote_name(relation.name)}; store its rows in a table first")
