"""Lets a SELECT that reads tables and calls a writing function, such as pdb_refresh, work beside another writer.

While it runs, it holds a read lock, with which SQLite can neither wait for the write lock nor write after another's
commit. So a write that finds the database busy is kept, and its cursor makes it once the statement has ended.
"""

import re
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

import apsw

from pdbsqlite._api.session import session_of
from pdbsqlite._sql.bindings import plain_bindings
from pdbsqlite._sql.tokens import tokenize_once

T = TypeVar("T")
_OUR_CALL = re.compile(r"pdb_\w+\W?\s*\(", re.IGNORECASE)
_LONGEST = 100_000  # characters; a dump is not worth tokenizing
_stepping: ContextVar["_PostponingCursor | None"] = ContextVar("stepping", default=None)


@dataclass
class _Rest:
    """What is left of a call, and what it can report beforehand."""

    finish: Callable[[], object]
    result: Any = None


def resumable(write: Callable[[], T], finish: Callable[[], object], result: Any) -> T:
    """If `write` has to be postponed, the call returns `result`, and `finish` is run in place of the whole call."""
    try:
        return write()
    except apsw.BusyError as busy:
        vars(busy)["_rest"] = _Rest(finish, result)
        raise


def now_or_later(db: apsw.Connection, call: Callable[[], Any]) -> Any:
    """For a writing function that SQL has called."""
    cursor = _stepping.get()
    if cursor is None or cursor.owner is not db or db.in_transaction or db.txn_state() != apsw.SQLITE_TXN_READ:
        return call()
    session = session_of(db)
    try:
        session.must_wait = bool(cursor.postponed)  # writes keep their order
        return call()
    except apsw.BusyError as busy:
        rest: _Rest = vars(busy).get("_rest", _Rest(call))
        cursor.postponed.append(rest.finish)
        return rest.result
    finally:
        session.must_wait = False


def _may_postpone(sql: object) -> bool:
    """Not in a script, whose next statement would miss the write."""
    if not isinstance(sql, str) or not _OUR_CALL.search(sql):
        return False
    return len(sql) < _LONGEST and all(token.key != ";" for token in tokenize_once(sql)[:-1])


class Cursor(apsw.Cursor):
    """Changes class for a statement that may postpone, so that the rows of all others are fetched at APSW's speed."""

    def execute(self, statements: str, bindings: Any = None, **keywords: Any) -> Any:
        if isinstance(statements, str) and "pdb_" in statements.lower() and _may_postpone(statements):
            self.__class__ = _PostponingCursor
            return self.execute(statements, bindings, **keywords)
        return apsw.Cursor.execute(self, statements, plain_bindings(bindings), **keywords)

    def executemany(self, statements: str, sequenceofbindings: Any, **keywords: Any) -> Any:
        return apsw.Cursor.executemany(self, statements, map(plain_bindings, sequenceofbindings), **keywords)


class _PostponingCursor(Cursor):
    owner: apsw.Connection | None = None  # None unless its statement may postpone
    postponed: list[Callable[[], object]] = []  # noqa: RUF012

    def execute(self, statements: str, bindings: Any = None, **keywords: Any) -> Any:
        self._abandon()
        self.owner, self.postponed = self.connection if _may_postpone(statements) else None, []
        return self._step(lambda: apsw.Cursor.execute(self, statements, plain_bindings(bindings), **keywords))

    def executemany(self, *arguments: Any, **keywords: Any) -> Any:
        self._abandon()
        self.owner = None
        return super().executemany(*arguments, **keywords)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        try:
            return self._step(super().__next__)
        except StopIteration:
            self._finish()
            raise

    def fetchone(self) -> Any:
        return next(self, None)

    @property
    def get(self) -> Any:
        found = self._step(lambda: super(_PostponingCursor, self).get)
        self._finish()
        return found

    def close(self, force: bool = False) -> None:
        super().close(force)
        self._finish()

    def __del__(self) -> None:
        if self.postponed:
            self.close()

    def _step(self, step: Callable[[], T]) -> T:
        token = _stepping.set(self)
        try:
            found = step()
        except StopIteration:
            raise
        except BaseException:
            self.postponed = []
            raise
        finally:
            _stepping.reset(token)
        if self.postponed and self.connection.txn_state() == apsw.SQLITE_TXN_NONE:
            self._finish()
        return found

    def _abandon(self) -> None:
        if self.postponed:
            apsw.Cursor.execute(self, "")
            self._finish()

    def _finish(self) -> None:
        postponed, self.postponed = self.postponed, []
        for finish in postponed:
            with session_of(self.owner).calling(cast(apsw.Connection, self.owner)):
                finish()
