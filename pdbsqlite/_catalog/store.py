"""Reads and writes the catalog's tables."""

import json
from typing import Any, NamedTuple

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._sql.statement import run

FORMAT = 2  # the newest. A catalog stays at 1 for as long as it holds nothing of 2, so that earlier releases open it.
FACTOR_KINDS = ("factor", "feature", "constraint")
_TABLES = {
    "pdb_meta": "(key TEXT PRIMARY KEY, value) WITHOUT ROWID",
    "pdb_declarations": "(name TEXT PRIMARY KEY, kind TEXT NOT NULL, definition TEXT NOT NULL) WITHOUT ROWID",
    "pdb_weights": "(feature TEXT NOT NULL, key TEXT NOT NULL, weight REAL, PRIMARY KEY (feature, key)) WITHOUT ROWID",
}


class Declaration(NamedTuple):
    name: str
    kind: str
    definition: dict[str, Any]


def exists(db: apsw.Connection, schema: str = "main") -> bool:
    """Whether there is a catalog. Refuses one that this release cannot read."""
    present = {name for (name,) in run(db, f"SELECT name FROM {schema}.sqlite_schema WHERE name GLOB 'pdb_*'")}
    if not present & {"pdb_meta", "pdb_declarations"}:
        return False
    version = None
    if "pdb_meta" in present:
        version = run(db, f"SELECT value FROM {schema}.pdb_meta WHERE key = 'format'").get
    if isinstance(version, int | float) and version > FORMAT:
        raise Error(f"the catalog has format version {version}, newer than this release's {FORMAT}; upgrade pdbsqlite")
    missing = sorted(_TABLES.keys() - present)
    if missing or version not in range(1, FORMAT + 1):
        raise Error(
            f"the catalog is damaged: {f'{missing[0]} is missing' if missing else f'its format version is {version!r}'}"
        )
    return True


def create(db: apsw.Connection) -> None:
    if not exists(db):
        for name, definition in _TABLES.items():
            run(db, f"CREATE TABLE IF NOT EXISTS main.{name} {definition}")
        run(db, "INSERT INTO main.pdb_meta VALUES ('format', 1)")
        # The first maintained view replaces this, so that a database without any is spared their tables.
        run(db, "CREATE VIEW IF NOT EXISTS main.pdb_views(name, stale) AS SELECT NULL, NULL WHERE 0")


def declarations(db: apsw.Connection, schema: str = "main") -> list[Declaration]:
    if not exists(db, schema):
        return []
    found = []
    for name, kind, text in run(db, f"SELECT name, kind, definition FROM {schema}.pdb_declarations ORDER BY name"):
        try:
            found.append(Declaration(name, kind, dict(json.loads(text))))
        except (TypeError, ValueError):
            raise Error(f"the catalog is damaged: the definition of {name!r} is not a JSON object") from None
    return found


def kind_of(db: apsw.Connection, name: str) -> str | None:
    if not exists(db):
        return None
    kind: str | None = run(db, "SELECT kind FROM main.pdb_declarations WHERE name = ?", (name,)).get
    return kind


def put(db: apsw.Connection, declaration: Declaration) -> None:
    name, kind, definition = declaration
    create(db)
    before = kind_of(db, name)
    if before is not None and (before in FACTOR_KINDS) != (kind in FACTOR_KINDS):
        raise Error(f"the name {name!r} is taken by a declaration of another kind ({before}); drop that first")
    if before == "feature" and kind != "feature":
        remove(db, name)
    run(db, "INSERT OR REPLACE INTO main.pdb_declarations VALUES (?, ?, ?)", (name, kind, json.dumps(definition)))
    if kind == "number" or "pdb_log_density" in json.dumps(definition).lower():
        require_format(db, 2)


def require_format(db: apsw.Connection, version: int) -> None:
    run(db, "UPDATE main.pdb_meta SET value = ?1 WHERE key = 'format' AND value < ?1", (version,))


def remove(db: apsw.Connection, name: str) -> None:
    # Weights first: they are the user's table, where a trigger may refuse.
    run(db, "DELETE FROM main.pdb_weights WHERE feature = ?", (name,))
    run(db, "DELETE FROM main.pdb_declarations WHERE name = ?", (name,))
