"""Supplies Python values to SQL on a connection where no table may be created, with affinity and collation intact."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

import apsw

from pdbsqlite._sql.quoting import fold
from pdbsqlite._sql.statement import Statement, describe, plain_cursor
from pdbsqlite._sql.values import Type

_numbers = count()


class _Table:
    """A table-valued function with fixed column types. Its argument says which supplied rows to give."""

    def __init__(self, types: tuple[Type, ...]) -> None:
        self.name = f"pdb_supplied_{next(_numbers)}"
        self.types = types
        self.supplied: dict[int, Sequence[Sequence[Any]]] = {}
        self.plannings = 0
        self.compared_with: dict[int, str] = {}

    def Connect(self, db: apsw.Connection, *_: Any) -> tuple[str, "_Table"]:
        columns = "".join(f"c{k} {kind.declaration}, " for k, kind in enumerate(self.types))
        return f"CREATE TABLE x({columns}handle HIDDEN)", self

    def BestIndexObject(self, info: apsw.IndexInfo) -> bool:
        self.plannings += 1
        for k in range(info.nConstraint):
            column = info.get_aConstraint_iColumn(k)
            self.compared_with[column] = fold(info.get_aConstraint_collation(k))
            if column == len(self.types) and info.get_aConstraint_usable(k):
                info.set_aConstraintUsage_argvIndex(k, 1)
                info.set_aConstraintUsage_omit(k, True)
                rows = self.supplied.get(info.get_aConstraint_rhs(k), [[]])[0]  # type: ignore[arg-type]
                # Too low an estimate makes the planner scan where it should build an index.
                info.estimatedCost = info.estimatedRows = max(len(rows), 1000)
        return True

    def Open(self) -> "_Cursor":
        return _Cursor(self)

    def Disconnect(self) -> None:
        pass


class _Cursor:
    def __init__(self, table: _Table) -> None:
        self._table = table

    def Filter(self, _number: int, _name: str, arguments: tuple[int, ...]) -> None:
        self._columns = self._table.supplied.get(arguments[0], [[]]) if arguments else [[]]
        self._row, self._rows = 0, len(self._columns[0])

    def Eof(self) -> bool:
        return self._row >= self._rows

    def Next(self) -> None:
        self._row += 1

    def Column(self, number: int) -> Any:
        return self._columns[number][self._row]

    def Rowid(self) -> int:
        return self._row

    def Close(self) -> None:
        pass


_tables: WeakKeyDictionary[apsw.Connection, dict[tuple[Type, ...], _Table]] = WeakKeyDictionary()


def _table_for(db: apsw.Connection, types: Sequence[Type]) -> _Table:
    known, key = _tables.setdefault(db, {}), tuple(types)
    if key not in known:
        table: Any = _Table(key)
        db.create_module(table.name, table, use_bestindex_object=True, eponymous_only=True, read_only=True)
        known[key] = table
    return known[key]


@contextmanager
def as_table(db: apsw.Connection, types: Sequence[Type], columns: Sequence[Sequence[Any]]) -> Iterator[str]:
    """Yields a subquery with columns c0, c1 and so on."""
    table, handle = _table_for(db, types), next(_numbers)
    table.supplied[handle] = columns
    try:
        names = ", ".join(f"c{k}" for k in range(len(types)))
        rows = f"SELECT {names} FROM {table.name}({handle})"
        yield f"(WITH pdb_supplied AS MATERIALIZED ({rows}) SELECT {names} FROM pdb_supplied)"
    finally:
        del table.supplied[handle]


def result_collations(db: apsw.Connection, statement: Statement) -> list[str]:
    """The collation of each result column, which the planner reveals when it compares them with a virtual table's."""
    width, found = len(statement.columns), []
    # Each comparison adds to the depth of an expression, and the probe has a column more than it compares.
    most = max(min(db.limit(apsw.SQLITE_LIMIT_COLUMN) - 1, (db.limit(apsw.SQLITE_LIMIT_EXPR_DEPTH) or 1000) // 4), 1)
    for first in range(0, width, most):
        places = range(min(most, width - first))
        table = _table_for(db, [Type()] * len(places))
        table.compared_with = {}
        conditions = " AND ".join(f"q.c{first + k} = probe.c{k}" for k in places)
        sql = statement.wrapped(
            f", pdb_kept AS MATERIALIZED (SELECT {statement.numbered} FROM pdb_rows) "
            f"SELECT 1 FROM pdb_kept q CROSS JOIN {table.name} probe WHERE {conditions}"
        )
        describe(db, sql, statement.bindings)
        found += [table.compared_with[k] for k in places]
    return found


def expirations(db: apsw.Connection) -> int:
    """A number that changes whenever SQLite expires its prepared statements, as when a function is redefined."""
    table = _table_for(db, [])
    plain_cursor(db).execute(f"SELECT 1 FROM {table.name}").fetchall()
    return table.plannings
