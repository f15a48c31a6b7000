"""While the host has a transaction, only it can write. So a call is rehearsed here, and its writes are made there."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import apsw

from pdbsqlite._sql.recording import Write, recording
from pdbsqlite._sql.statement import plain_cursor


def rehearsed(db: apsw.Connection, call: Callable[[], Any], is_reading: bool) -> tuple[Any, list[Write]]:
    """The call's result, and its writes, which are undone. `is_reading` says that the host cannot drop tables."""
    db.execute("PRAGMA cache_spill = OFF")  # spilling would need the lock that the host holds
    db.execute("BEGIN")
    try:
        with closing(plain_cursor(db)) as reader, recording(db) as writes:
            if is_reading:
                reader.execute("SELECT count(*) FROM main.sqlite_schema")
            return call(), writes
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")
        db.execute("PRAGMA cache_spill = ON")
