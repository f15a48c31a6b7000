"""Consistent reads and all-or-nothing writes, also from inside a running statement."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from typing import Any

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.statement import plain_cursor, run
from pdbsqlite._sql.watching import watched

_PAUSE = 0.02  # seconds between tries for a lock
_savepoints = count()


@contextmanager
def keeping_interrupts(db: apsw.Connection) -> Iterator[None]:
    """SQLite forgets an interrupt whenever no statement is running, so this leaves one running. It takes no lock."""
    cursor = plain_cursor(db)
    try:
        cursor.execute("SELECT 'pdbsqlite'")
        yield
    except apsw.BusyError:
        _check_interrupt(db)
        raise
    finally:
        cursor.close(True)
    _check_interrupt(db)


def _check_interrupt(db: apsw.Connection) -> None:
    if db.is_interrupted:
        raise apsw.InterruptError("interrupted") from None


@contextmanager
def reading(db: apsw.Connection) -> Iterator[None]:
    """Holds one state of every database, by leaving a statement unfinished, and lets Ctrl-C reach long SQL."""
    with ExitStack() as held:
        for name in db.db_names():
            cursor = plain_cursor(db)
            held.callback(cursor.close, True)
            cursor.execute(f"SELECT count(*) FROM {quote_name(name)}.sqlite_schema", can_cache=False)
        with watched(db, lambda: None):
            yield


@contextmanager
def writing(db: apsw.Connection, is_simple: bool = False, patience: float = 0) -> Iterator[None]:
    """Joins the caller's transaction, or makes one, and undoes everything on an error.

    Writes that are `is_simple` have been checked and hardly fail halfway, so they may do without a savepoint.
    A busy database is tried for `patience` seconds, if its busy handler gives up sooner.
    """
    if db.readonly("main"):
        raise Error("the database is read-only")
    last_rowid, is_outermost = db.last_insert_rowid(), not db.in_transaction
    savepoint, has_begun = f"pdb_write{next(_savepoints)}", False
    try:
        if _open(db, savepoint):
            _persist(db, lambda: take_write_lock(db), patience)
            has_begun = True
            yield
            _persist(db, lambda: run(db, f"RELEASE {savepoint}"), patience)
            return
    except BaseException:
        if db.in_transaction and is_outermost:
            _roll_back(db)
        elif db.in_transaction:
            _roll_back_to(db, savepoint, has_begun)
        raise
    finally:
        db.set_last_insert_rowid(last_rowid)
    if not is_simple:
        require_undo(db)
    before = _changes(db)
    try:
        take_write_lock(db)
        yield
    except BaseException:
        if before is None or _changes(db) != before:
            _roll_back(db)
        raise
    finally:
        db.set_last_insert_rowid(last_rowid)


def _open(db: apsw.Connection, savepoint: str) -> bool:
    """Under a statement that writes, no savepoint can open."""
    try:
        run(db, f"SAVEPOINT {savepoint}")
    except apsw.BusyError:
        return False
    return True


def take_write_lock(db: apsw.Connection) -> None:
    """SQLite waits for a busy database only if a transaction starts by writing. This is a write that changes nothing.

    Opening a blob needs no table of ours, locks no attached database, and is a statement that needs no parsing.
    """
    _check_interrupt(db)
    _open_missing_blob(db)


def _open_missing_blob(db: apsw.Connection) -> None:
    with suppress(apsw.SQLError):
        db.blob_open("main", "sqlite_schema", "sql", -1, True).close()


def holds_read_lock(db: apsw.Connection) -> bool:
    """If so, waiting to write is no use: the other writer is waiting for this lock, or is making its state stale."""
    return db.txn_state("main") == apsw.SQLITE_TXN_READ


def _persist(db: apsw.Connection, action: Callable[[], object], seconds: float) -> None:
    end = time.monotonic() + seconds
    while True:
        try:
            action()
            return
        except apsw.BusyError as busy:
            if holds_read_lock(db):
                busy.add_note("This connection could not wait, because an open statement or transaction is reading.")
            if holds_read_lock(db) or time.monotonic() >= end:
                raise
        time.sleep(_PAUSE)


def _changes(db: apsw.Connection) -> tuple[int, int] | None:
    try:
        return db.total_changes(), run(db, "PRAGMA main.schema_version").get
    except apsw.Error:
        return None


def _roll_back_to(db: apsw.Connection, savepoint: str, has_begun: bool) -> None:
    """If that cannot be done, the caller's whole transaction goes, as when SQLite's own write is interrupted."""
    is_undone = not has_begun
    try:
        with suppress(apsw.Error):
            with suppress(apsw.SQLError):  # it was never opened, or has been released
                run(db, f"ROLLBACK TO {savepoint}")
            is_undone = True
            run(db, f"RELEASE {savepoint}")
    finally:
        if not is_undone:
            _roll_back(db)


def _roll_back(db: apsw.Connection) -> None:
    try:
        with suppress(apsw.Error):
            run(db, "ROLLBACK" if db.in_transaction else "BEGIN; ROLLBACK")
    finally:
        if db.in_transaction or db.txn_state() == apsw.SQLITE_TXN_WRITE:
            # An interrupted connection parses no SQL, not even ROLLBACK. But a write that is interrupted rolls back.
            db.interrupt()
            with suppress(apsw.InterruptError):
                _open_missing_blob(db)


def statement_is_writing(db: apsw.Connection) -> bool:
    """Whether a statement that writes is running."""
    if db.txn_state() != apsw.SQLITE_TXN_WRITE:
        return False
    if not _open(db, "pdb_probe"):
        return True
    run(db, "RELEASE pdb_probe")
    return False


def require_undo(db: apsw.Connection) -> None:
    """SQLite need not undo what a failed statement's functions wrote, if the statement itself writes a single row."""
    if db.in_transaction and statement_is_writing(db):
        raise Error("within a transaction, this call cannot come from a statement that writes; use a plain SELECT")


def parse_json(db: apsw.Connection, text: str, what: str) -> Any:
    """Reads JSON5, as SQLite does."""
    try:
        return json.loads(plain_cursor(db).execute("SELECT json(?)", (text,)).get)
    except (apsw.SQLError, ValueError, RecursionError):
        raise Error(f"{what} is not valid JSON: {text[:80]!r}") from None
