"""PEP 249's connection, with the sqlite3 module's transactions and extras."""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

import apsw

from pdbsqlite._api import connection as ours
from pdbsqlite._clients.dbapi import functions
from pdbsqlite._clients.dbapi.cursor import Cursor
from pdbsqlite._clients.dbapi.errors import guarded, translated

LEGACY_TRANSACTION_CONTROL = -1
_LEVELS = ("", "DEFERRED", "IMMEDIATE", "EXCLUSIVE")
# Libraries such as pandas know SQLite by this class. Its own connection is closed at once.
if TYPE_CHECKING:
    _Standard = object
else:
    _Standard = sqlite3.Connection


class Connection(_Standard):
    __module__ = "pdbsqlite.dbapi"
    row_factory: Callable[..., Any] | None
    text_factory: Callable[[bytes], Any]

    def __init__(
        self,
        database: str | bytes | os.PathLike[Any],
        timeout: float = 5.0,
        detect_types: int = 0,
        isolation_level: str | None = "",
        check_same_thread: bool = True,
        factory: object = None,
        cached_statements: int = 128,
        uri: bool = False,
        *,
        autocommit: bool | int = LEGACY_TRANSACTION_CONTROL,
    ) -> None:
        standard: Any = super()
        standard.__init__(":memory:")
        standard.close()
        self._lock, self._is_closed, self._detect_types = threading.RLock(), False, detect_types
        self._thread = threading.get_ident() if check_same_thread else None
        self._level, self._autocommit = _level_named(isolation_level), LEGACY_TRANSACTION_CONTROL
        flags = apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE | apsw.SQLITE_OPEN_URI * bool(uri)
        try:
            self._apsw = ours.connect(os.fsdecode(database), flags=flags, statementcachesize=cached_statements)
        except apsw.Error as error:
            raise translated(error) from None
        self._apsw.set_busy_timeout(int(1000 * timeout))
        self.autocommit = autocommit

    def _checked(self) -> AbstractContextManager[Any]:
        self._check_thread()
        if self._is_closed:
            raise sqlite3.ProgrammingError("Cannot operate on a closed database.")
        return self._lock

    def _check_thread(self) -> None:
        if self._thread not in (None, threading.get_ident()):
            raise sqlite3.ProgrammingError(
                "SQLite objects created in a thread can only be used in that same thread, "
                "unless they are opened with check_same_thread=False."
            )

    def close(self) -> None:
        self._check_thread()
        with self._lock:
            self._apsw.close(True)
            self._is_closed = True

    def cursor(self, factory: Callable[[Any], Cursor] = Cursor) -> Cursor:
        self._checked()
        if isinstance(factory, type) and not issubclass(factory, Cursor):
            raise TypeError("factory must make a pdbsqlite.dbapi.Cursor")
        return factory(self)

    def execute(self, sql: str, parameters: Any = (), /) -> Cursor:
        return self.cursor().execute(sql, parameters)

    def executemany(self, sql: str, parameters: Iterable[Any], /) -> Cursor:
        return self.cursor().executemany(sql, parameters)

    def executescript(self, sql_script: str, /) -> Cursor:
        return self.cursor().executescript(sql_script)

    @property
    @guarded
    def in_transaction(self) -> bool:
        return self._apsw.in_transaction

    @property
    @guarded
    def total_changes(self) -> int:
        return self._apsw.total_changes()

    @property
    def isolation_level(self) -> str | None:
        return self._level

    @isolation_level.setter
    @guarded
    def isolation_level(self, level: str | None) -> None:
        self._level = _level_named(level)
        if level is None:
            self._commit_implicitly()

    @property
    def autocommit(self) -> bool | int:
        return self._autocommit

    @autocommit.setter
    @guarded
    def autocommit(self, mode: bool | int) -> None:
        if not isinstance(mode, bool) and mode != LEGACY_TRANSACTION_CONTROL:
            raise ValueError("autocommit must be True, False, or LEGACY_TRANSACTION_CONTROL")
        self._autocommit = mode
        if mode is self._apsw.in_transaction:
            self._apsw.execute("COMMIT" if mode else "BEGIN")

    def _begin_implicitly(self) -> None:
        is_legacy = self._autocommit == LEGACY_TRANSACTION_CONTROL
        if is_legacy and self._level is not None and not self._apsw.in_transaction:
            self._apsw.execute(f"BEGIN {self._level}")

    def _commit_implicitly(self) -> None:
        if self._autocommit == LEGACY_TRANSACTION_CONTROL:
            self._end("COMMIT")

    def _end(self, how: str) -> None:
        if self._autocommit is not True and self._apsw.in_transaction:
            self._apsw.execute(how)
        if self._autocommit is False:
            self._apsw.execute("BEGIN")

    @guarded
    def commit(self) -> None:
        self._end("COMMIT")

    @guarded
    def rollback(self) -> None:
        self._end("ROLLBACK")

    def __enter__(self) -> Self:
        self._checked()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is not None:
            self.rollback()
            return
        try:
            self.commit()
        except sqlite3.Error:
            self.rollback()
            raise

    def interrupt(self) -> None:
        if self._is_closed:
            self._checked()
        self._apsw.interrupt()

    @guarded
    def create_function(self, name: str, narg: int, func: Any, *, deterministic: bool = False) -> None:
        self._apsw.create_scalar_function(name, func and functions.scalar(func), narg, deterministic=deterministic)

    @guarded
    def create_aggregate(self, name: str, n_arg: int, aggregate_class: Any) -> None:
        self._apsw.create_aggregate_function(name, aggregate_class and functions.aggregate(aggregate_class), n_arg)

    @guarded
    def create_window_function(self, name: str, num_params: int, aggregate_class: Any, /) -> None:
        factory = aggregate_class and functions.aggregate(aggregate_class, is_window=True)
        self._apsw.create_window_function(name, factory, num_params)

    @guarded
    def create_collation(self, name: str, callback: Callable[[str, str], int] | None, /) -> None:
        self._apsw.create_collation(name, callback)

    @guarded
    def set_authorizer(self, authorizer_callback: Any) -> None:
        self._apsw.set_authorizer(authorizer_callback)

    @guarded
    def set_progress_handler(self, progress_handler: Any, n: int) -> None:
        self._apsw.set_progress_handler(progress_handler, n)

    @guarded
    def set_trace_callback(self, trace_callback: Callable[[str], object] | None) -> None:
        def trace(cursor: apsw.Cursor, *_: object) -> bool:
            if trace_callback is not None and cursor.has_vdbe:
                trace_callback(cursor.expanded_sql)
            return True

        self._apsw.exec_trace = None if trace_callback is None else trace

    @guarded
    def getlimit(self, category: int, /) -> int:
        return self.setlimit(category, -1)

    @guarded
    def setlimit(self, category: int, limit: int, /) -> int:
        if (before := self._apsw.limit(category, limit)) < 0:
            raise sqlite3.ProgrammingError("'category' is out of bounds")
        return before

    @guarded
    def getconfig(self, op: int, /) -> bool:
        return bool(self._apsw.config(op, -1))

    @guarded
    def setconfig(self, op: int, enable: bool = True, /) -> None:
        self._apsw.config(op, int(enable))

    @guarded
    def enable_load_extension(self, enable: bool, /) -> None:
        self._apsw.enable_load_extension(enable)

    @guarded
    def load_extension(self, name: str, /, *, entrypoint: str | None = None) -> None:
        self._apsw.load_extension(name, entrypoint)

    @guarded
    def blobopen(
        self, table: str, column: str, row: int, /, *, readonly: bool = False, name: str = "main"
    ) -> apsw.Blob:
        return self._apsw.blob_open(name, table, column, row, not readonly)

    @guarded
    def serialize(self, *, name: str = "main") -> bytes:
        return self._apsw.serialize(name) or b""

    @guarded
    def deserialize(self, data: bytes, /, *, name: str = "main") -> None:
        self._apsw.deserialize(name, data)

    @guarded
    def iterdump(self, **keywords: Any) -> Iterator[str]:
        lines: Iterator[str] = import_module("sqlite3.dump")._iterdump(self, **keywords)
        return lines

    @guarded
    def backup(
        self,
        target: "Connection",
        *,
        pages: int = -1,
        progress: Callable[[int, int, int], object] | None = None,
        name: str = "main",
        sleep: float = 0.25,
    ) -> None:
        if not isinstance(target, Connection):
            raise TypeError("target must be a connection from pdbsqlite.dbapi.connect")
        if target is self:
            raise ValueError("target cannot be the same connection instance")
        with target._checked(), target._apsw.backup("main", self._apsw, name) as copying:
            while not copying.done:
                try:
                    status = apsw.SQLITE_DONE if copying.step(pages or -1) else apsw.SQLITE_OK
                except (apsw.BusyError, apsw.LockedError) as error:
                    status = apsw.SQLITE_BUSY if isinstance(error, apsw.BusyError) else apsw.SQLITE_LOCKED
                    apsw.sleep(int(1000 * sleep))
                if progress is not None:
                    progress(status, copying.remaining, copying.page_count)


def _level_named(level: str | None) -> str | None:
    if level is not None and str.upper(level) not in _LEVELS:
        raise ValueError("isolation_level string must be '', 'DEFERRED', 'IMMEDIATE', or 'EXCLUSIVE'")
    return level and str.upper(level)


def connect(database: str | bytes | os.PathLike[Any], *arguments: Any, **keywords: Any) -> Connection:
    """As `sqlite3.connect`, with all of pdbsqlite's SQL."""
    factory: Callable[..., Connection] = arguments[4] if len(arguments) > 4 else keywords.get("factory", Connection)
    if isinstance(factory, type) and not issubclass(factory, Connection):
        raise TypeError("factory must make a pdbsqlite.dbapi.Connection")
    return factory(database, *arguments, **keywords)
