"""The tables that all maintained views share, and how values are written in them."""

import json
from typing import Any

import apsw

from pdbsqlite._catalog import store
from pdbsqlite._errors import Error
from pdbsqlite._sql.statement import run

_TABLES = {
    "pdb_view_definitions": """(
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE COLLATE NOCASE, query TEXT NOT NULL, options TEXT NOT NULL,
        columns TEXT NOT NULL, quoted TEXT NOT NULL, partitioned_by TEXT NOT NULL, untracked TEXT,
        uses_rowids INTEGER NOT NULL, reached REAL, floor REAL NOT NULL,
        revision INTEGER NOT NULL, seen INTEGER NOT NULL)""",
    "pdb_view_sources": """(
        view INTEGER, name TEXT, sql TEXT, log INTEGER, rows INTEGER, PRIMARY KEY (view, name)) WITHOUT ROWID""",
    "pdb_view_sizes": """(
        view INTEGER, source TEXT, part, rows INTEGER NOT NULL, PRIMARY KEY (view, source, part)) WITHOUT ROWID""",
    "pdb_view_units": "(view INTEGER, part, unit INTEGER, PRIMARY KEY (view, part, unit)) WITHOUT ROWID",
    "pdb_view_atoms": """(
        view INTEGER, answer TEXT, unit INTEGER, spelling TEXT, probability REAL NOT NULL, variance REAL NOT NULL,
        floor REAL NOT NULL, PRIMARY KEY (view, answer, unit)) WITHOUT ROWID""",
    # No key and no index, so that its rowids are renumbered whenever those of any table are.
    "pdb_view_rowids": "(view INTEGER)",
    "pdb_logs": """(
        id INTEGER PRIMARY KEY, source TEXT NOT NULL, key TEXT,
        writes INTEGER NOT NULL, changed INTEGER NOT NULL, complete_after INTEGER NOT NULL)""",
    # No constraint, since the statement that fires a trigger decides what a conflict does.
    "pdb_delta": "(log INTEGER, part, stamp INTEGER)",
}
_INDEXES = {
    "pdb_view_atoms_by_unit": "pdb_view_atoms(view, unit)",
    "pdb_delta_open": "pdb_delta(part, log) WHERE stamp IS NULL",
}
_STATUS = """CREATE VIEW main.pdb_views(name, stale) AS
    SELECT v.name, v.untracked IS NOT NULL
        OR (v.uses_rowids AND NOT EXISTS (SELECT 1 FROM pdb_view_rowids WHERE rowid = -v.id))
        OR NOT EXISTS (SELECT 1 FROM sqlite_master m
                       WHERE m.name = 'pdb_view_' || v.id AND m.tbl_name = v.name COLLATE NOCASE)
        OR EXISTS (
            SELECT 1 FROM pdb_view_sources s LEFT JOIN pdb_logs l ON l.id = s.log
            WHERE s.view = v.id AND (
                l.writes > 0 OR l.changed > v.seen
                OR (s.sql IS NOT NULL
                    AND NOT EXISTS (SELECT 1 FROM sqlite_master m WHERE m.name = s.name AND m.sql = s.sql))
                OR (s.log IS NOT NULL
                    AND 3 > (SELECT count(*) FROM sqlite_master m WHERE m.type = 'trigger'
                             AND m.name GLOB 'pdb_log_' || s.log || '_*' AND m.tbl_name = s.name COLLATE NOCASE))))
    FROM pdb_view_definitions v"""


def exists(db: apsw.Connection) -> bool:
    if not store.exists(db):
        return False
    missing = _TABLES.keys() - {name for (name,) in run(db, "SELECT name FROM main.sqlite_schema")}
    if 0 < len(missing) < len(_TABLES):
        raise Error(f"the catalog is damaged: {min(missing)} is missing")
    return not missing


def create(db: apsw.Connection) -> None:
    if exists(db):
        return
    store.create(db)
    for name, definition in _TABLES.items():
        run(db, f"CREATE TABLE main.{name} {definition}")
    for name, definition in _INDEXES.items():
        run(db, f"CREATE INDEX main.{name} ON {definition}")
    run(db, "DROP VIEW IF EXISTS main.pdb_views")
    run(db, _STATUS)


def clock(db: apsw.Connection) -> int:
    """Counts the writes to views. It never runs back, even when the last view is dropped."""
    return (store.exists(db) and run(db, "SELECT value FROM main.pdb_meta WHERE key = 'clock'").get) or 0


def tick(db: apsw.Connection) -> int:
    now = clock(db) + 1
    run(db, "INSERT OR REPLACE INTO main.pdb_meta VALUES ('clock', ?)", (now,))
    return now


_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=lambda blob: [blob.hex()])


def to_json(value: Any) -> str:
    """A blob becomes an array that holds its hexadecimal digits."""
    return _ENCODER.encode(value)


def from_json(value: Any) -> Any:
    """One SQL value, from what `json.loads` made of it."""
    return bytes.fromhex(value[0]) if isinstance(value, list) else value


def plain_number(value: Any) -> Any:
    """One spelling for an integer and the real that equals it."""
    return int(value) if isinstance(value, float) and value.is_integer() and -(2**63) <= value < 2**63 else value


def part_key(value: Any) -> Any:
    """A partition's value, fit for a primary key, which cannot hold NULL."""
    return b"" if value is None else b"\0" + value if isinstance(value, bytes) else plain_number(value)


def part_value(key: Any) -> Any:
    return key if not isinstance(key, bytes) else key[1:] if key else None
