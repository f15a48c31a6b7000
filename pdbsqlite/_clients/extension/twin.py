"""A connection of the worker's that holds what the host's does. It keeps its model while that is the same."""

import hashlib
import re
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote

import apsw

from pdbsqlite._api.connection import connect
from pdbsqlite._clients.extension.host import Database, Host, State, in_rows
from pdbsqlite._errors import Error
from pdbsqlite._sql.quoting import quote_name, quote_text

_SETTINGS = {name: f"PRAGMA {name}" for name in ("busy_timeout", "foreign_keys", "recursive_triggers", "query_only")}
_SETTINGS["case_sensitive_like"] = "SELECT 'a' NOT LIKE 'A'"
_JOURNAL_FLAGS = slice(18, 20)  # of the header; an image cannot be in WAL mode
_CREATE = re.compile(r"CREATE (VIRTUAL TABLE|TABLE|VIEW|UNIQUE INDEX|INDEX) ")


class _Temporary(NamedTuple):
    name: str
    sql: str
    columns: list[str]
    values: list[Any]


class Twin:
    def __init__(self, host: Host) -> None:
        self._host = host
        self.db: apsw.Connection | None = None
        self.is_image = False  # of main
        self._held: object = None

    def close(self) -> None:
        db, self.db, self._held = self.db, None, None
        if db is not None:
            db.close(True)

    def of(self, state: State) -> apsw.Connection:
        databases = [own for own in state.databases if own.name != "temp"]
        modes = (f"PRAGMA {quote_name(own.name)}.locking_mode" for own in databases)
        found = self._host.run("; ".join([*_SETTINGS.values(), *modes]))
        settings = dict(zip(_SETTINGS, found))
        sources = [self._source(state, own, mode) for own, mode in zip(databases, found[len(settings) :])]
        temporaries = self._temporaries() if len(databases) < len(state.databases) else []
        marks = [own if isinstance(own, str) else hashlib.blake2b(own).digest() for own in sources]
        held = [own.name for own in databases], marks, settings, repr(temporaries)
        if self.db is None or held != self._held:
            self.close()
            self.db, self.is_image = _opened(databases, sources), not isinstance(sources[0], str)
            for own in temporaries:
                _add_temporary(self.db, own)
            for name, value in settings.items():
                self.db.pragma(name, value)
            self._held = held
        return self.db

    def _source(self, state: State, database: Database, locking_mode: str) -> str | bytes:
        """The file's URI, or else its image."""
        if database.path and locking_mode != "exclusive" and not state.has_changed(database):
            return (
                f"file:{quote(database.path, errors='surrogateescape')}?mode={'ro' if database.is_read_only else 'rw'}"
            )
        image = self._host.image(database.name)
        if image is None:
            cure = "commit first" if database.path and locking_mode != "exclusive" else "save it with VACUUM INTO"
            raise Error(
                f"the database {database.name} is not all in a shared file, and a copy needs SQLite 3.39 and at most "
                f"2 GB; {cure}, and ask on an ordinary file"
            )
        return image

    def _temporaries(self) -> list[_Temporary]:
        listing = "SELECT name, sql FROM temp.sqlite_master WHERE sql NOT NULL AND type <> 'trigger' ORDER BY rowid"
        found = []
        for name, sql in in_rows(self._host.run(listing), 2):
            columns, values = list[str](), []
            if sql.startswith("CREATE TABLE"):
                named = self._host.run(f"SELECT name FROM pragma_table_info({quote_text(name)}, 'temp')")
                columns = ["_rowid_", *map(quote_name, named)]
                try:
                    values = self._host.run(f"SELECT {', '.join(columns)} FROM temp.{quote_name(name)}")
                except apsw.SQLError:  # WITHOUT ROWID
                    del columns[0]
                    values = self._host.run(f"SELECT {', '.join(columns)} FROM temp.{quote_name(name)}")
            found += [_Temporary(name, sql, columns, values)] * (not name.startswith("sqlite_"))
        return found


def _opened(databases: list[Database], sources: list[str | bytes]) -> apsw.Connection:
    db = connect(sources[0] if isinstance(sources[0], str) else ":memory:")
    for database, source in zip(databases, sources):
        name = quote_name(database.name)
        if database.name != "main":
            db.execute(f"ATTACH ? AS {name}", (source if isinstance(source, str) else ":memory:",))
        if isinstance(source, bytes) and source:
            image = bytearray(source)
            image[_JOURNAL_FLAGS] = b"\1\1"
            db.deserialize(database.name, image)
            # CREATE TABLE AS holds the table's place with an empty row while its SELECT runs.
            db.execute(f"PRAGMA writable_schema = ON; DELETE FROM {name}.sqlite_master WHERE type IS NULL")
            db.execute("PRAGMA writable_schema = RESET")
    return db


def _add_temporary(db: apsw.Connection, own: _Temporary) -> None:
    table = f"temp.{quote_name(own.name)}"
    try:
        if not db.execute("SELECT 1 FROM temp.sqlite_master WHERE name = ?", (own.name,)).get:  # as a shadow table is
            db.execute(_CREATE.sub(r"\g<0>temp.", own.sql, 1))
        if own.columns:
            db.execute(f"DELETE FROM {table}")
            places = ", ".join("?" * len(own.columns))
            with db:
                rows = in_rows(own.values, len(own.columns))
                db.executemany(f"INSERT INTO {table}({', '.join(own.columns)}) VALUES ({places})", rows)
    except apsw.Error:
        # It needs a module or collation of the host's. It must still hide any table of main that has its name.
        with suppress(apsw.Error):
            db.execute(f"DROP TABLE IF EXISTS {table}")
        db.execute(f"CREATE VIEW {table} AS SELECT * FROM {quote_name(f'a copy of temp.{own.name}')}")
