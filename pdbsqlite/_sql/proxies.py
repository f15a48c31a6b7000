"""Gives a private connection the functions, collations and table-valued functions that exist only on the caller's."""

from functools import partial
from typing import Any

import apsw

from pdbsqlite._sql.lent import lend
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Function, Relation
from pdbsqlite._sql.statement import plain_cursor, run
from pdbsqlite._sql.values import Collation, Row, Type


def proxy_function(caller: apsw.Connection, private: apsw.Connection, function: Function) -> None:
    arguments = max(function.arguments, -1)
    if function.kind == "s":
        deterministic = bool(function.flags & apsw.SQLITE_DETERMINISTIC)
        call = partial(_call, caller, function.name)
        private.create_scalar_function(function.name, call, arguments, deterministic=deterministic)
    else:
        private.create_window_function(function.name, partial(_Aggregate, caller, function.name), arguments)


def _call(caller: apsw.Connection, name: str, *values: Any) -> Any:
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
        with lend(self._caller, [Type()] * (width + 1), columns) as rows:
            arguments = ", ".join(f"c{k + 1}" for k in range(width))
            return run(self._caller, f"SELECT {quote_name(self._name)}({arguments}) FROM {rows}").get

    value = final

    def _arguments(self) -> int:
        sql = "SELECT max(min(narg), 0) FROM pragma_function_list WHERE name = ? AND type != 's' AND NOT builtin"
        return int(run(self._caller, sql, (self._name,)).get)


def proxy_collation(caller: apsw.Connection, private: apsw.Connection, name: str) -> None:
    private.create_collation(name, Collation(name, caller).compare)


class _TableFunction:
    """Passes on the conditions that set hidden columns, which are the function's arguments."""

    def __init__(self, caller: apsw.Connection, relation: Relation) -> None:
        self.caller, self.relation = caller, relation

    def Connect(self, *_: Any) -> tuple[str, "_TableFunction"]:
        columns = [f"{quote_name(c.name)} {c.type.affinity}{' HIDDEN' * c.hidden}" for c in self.relation.columns]
        return f"CREATE TABLE x({', '.join(columns)})", self

    def BestIndexObject(self, info: apsw.IndexInfo) -> bool:
        given: list[int] = []
        for k in range(info.nConstraint):
            column = info.get_aConstraint_iColumn(k)
            is_argument = column >= 0 and self.relation.columns[column].hidden
            if is_argument and info.get_aConstraint_op(k) == apsw.SQLITE_INDEX_CONSTRAINT_EQ:
                if not info.get_aConstraint_usable(k):
                    return False
                given.append(column)
                info.set_aConstraintUsage_argvIndex(k, len(given))
                info.set_aConstraintUsage_omit(k, True)
        info.idxStr = " AND ".join(["1", *(f"{quote_name(self.relation.columns[k].name)} = ?" for k in given)])
        return True

    def Open(self) -> "_TableFunctionCursor":
        return _TableFunctionCursor(self)

    def Disconnect(self) -> None:
        pass


class _TableFunctionCursor:
    def __init__(self, table: _TableFunction) -> None:
        self._table = table
        self._rows: apsw.Cursor | None = None

    def Filter(self, _number: int, conditions: str, arguments: Row) -> None:
        relation = self._table.relation
        columns = ", ".join(quote_name(column.name) for column in relation.columns)
        self._rows = run(
            self._table.caller, f"SELECT {columns} FROM {relation.qualified} WHERE {conditions}", arguments
        )
        self._number = 0
        self.Next()

    def Next(self) -> None:
        assert self._rows is not None
        self._row: Any = self._rows.fetchone()
        self._number += 1

    def Eof(self) -> bool:
        return self._row is None

    def Column(self, number: int) -> Any:
        return self._row[number] if number >= 0 else self._number

    def Rowid(self) -> int:
        return self._number

    def Close(self) -> None:
        if self._rows is not None:
            self._rows.close(True)


def proxy_table_function(caller: apsw.Connection, private: apsw.Connection, relation: Relation) -> None:
    module: Any = _TableFunction(caller, relation)
    private.create_module(relation.name, module, use_bestindex_object=True, eponymous_only=True, read_only=True)
