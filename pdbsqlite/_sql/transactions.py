"""Consistent reads and all-or-nothing writes, also from inside a running statement."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.statement import plain_cursor, run


@contextmanager
def reading(db: apsw.Connection) -> Iterator[None]:
    """Holds one state of every database, by leaving a statement unfinished, and lets Ctrl-C reach long SQL."""
    with ExitStack() as held:
        for name in db.db_names():
            cursor = run(db, f"SELECT count(*) FROM {quote_name(name)}.sqlite_schema")
            held.callback(cursor.close, True)
        with watched(db, lambda: None):
            yield


@contextmanager
def watched(db: apsw.Connection, check: Callable[[], None]) -> Iterator[None]:
    """Calls `check`, which may raise, every millisecond or so of SQL. The caller's own handlers stay."""
    handler = object()
    db.set_progress_handler(lambda: check() is not None, 200_000, id=handler)  # type: ignore[func-returns-value]
    try:
        yield
    finally:
        db.set_progress_handler(None, id=handler)


@contextmanager
def writing(db: apsw.Connection, is_simple: bool = False) -> Iterator[None]:
    """Joins the caller's transaction, or makes one, and undoes everything on an error.

    Writes that are `is_simple` have been checked and cannot fail halfway, so they may do without a savepoint.
    """
    if db.readonly("main"):
        raise Error("the database is read-only")
    last_rowid = db.last_insert_rowid()
    try:
        run(db, "SAVEPOINT pdb_write")
    except apsw.BusyError:
        # Under a statement that writes, no savepoint can open. Outside a transaction, an error undoes it all.
        if not is_simple:
            require_undo(db)
        try:
            yield
        finally:
            db.set_last_insert_rowid(last_rowid)
        return
    outermost = db.txn_state() != apsw.SQLITE_TXN_WRITE
    try:
        yield
        run(db, "RELEASE pdb_write")
    except BaseException:
        if db.in_transaction:
            with suppress(apsw.SQLError):
                run(db, "ROLLBACK TO pdb_write")
                _release(db, outermost)
        raise
    finally:
        db.set_last_insert_rowid(last_rowid)


def statement_is_writing(db: apsw.Connection) -> bool:
    """Whether a statement that writes is running, which is when no savepoint can open."""
    if db.txn_state() != apsw.SQLITE_TXN_WRITE:
        return False
    try:
        run(db, "SAVEPOINT pdb_probe; RELEASE pdb_probe")
    except apsw.BusyError:
        return True
    return False


def require_undo(db: apsw.Connection) -> None:
    """SQLite need not undo what a failed statement's functions wrote, if the statement itself writes a single row."""
    if db.in_transaction and statement_is_writing(db):
        raise Error("within a transaction, this call cannot come from a statement that writes; use a plain SELECT")


def _release(db: apsw.Connection, outermost: bool) -> None:
    try:
        run(db, "RELEASE pdb_write")
    except apsw.BusyError:  # only a commit can be busy, so the transaction is ours
        if not outermost:
            raise
        run(db, "ROLLBACK")


def parse_json(db: apsw.Connection, text: str, what: str) -> Any:
    """Reads JSON5, as SQLite does."""
    try:
        return json.loads(plain_cursor(db).execute("SELECT json(?)", (text,)).get)
    except (apsw.SQLError, ValueError, RecursionError):
        raise Error(f"{what} is not valid JSON: {text[:80]!r}") from None
