"""Opens the database that a command names."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import apsw

import pdbsqlite


def open_database(path: str, read_only: bool = False) -> apsw.Connection:
    if read_only and path != ":memory:" and not Path(path).exists():
        raise pdbsqlite.Error(f"{path}: no such database")
    flags = apsw.SQLITE_OPEN_READONLY if read_only else apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE
    try:
        db = pdbsqlite.connect(path, flags=flags)
        # SQLite looks at the file only when a statement needs it.
        db.pragma("schema_version")
    except (apsw.NotADBError, apsw.IOError) as error:
        raise pdbsqlite.Error(f"{path}: {error}") from error
    return db


@contextmanager
def transaction(path: str) -> Iterator[apsw.Connection]:
    """All of the block's writes or none. A database file made for a block that fails is removed again."""
    file = Path(path)
    existed = file.exists()
    try:
        with closing(open_database(path)) as db, db:
            yield db
    except BaseException:
        if not existed and file.is_file() and file.stat().st_size == 0:
            file.unlink()
        raise
