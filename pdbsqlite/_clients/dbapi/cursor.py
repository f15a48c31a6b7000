"""PEP 249's cursor."""

import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import islice
from typing import TYPE_CHECKING, Any, Self

import apsw

from pdbsqlite._clients.dbapi.errors import guarded
from pdbsqlite._clients.dbapi.values import Converter, bindings_for, converted, described, standard_cursor
from pdbsqlite._sql.statement import describe
from pdbsqlite._sql.tokens import tokenize_once

if TYPE_CHECKING:
    from pdbsqlite._clients.dbapi.connection import Connection

_CHANGES_ROWS = re.compile(r"(?:\s|--[^\n]*\n|/\*.*?\*/)*+(?:INSERT|UPDATE|DELETE|REPLACE)", re.IGNORECASE | re.DOTALL)


class Cursor:
    """It reads one row ahead, as sqlite3's does, so that fetching the last row ends the statement and its locks."""

    __module__ = "pdbsqlite.dbapi"

    def __init__(self, connection: "Connection") -> None:
        self.connection, self.row_factory = connection, connection.row_factory
        self.arraysize, self.rowcount = 1, -1
        self.lastrowid: int | None = None
        self.description: tuple[tuple[Any, ...], ...] | None = None
        self._cursor: apsw.Cursor | None = None
        self._next: tuple[Any, ...] | None = None
        self._names: tuple[str, ...] = ()
        self._converters: list[Converter | None] = []
        self._is_closed = self._counts = False

    def _checked(self) -> AbstractContextManager[Any]:
        if self._is_closed:
            raise sqlite3.ProgrammingError("Cannot operate on a closed cursor.")
        return self.connection._checked()

    def _end(self) -> None:
        cursor, self._cursor, self._next = self._cursor, None, None
        if cursor is not None:
            cursor.close(True)

    def _start(self, sql: str, is_many: bool = False) -> apsw.Cursor:
        if not isinstance(sql, str):
            raise TypeError(f"the statement must be str, not {type(sql).__name__}")
        if "\0" in sql:
            raise sqlite3.ProgrammingError("the query contains a null character")
        self._end()
        self._counts, self.description, self.rowcount = bool(_CHANGES_ROWS.match(sql)), None, -1

        def look(cursor: apsw.Cursor, statement: str, bindings: Any) -> bool:
            """APSW has no description once a statement has ended, which one without rows does at once."""
            cursor.exec_trace, rest = None, sql[len(statement) :]
            if rest and any(token.key != ";" for token in tokenize_once(rest)):
                raise sqlite3.ProgrammingError("You can only execute one statement at a time.")
            if is_many and cursor.is_readonly:
                raise sqlite3.ProgrammingError("executemany() can only execute DML statements.")
            self._describe([own[:2] for own in cursor.description])
            if self._counts:
                self.connection._begin_implicitly()
            trace = cursor.connection.exec_trace
            return trace is None or trace(cursor, statement, bindings)

        self._cursor = self.connection._apsw.cursor()
        self._cursor.exec_trace = look
        return self._cursor

    def _describe(self, columns: Sequence[tuple[str, str | None]]) -> None:
        names, self._converters = described(columns, self.connection._detect_types)
        self._names, self.description = tuple(names), tuple((name, *[None] * 6) for name in names) or None

    @guarded
    def execute(self, sql: str, parameters: Any = (), /) -> Self:
        cursor, bindings = self._start(sql), bindings_for(parameters)
        cursor.execute(sql, bindings)
        if self.description:  # running it may have prepared it again, for a schema that has changed
            try:
                self._describe(cursor.get_description())
            except apsw.ExecutionCompleteError:
                self._describe(describe(cursor.connection, sql, bindings)[0])
        self.rowcount = 0 if self._counts else -1
        self._advance()
        self.lastrowid = self.connection._apsw.last_insert_rowid()
        return self

    @guarded
    def executemany(self, sql: str, parameters: Iterable[Any], /) -> Self:
        db, changed = self.connection._apsw, 0

        def each() -> Iterator[Any]:
            nonlocal changed
            for own in parameters:
                yield bindings_for(own)
                changed += db.changes()

        self._start(sql, is_many=True).executemany(sql, each()).fetchall()
        self.rowcount = changed if self._counts else -1
        return self

    @guarded
    def executescript(self, sql_script: str, /) -> Self:
        self._end()
        self.connection._commit_implicitly()
        self.connection._apsw.execute(sql_script, can_cache=False).fetchall()
        return self

    def _advance(self) -> None:
        assert self._cursor is not None
        self._next = None
        try:
            self._next = next(self._cursor, None)
        except UnicodeDecodeError as error:
            raise sqlite3.OperationalError(f"Could not decode a column to UTF-8: {error}") from None
        if self._next is None and self._counts:
            self.rowcount = self.connection._apsw.changes()

    def _rows(self) -> Iterator[Any]:
        text_factory, factory, owner = self.connection.text_factory, self.row_factory, self
        converts = text_factory is not str or any(self._converters)
        if self._next is not None and isinstance(factory, type) and issubclass(factory, sqlite3.Row):
            owner = standard_cursor(self._names)  # type: ignore[assignment]
        while (row := self._next) is not None:
            self._advance()
            if converts:
                row = tuple(converted(*pair, text_factory) for pair in zip(row, self._converters))
            yield row if factory is None else factory(owner, row)

    @guarded
    def fetchone(self) -> Any:
        return next(self._rows(), None)

    @guarded
    def fetchmany(self, size: int | None = None) -> list[Any]:
        size = self.arraysize if size is None else size
        return list(islice(self._rows(), size if size > 0 else None))

    @guarded
    def fetchall(self) -> list[Any]:
        return list(self._rows())

    def __iter__(self) -> Self:
        return self

    @guarded
    def __next__(self) -> Any:
        return next(self._rows())

    def close(self) -> None:
        if not self._is_closed:
            guarded(Cursor._end)(self)
        self._is_closed = True

    def setinputsizes(self, sizes: Any, /) -> None:
        """SQLite needs none."""

    def setoutputsize(self, size: Any, column: Any = None, /) -> None:
        """SQLite needs none."""
