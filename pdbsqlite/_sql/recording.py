"""Keeps the statements by which the engine writes to a connection, so that another can run them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import apsw

Write = tuple[str, list[Any]]
_ORDERING = ("SAVEPOINT", "RELEASE", "ROLLBACK TO")  # SQLite counts these as reading
recordings: dict[apsw.Connection, list[Write]] = {}


@contextmanager
def recording(db: apsw.Connection) -> Iterator[list[Write]]:
    writes = recordings[db] = []
    try:
        yield writes
    finally:
        del recordings[db]
    if all(sql.startswith(_ORDERING) for sql, _ in writes):
        writes.clear()


def record(cursor: apsw.Cursor, sql: str, bindings: Any) -> bool:
    """An execution tracer."""
    if not cursor.is_readonly or sql.startswith(_ORDERING):
        named = isinstance(bindings, Mapping)
        values = [bindings[name] for name in cursor.bindings_names] if named else list(bindings or ())
        recordings.get(cursor.connection, []).append((sql, values))
    return True
