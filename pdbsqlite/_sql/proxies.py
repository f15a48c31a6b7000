"""Gives a private connection the functions, collations and virtual tables that exist only on the caller's."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import apsw

from pdbsqlite._sql.full_text import is_full_text
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Function, Relation
from pdbsqlite._sql.statement import describe, plain_cursor, run
from pdbsqlite._sql.value_tables import as_table
from pdbsqlite._sql.values import Collation, Row, Type

_OPERATORS = {apsw.SQLITE_INDEX_CONSTRAINT_EQ: "=", apsw.SQLITE_INDEX_CONSTRAINT_MATCH: "MATCH"}
_AUXILIARIES = ("bm25", "highlight", "snippet", "fts5_get_locale", "offsets", "matchinfo")


def proxy_function(caller: apsw.Connection, private: apsw.Connection, function: Function) -> None:
    arguments = max(function.arguments, -1)
    if function.kind == "s":
        deterministic = bool(function.flags & apsw.SQLITE_DETERMINISTIC)
        call = partial(_call, caller, function.name)
        private.create_scalar_function(function.name, call, arguments, deterministic=deterministic)
    else:
        private.create_window_function(function.name, partial(_Aggregate, caller, function.name), arguments)


@dataclass
class _Match:
    """What a full-text table's own column holds: the row that a search is at, for a function such as highlight()."""

    table: Relation
    conditions: str
    arguments: Row
    rowid: int


def _call(caller: apsw.Connection, name: str, *values: Any) -> Any:
    if values and isinstance(match := values[0], _Match):
        call = f"{quote_name(name)}({quote_name(match.table.name)}{', ?' * (len(values) - 1)})"
        sql = f"SELECT {call} FROM {match.table.qualified} WHERE {match.conditions} AND rowid = ?"
        return plain_cursor(caller).execute(sql, (*values[1:], *match.arguments, match.rowid)).get
    return plain_cursor(caller).execute(f"SELECT {quote_name(name)}({', '.join('?' * len(values))})", values).get


class _Aggregate:
    def __init__(self, caller: apsw.Connection, name: str) -> None:
        self._caller, self._name = caller, name
        self._rows: list[Row] = []

    def step(self, *values: Any) -> None:
        self._rows.append(values)

    def inverse(self, *_: Any) -> None:
        del self._rows[0]

    def final(self) -> Any:
        width = len(self._rows[0]) if self._rows else self._arguments()
        columns = [[None] * len(self._rows), *([row[k] for row in self._rows] for k in range(width))]
        with as_table(self._caller, [Type()] * (width + 1), columns) as rows:
            arguments = ", ".join(f"c{k + 1}" for k in range(width))
            return run(self._caller, f"SELECT {quote_name(self._name)}({arguments}) FROM {rows}").get

    value = final

    def _arguments(self) -> int:
        sql = "SELECT max(min(narg), 0) FROM pragma_function_list WHERE name = ? AND type != 's' AND NOT builtin"
        return int(run(self._caller, sql, (self._name,)).get)


def proxy_collation(caller: apsw.Connection, private: apsw.Connection, name: str) -> None:
    private.create_collation(name, Collation(name, caller).compare)


class _Table:
    """Passes on the conditions that only the real table understands: its arguments, and MATCH."""

    def __init__(self, caller: apsw.Connection, relation: Relation) -> None:
        self.caller, self.relation = caller, relation
        self.has_rowid = relation.kind == "virtual" and _has_rowid(caller, relation)

    def Connect(self, *_: Any) -> tuple[str, "_Table"]:
        columns = [f"{quote_name(c.name)} {c.type.affinity}{' HIDDEN' * c.hidden}" for c in self.relation.columns]
        return f"CREATE TABLE x({', '.join(columns)})", self

    Create = Connect

    def BestIndexObject(self, info: apsw.IndexInfo) -> bool:
        conditions = ["1"]
        for k in range(info.nConstraint):
            column, operator = info.get_aConstraint_iColumn(k), _OPERATORS.get(info.get_aConstraint_op(k))
            is_needed = column >= 0 and (operator == "MATCH" or (operator and self.relation.columns[column].hidden))
            if is_needed and not info.get_aConstraint_usable(k):
                return False
            if is_needed or (column < 0 and operator == "=" and self.has_rowid and info.get_aConstraint_usable(k)):
                info.set_aConstraintUsage_argvIndex(k, len(conditions))
                info.set_aConstraintUsage_omit(k, True)
                name = quote_name(self.relation.columns[column].name) if column >= 0 else "rowid"
                conditions.append(f"{name} {operator} ?")
        info.idxStr = " AND ".join(conditions)
        return True

    def FindFunction(self, name: str, _arguments: int) -> Any:
        is_auxiliary = is_full_text(self.relation) and fold(name) in _AUXILIARIES
        return partial(_call, self.caller, name) if is_auxiliary else None

    def Open(self) -> "_Cursor":
        return _Cursor(self)

    def Disconnect(self) -> None:
        pass

    Destroy = Disconnect


def _has_rowid(caller: apsw.Connection, relation: Relation) -> bool:
    try:
        describe(caller, f"SELECT rowid FROM {relation.qualified}")
    except apsw.SQLError as error:
        return "no such column" not in str(error)
    return True


class _Cursor:
    def __init__(self, table: _Table) -> None:
        self._table = table
        self._rows: apsw.Cursor | None = None
        names = [column.name for column in table.relation.columns]
        self._own_column = names.index(table.relation.name) if is_full_text(table.relation) else None
        shown = ["NULL" if k == self._own_column else quote_name(name) for k, name in enumerate(names)]
        self._select = f"SELECT {', '.join(shown)}{', rowid' * table.has_rowid} FROM {table.relation.qualified}"

    def Filter(self, _number: int, conditions: str, arguments: Row) -> None:
        self._search = conditions, arguments
        self._rows = run(self._table.caller, f"{self._select} WHERE {conditions}", arguments)
        self._number = 0
        self.Next()

    def Next(self) -> None:
        assert self._rows is not None
        self._row: Any = self._rows.fetchone()
        self._number += 1

    def Eof(self) -> bool:
        return self._row is None

    def Column(self, number: int) -> Any:
        if number == self._own_column:
            return apsw.pyobject(_Match(self._table.relation, *self._search, self.Rowid()))
        return self._row[number] if number >= 0 else self.Rowid()

    def Rowid(self) -> int:
        return int(self._row[-1]) if self._table.has_rowid else self._number

    def Close(self) -> None:
        if self._rows is not None:
            self._rows.close(True)


def proxy_table(caller: apsw.Connection, private: apsw.Connection, relation: Relation) -> None:
    module: Any = _Table(caller, relation)
    is_function = relation.kind == "function"
    name = relation.name if is_function else f"pdb_proxy {relation.qualified}"
    private.create_module(name, module, use_bestindex_object=True, eponymous_only=is_function, read_only=True)
    if not is_function:
        private.execute(f"CREATE VIRTUAL TABLE {relation.qualified} USING {quote_name(name)}")
