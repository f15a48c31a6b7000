"""Keeps checked facts in the catalog, and finds their rows."""

import json
from typing import Any

import apsw

from pdbsqlite._catalog import priors, store
from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import where
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Relation
from pdbsqlite._sql.statement import run
from pdbsqlite._variables.declared import Declared
from pdbsqlite._variables.observed import Observed
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows

TABLE = "pdb_observations"


def key_columns(relation: Relation) -> tuple[str, ...]:
    """A key is the value of the one column, or else a JSON array."""
    return (relation.primary_key[0].name,) if len(relation.primary_key) == 1 else relation.row_key


def as_array(parts: Any) -> str:
    try:
        return json.dumps(parts, ensure_ascii=False, separators=(",", ":"))
    except TypeError:
        raise Error("a key of several values is a JSON array, which cannot hold a blob") from None


def has_key(relation: Relation, alias: str, key: str) -> str:
    """SQL for whether a row has the key that the SQL `key` gives."""
    names = key_columns(relation)
    parts = [key] if len(names) == 1 else [f"json_extract({key}, '$[{place}]')" for place in range(len(names))]
    return " AND ".join(f"{alias}.{quote_name(name)} = {part}" for name, part in zip(names, parts))


def exists(db: apsw.Connection) -> bool:
    return bool(run(db, "SELECT 1 FROM main.sqlite_schema WHERE name = ?", (TABLE,)).get)


def has_any(db: apsw.Connection) -> bool:
    return exists(db) and bool(run(db, f"SELECT 1 FROM main.{TABLE} LIMIT 1").get)


def create(db: apsw.Connection) -> None:
    run(
        db, f"CREATE TABLE main.{TABLE}(name TEXT NOT NULL, key NOT NULL, value, PRIMARY KEY (name, key)) WITHOUT ROWID"
    )
    store.require_format(db, 2)


def put(db: apsw.Connection, name: str, relation: Relation, key: Any, value: Any) -> None:
    run(db, f"INSERT OR REPLACE INTO main.{TABLE} VALUES (?, ?, ?)", (name, key, value))
    priors.keep_rowids(db, f"observed {name}", relation)


def remove(db: apsw.Connection, name: str) -> None:
    if exists(db):
        run(db, f"DELETE FROM main.{TABLE} WHERE name = ?", (name,))
        priors.release_rowids(db, f"observed {name}")


def read(reader: Reader, rows: Rows, declared: Declared) -> Observed | None:
    """Those about these rows, if any. One whose row has gone says nothing."""
    if reader.schema.find(TABLE, "main") is None:
        return None
    bindings: dict[str, Any] = {"pdb_name": declared.name}
    if not run(reader.db, f"SELECT 1 FROM main.{TABLE} WHERE name = :pdb_name LIMIT 1", bindings).get:
        return None
    keys = [f"json_extract(o.key, '$[{side}]')" for side in (0, 1)] if declared.is_about_pairs else ["o.key"]
    joins = (
        f"CROSS JOIN {rows.table(bindings)} t{k} ON {has_key(rows.relation, f't{k}', key)}"
        for k, key in enumerate(keys)
    )
    ids = f"{rows.id_of('t0')}, {rows.id_of(f't{len(keys) - 1}')}"
    sql = f"SELECT {ids}, o.key, o.value FROM main.{TABLE} o {' '.join(joins)} WHERE o.name = :pdb_name"
    try:
        first, second, key, value = reader.read(sql, bindings, "iivv")
    except apsw.SQLError as error:
        raise Error(f"a key of {declared.name} in {TABLE} is not a JSON array: {error}") from None
    kept = where(rows.positions(first) >= 0)
    if not len(kept):
        return None
    return Observed(
        name=declared.name,
        keys=key.take(kept).tolist(),
        values=value.take(kept).tolist(),
        positions=rows.positions(first[kept]),
        partners=rows.positions(second[kept]),
    )
