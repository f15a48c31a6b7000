"""The table-valued functions, and their CREATE VIRTUAL TABLE form."""

import json
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import apsw

from pdbsqlite._api.arguments import keywords
from pdbsqlite._api.session import clear_errors
from pdbsqlite._errors import Error
from pdbsqlite._options import Options
from pdbsqlite._questions.question import key_count
from pdbsqlite._result import Result
from pdbsqlite._sql.quoting import fold, quote_name, unique_names
from pdbsqlite._sql.statement import one_select, plain_cursor
from pdbsqlite._sql.tokens import tokenize
from pdbsqlite._sql.transactions import statement_is_writing
from pdbsqlite._sql.value_tables import result_collations
from pdbsqlite._sql.values import Row

# How many answers one scan keeps, when its arguments come from an outer loop.
_KEPT_ANSWERS = 256
_TYPES = {"measure": "TEXT", "name": "TEXT", "key": "", "setting": "", "world": "INTEGER", "rank": "INTEGER"}


@dataclass
class Module:
    ask: Callable[..., Result]
    statistics: tuple[str, ...]
    hidden: tuple[str, ...]
    yielding: tuple[str, ...] = ()  # hidden too, but a column of the query that has such a name keeps it
    options: type[Options] = Options
    leading: tuple[str, ...] = ()  # before the query's columns
    has_rows: bool = True  # whether it shows the query's columns at all

    def Connect(
        self, db: apsw.Connection, _module: str, _schema: str, name: str, *arguments: str
    ) -> tuple[str, "Table"]:
        return self.declared(db, name, arguments, lambda: statement_is_writing(db))

    def declared(
        self, db: apsw.Connection, name: str, arguments: tuple[str, ...], is_new: Callable[[], bool]
    ) -> tuple[str, "Table"]:
        table, module = Table(self, db), self.ask.__name__
        if arguments:
            try:
                own = table.fix(db, arguments)
            except Error:
                # A table that exists must connect even if its query has broken, or it could never be dropped.
                if is_new():
                    raise
                own, table.width = ["value"], -1
        elif fold(name) == fold(module):
            own = ["value"]
        else:
            raise Error(f"{module} needs a query: USING {module}('SELECT ...')")
        own *= self.has_rows
        before, after = (
            [f"{name} {_TYPES.get(name, 'REAL')}" for name in names] for names in (self.leading, self.statistics)
        )
        columns = [*before, *own, *after, *["pdb_query HIDDEN", "pdb_options HIDDEN"] * (not arguments)]
        columns += [f"{statistic} REAL HIDDEN" for statistic in self.hidden]
        columns += [
            f"{quote_name(name)} {_TYPES.get(what, 'REAL')} HIDDEN"
            for what, name in zip(self.yielding, unique_names(self.yielding, table.names))
        ]
        table.layout = [*self.leading, *range(len(own)), *self.statistics, *[-1, -2] * (not arguments)]
        table.layout += [*self.hidden, *self.yielding]
        return f"CREATE TABLE x({', '.join(columns)})", table


