"""What `pdb_uncertain_column` declares."""

from typing import Any, Self

from pdbsqlite._errors import Error
from pdbsqlite._graph.potentials import Tables
from pdbsqlite._kinds.columns.domains import ColumnDomain, ground_field
from pdbsqlite._options import sql_value
from pdbsqlite._sql.schema import Relation
from pdbsqlite._sql.statement import Statement, checked_text
from pdbsqlite._sql.stored_sql import StoredSql
from pdbsqlite._sql.tokens import tokenize
from pdbsqlite._sql.transactions import parse_json
from pdbsqlite._variables.declared import find_writable_column
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows


class UncertainColumn(ColumnDomain):
    @classmethod
    def checked(cls, name: str, definition: dict[str, Any], relation: Relation, sql: StoredSql) -> Self:
        column = find_writable_column(relation, definition["column"], name)
        domain, where = _domain(definition["domain"], sql, f"the domain of {name}"), definition["where"]
        where = None if where is None else sql.expression(where, relation, f"the where condition of {name}")
        return cls(name=name, column=column, domain=domain, where=where)

    def ground(self, reader: Reader, rows: Rows, first_variable: int) -> tuple[Field, list[Tables]]:
        return ground_field(reader, rows, self, first_variable)

    @property
    def domain_select(self) -> Statement | None:
        return self.domain if isinstance(self.domain, Statement) else None


def _domain(given: object, sql: StoredSql, what: str) -> list[Any] | Statement:
    text = checked_text(given, what)
    tokens = tokenize(text)
    if tokens and tokens[0].kind == "word":
        select = sql.select(text, what)
        if len(select.columns) > 3:
            raise Error(f"{what} must have one, two or three columns, not {len(select.columns)}")
        return select
    listed = parse_json(sql.schema.db, text, what)
    if not isinstance(listed, list):
        raise Error(f"{what} must be a JSON array or a SELECT")
    if not listed:
        raise Error(f"{what} is empty")
    return [sql_value(value, what) for value in listed]
