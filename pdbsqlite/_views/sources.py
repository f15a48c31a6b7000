"""What a view reads, and which of it has changed since the view was written."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import apsw
import numpy as np

from pdbsqlite._catalog import observations
from pdbsqlite._graph.ragged import Array
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import ROWID_NAMES, Reach, Relation, Schema
from pdbsqlite._sql.statement import Statement, plain_cursor, run
from pdbsqlite._sql.value_tables import as_table
from pdbsqlite._views import layout, logs
from pdbsqlite._views.definition import View
from pdbsqlite._views.layout import part_key, part_value
from pdbsqlite._views.partition import Partition

_CATALOG = ("pdb_declarations", "pdb_weights")


class Source(NamedTuple):
    name: str
    sql: str | None  # None for the catalog's tables
    is_table: bool
    key: str | None  # the column that holds the partition


# Marks a view whose atoms add up. The first release finds no such table, and so recomputes the view its own way.
TOTAL = Source("pdb_total", None, False, None)
_OBSERVED = Source(observations.TABLE, None, True, "key")  # its log holds rows' keys, not partitions


@dataclass
class Sizes:
    """How many rows each partition of a table has. REPLACE deletes rows without firing triggers, but not unnoticed."""

    total: int
    parts: dict[Any, int]  # by `part_key`; all of them, or those that have changed


@dataclass
class Changes:
    reason: str | None = None  # why everything must be grounded again
    is_drastic: bool = False  # whether, besides, nothing stored can be trusted
    parts: set[Any] = field(default_factory=set)  # or else, the partitions that must be, by `part_key`
    sizes: dict[str, Sizes] = field(default_factory=dict)
    ids: Array = field(default_factory=lambda: np.empty(0, np.int64))  # of the uncertain rows in `parts`, sorted

    def distrust(self, reason: str) -> None:
        self.reason, self.is_drastic = self.reason or reason, True


def opened_tables(db: apsw.Connection, statements: list[Statement]) -> set[tuple[str, str]]:
    """The schema and folded name of each ordinary table that SQLite would open, itself or through an index."""
    roots = {
        (schema, page)
        for statement in statements
        for _, opcode, _, page, schema, *_ in run(db, f"EXPLAIN {statement.text}", statement.bindings)
        if opcode in ("OpenRead", "ReopenIdx")
    }
    return {
        (name, fold(table))
        for schema, name, _ in list(run(db, "PRAGMA database_list"))
        for table, page in run(db, f"SELECT tbl_name, rootpage FROM {quote_name(name)}.sqlite_schema")
        if (schema, page) in roots
    }


def sources_of(db: apsw.Connection, reach: Reach, keys: dict[str, str]) -> list[Source]:
    own = [
        Source(relation.name, relation.sql, relation.kind == "table", keys.get(relation.name))
        for relation in reach.relations
        if _is_trackable(relation) and relation.name not in _CATALOG
    ]
    return sorted(
        [*own, *[_OBSERVED] * observations.exists(db), *(Source(name, None, True, None) for name in _CATALOG)]
    )


def follow_observations(db: apsw.Connection) -> None:
    """When their table is new and empty, so that the first one too touches only its own partition."""
    if layout.exists(db) and run(db, "SELECT 1 FROM main.pdb_view_definitions LIMIT 1").get:
        log = logs.watch(db, _OBSERVED.name, _OBSERVED.key, 0)
        adding = (
            "INSERT OR IGNORE INTO main.pdb_view_sources SELECT id, ?, NULL, ?, NULL FROM main.pdb_view_definitions"
        )
        run(db, adding, (_OBSERVED.name, log))


def _observed_parts(schema: Schema, view: View, keys: set[Any]) -> set[Any] | None:
    """The partitions of the rows with these keys. No factor ties another table to one that has partitions."""
    if not view.partitioned_by:
        return None
    relation, column = _table(schema, view.partitioned_by[0]), quote_name(view.partitioned_by[1])
    listing = f"SELECT t.{column} FROM {relation.qualified} t WHERE {observations.has_key(relation, 't', '?1')}"
    return {part for (part,) in plain_cursor(schema.db).executemany(listing, zip(keys))}


def _is_trackable(relation: Relation) -> bool:
    is_internal = fold(relation.name).startswith(("pdb_", "sqlite_")) and relation.name not in (*_CATALOG, "pdb_priors")
    return relation.schema == "main" and relation.kind in ("table", "view") and not is_internal


def untracked(snapshot: Snapshot, reach: Reach) -> str | None:
    """Why the answer could change without any trigger firing."""
    for relation in reach.relations:
        if not _is_trackable(relation) and not (relation.kind == "function" and relation.name.startswith("json")):
            return f"it reads {relation.qualified}, which triggers cannot watch"
    return None if snapshot.repeats(reach) else "it calls a function that is not deterministic, or may read the clock"


def uses_rowids(snapshot: Snapshot, reach: Reach) -> bool:
    """Whether the answer may change when VACUUM renumbers rows."""
    loose = [table for table in reach.relations if table.kind == "table" and table.has_rowid and not table.rowid_alias]
    domains = (
        declared.domain_select
        for relation, table in snapshot.model.tables.items()
        if relation in loose
        for declared in table.columns.values()
    )
    by_row = any(domain is not None and len(domain.columns) > 1 for domain in domains)
    return bool(loose) and (by_row or bool(snapshot.model.space_name) or not reach.names.isdisjoint(ROWID_NAMES))


def stored_sources(db: apsw.Connection, view: View) -> dict[Source, tuple[int | None, int | None]]:
    """Each with its log, and its number of rows if it has a key."""
    listing = """SELECT s.name, s.sql, l.key, l.id, s.rows FROM main.pdb_view_sources s
                 LEFT JOIN main.pdb_logs l ON l.id = s.log WHERE s.view = ? ORDER BY s.name"""
    return {
        Source(name, sql, log is not None, key): (log, rows)
        for name, sql, key, log, rows in run(db, listing, (view.id,))
    }


def stored_partition(schema: Schema, view: View) -> Partition | None:
    """The schema must be as it was."""
    if not view.partitioned_by:
        return None
    stored = stored_sources(schema.db, view).keys() - {_OBSERVED}
    keys = {_table(schema, source.name): source.key for source in sorted(stored) if source.key}
    return Partition(_table(schema, view.partitioned_by[0]), keys)


def _table(schema: Schema, name: str) -> Relation:
    relation = schema.find(name, "main")
    assert relation is not None
    return relation


def changes_since(schema: Schema, view: View, reach: Reach) -> Changes:
    db = schema.db
    stored = stored_sources(db, view)
    stored.pop(TOTAL, None)
    current = sources_of(db, reach, {source.name: source.key for source in stored if source.key})
    for source in sorted({*current} ^ {*stored}, key=lambda source: source.name):
        return Changes(f"the definition of {source.name} changed", is_drastic=True)
    if view.uses_rowids and not run(db, "SELECT 1 FROM main.pdb_view_rowids WHERE rowid = -?", (view.id,)).get:
        return Changes("rowids may have been renumbered")
    changes, written = Changes(), []
    for source, (log, rows) in stored.items():
        if log is None:
            continue
        if not logs.is_watching(db, log, source.name, source.key):
            return Changes(f"the triggers on {source.name} were lost")
        parts = logs.changed_parts(db, log, view.seen)
        if source == _OBSERVED and parts:
            parts = _observed_parts(schema, view, parts)
        if parts is None:
            return Changes(f"{source.name} changed" + " beyond what its log holds" * (rows is not None))
        changes.parts.update(map(part_key, parts))
        written += [(source.name, rows or 0)] * bool(parts and source != _OBSERVED)
    partition = stored_partition(schema, view) if changes.parts else None
    if partition is not None:
        _look_at_parts(db, partition, changes)
        for name, rows in written:
            if not _adds_up(db, view, name, rows, changes.sizes[name]):
                relation = _table(schema, name)
                now = _all_sizes(db, relation, partition.keys[relation]).parts
                listing = "SELECT part, rows FROM main.pdb_view_sizes WHERE view = ? AND source = ?"
                changes.parts.update(part for part, size in run(db, listing, (view.id, name)) if now.get(part) != size)
                _look_at_parts(db, partition, changes)
    return changes


def _look_at_parts(db: apsw.Connection, partition: Partition, changes: Changes) -> None:
    values = list(map(part_value, changes.parts))
    for relation, name in partition.keys.items():
        column, key = relation.column(name), quote_name(name)
        assert column is not None
        rowid = quote_name(relation.row_key[0]) if relation is partition.relation else "0"
        select = f"SELECT {rowid}, {key} FROM {relation.qualified} WHERE {key}"
        with as_table(db, [column.type], [values]) as table:
            rows = run(db, f"{select} IN (SELECT c0 FROM {table})").fetchall()
        rows += run(db, f"{select} IS NULL").fetchall() if None in values else []
        sizes = dict.fromkeys(changes.parts, 0) | Counter(part_key(value) for _, value in rows)
        changes.sizes[relation.name] = Sizes(run(db, f"SELECT count(*) FROM {relation.qualified}").get, sizes)
        if relation is partition.relation:
            changes.ids = np.sort(np.array([rowid for rowid, _ in rows], np.int64))


def _adds_up(db: apsw.Connection, view: View, source: str, rows: int, now: Sizes) -> bool:
    """Whether the partitions that were not logged have as many rows as they had."""
    listing = "SELECT rows FROM main.pdb_view_sizes WHERE view = ? AND source = ? AND part = ?"
    before = plain_cursor(db).executemany(listing, ((view.id, source, part) for part in now.parts))
    return bool(rows - sum(size for (size,) in before) == now.total - sum(now.parts.values()))


def _all_sizes(db: apsw.Connection, relation: Relation, key: str) -> Sizes:
    listing = f"SELECT {quote_name(key)}, count(*) FROM {relation.qualified} GROUP BY 1"
    parts = {part_key(value): size for value, size in run(db, listing)}
    return Sizes(sum(parts.values()), parts)


def all_sizes(db: apsw.Connection, partition: Partition | None) -> dict[str, Sizes]:
    return {table.name: _all_sizes(db, table, key) for table, key in (partition.keys if partition else {}).items()}


def record(
    db: apsw.Connection, view: int, sources: list[Source], sizes: dict[str, Sizes], is_whole: bool, now: int
) -> None:
    """Notes the sources as they were read, and sees that their logs are kept."""
    run(db, "DELETE FROM main.pdb_view_sources WHERE view = ?", (view,))
    for name, sql, is_table, key in sources:
        log, rows = logs.watch(db, name, key, now) if is_table else None, sizes[name].total if name in sizes else None
        run(db, "INSERT INTO main.pdb_view_sources VALUES (?, ?, ?, ?, ?)", (view, name, sql, log, rows))
    if is_whole:
        run(db, "DELETE FROM main.pdb_view_sizes WHERE view = ?", (view,))
    cursor = plain_cursor(db)
    for name, own in sizes.items():
        emptied = ((view, name, part) for part, size in own.parts.items() if not size)
        cursor.executemany("DELETE FROM main.pdb_view_sizes WHERE view = ? AND source = ? AND part = ?", emptied)
        filled = ((view, name, part, size) for part, size in own.parts.items() if size)
        cursor.executemany("INSERT OR REPLACE INTO main.pdb_view_sizes VALUES (?, ?, ?, ?)", filled)