class Table:
    def __init__(self, module: Module, db: apsw.Connection) -> None:
        self.module = module
        self.db = weakref.ref(db)
        self.layout: list[int | str] = []  # a column of the query, a statistic, or ~argument
        self.arguments: Row | None = None
        self.width = 1
        self.names: list[str] = []

    def fix(self, db: apsw.Connection, arguments: tuple[str, ...]) -> list[str]:
        """Takes the arguments of CREATE VIRTUAL TABLE, and returns the definitions of the query's columns."""
        tokens = [tokenize(argument) for argument in arguments]
        if len(tokens) > 2 or any(len(own) != 1 or own[0].kind not in ("string", "quoted") for own in tokens):
            raise Error("the arguments must be a query and, optionally, its options, each in single quotes")
        self.arguments = (*(own[0].unquoted for own in tokens), None)[:2]
        with clear_errors():
            options = self.module.options.of(keywords(db, self.arguments[1]))
            statement = one_select(db, self.arguments[0], "the query", options.params)
            collations = result_collations(db, statement)
        self.width = key_count(statement, options) * self.module.has_rows
        self.names = names = unique_names(
            statement.columns[: self.width], (*self.module.leading, *self.module.statistics, *self.module.hidden)
        )
        types = (quote_name(kind) if kind and "hidden" not in fold(kind) else "" for kind in statement.types)
        return [
            f"{quote_name(name)} {kind} COLLATE {quote_name(how)}" for name, kind, how in zip(names, types, collations)
        ]

    def arguments_from(self, given: Row) -> Row:
        if self.arguments is None and not given:
            raise Error(f"{self.module.ask.__name__} needs a query as its first argument")
        return self.arguments or (*given, None)[:2]

    def ask(self, arguments: Row) -> Result:
        db = self.db()
        assert db is not None
        result = self.module.ask(db, arguments[0], **keywords(db, arguments[1]))
        if self.arguments is not None and len(result._names) != self.width:
            raise Error("the query's columns have changed since this table was connected; open the database again")
        return result

    def value(self, row: Row, place: int) -> Any:
        if self.arguments is not None or len(row) == 1:
            return row[place]
        if any(isinstance(value, bytes) for value in row):
            raise Error("a blob cannot go into the JSON array in `value`; use CREATE VIRTUAL TABLE, or hex()")
        if not any(isinstance(value, float) for value in row):
            return json.dumps(row, ensure_ascii=False, separators=(",", ":")) if row else None
        db = self.db()
        assert db is not None
        return plain_cursor(db).execute(f"SELECT json_array({', '.join('?' * len(row))})", row).get

    def BestIndexObject(self, info: apsw.IndexInfo) -> bool:
        places: dict[int, int] = {}
        for k in range(info.nConstraint):
            column = info.get_aConstraint_iColumn(k)
            if (
                column >= 0
                and self.layout[column] in (-1, -2)
                and info.get_aConstraint_op(k) == apsw.SQLITE_INDEX_CONSTRAINT_EQ
            ):
                if not info.get_aConstraint_usable(k):
                    return False
                places.setdefault(column, k)
        for number, column in enumerate(sorted(places)):
            info.set_aConstraintUsage_argvIndex(places[column], number + 1)
            info.set_aConstraintUsage_omit(places[column], True)
        info.idxNum = any(self.layout[column] == -1 for column in places)
        # Costly, so that the planner scans the answer once, in an outer loop, where it can.
        info.estimatedCost, info.estimatedRows = 1e6, 1000
        return True

    def Open(self) -> "_Cursor":
        return _Cursor(self)

    def Disconnect(self) -> None:
        pass

    Destroy = Disconnect


class _Cursor:
    """Lives as long as its statement runs, so an inner loop that filters again gets the same answer."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._answers: dict[Row, tuple[Any, dict[str, list[Any]]]] = {}

    def Filter(self, has_query: int, _name: str | None, given: Row) -> None:
        self._arguments = arguments = self._table.arguments_from(given if has_query else ())
        if arguments not in self._answers:
            if len(self._answers) == _KEPT_ANSWERS:
                del self._answers[next(iter(self._answers))]
            result = self._table.ask(arguments)
            self._answers[arguments] = (
                result._values,
                {name: array.tolist() for name, array in result._statistics.items()},
            )
        self._values, self._statistics = self._answers[arguments]
        self._row = 0

    def Eof(self) -> bool:
        return self._row >= len(self._values)

    def Next(self) -> None:
        self._row += 1

    def Rowid(self) -> int:
        return self._row + 1

    def Column(self, number: int) -> Any:
        what = self._table.layout[number]
        if isinstance(what, str):
            statistic = self._statistics[what][self._row]
            return None if statistic != statistic else statistic
        if what < 0:
            return self._arguments[~what]
        return self._table.value(self._values[self._row], what)

    def Close(self) -> None:
        pass
