"""Logs of writes, kept by plain triggers and shared between views.

A log with a key notes which values of that column the written rows had; one without notes only that there was a write.
Its entries are open until a refresh stamps them with the clock, and go when every view that reads it has seen them.
"""

from typing import Any

import apsw

from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.statement import run

MOST_PARTS = 50_000  # a log that would hold more only says that anything may have changed
_EVENTS = {"insert": ["NEW"], "update": ["OLD", "NEW"], "delete": ["OLD"]}


def _triggers(log: int, table: str, key: str | None) -> dict[str, str]:
    """Each trigger's text after CREATE TRIGGER. They name nothing of the user's but the table and its key."""
    found = {}
    writes = f"(SELECT writes FROM pdb_logs WHERE id = {log})"
    for event, rows in _EVENTS.items():
        if key is None:
            condition, body = f"{writes} = 0", f"UPDATE pdb_logs SET writes = 1 WHERE id = {log};"
        else:
            # The plus takes away the column's affinity, which would keep the index from being used.
            values = [f"+{row}.{quote_name(key)}" for row in rows]
            are_new = [
                f"NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = {log} AND part IS {value} AND stamp IS NULL)"
                for value in values
            ]
            condition = f"({' OR '.join(are_new)}) AND {writes} < {MOST_PARTS}"
            body = "".join(
                f"INSERT INTO pdb_delta SELECT {log}, {value}, NULL{f' WHERE {is_new}' * (len(rows) > 1)}; "
                for value, is_new in zip(values, are_new)
            )
            body += f"UPDATE pdb_logs SET writes = writes + 1 WHERE id = {log};"
        name = f"pdb_log_{log}_{event}"
        found[name] = f"{name} AFTER {event.upper()} ON {quote_name(table)} WHEN {condition} BEGIN {body} END"
    return found


def is_watching(db: apsw.Connection, log: int, table: str, key: str | None) -> bool:
    """Whether the triggers are as they were made. Renaming the table or its key rewrites them."""
    listing = "SELECT name, sql FROM main.sqlite_schema WHERE type = 'trigger' AND name GLOB ?"
    wanted = {name: f"CREATE TRIGGER {text}" for name, text in _triggers(log, table, key).items()}
    return dict(run(db, listing, (f"pdb_log_{log}_*",))) == wanted


def watch(db: apsw.Connection, table: str, key: str | None, now: int) -> int:
    """Finds or starts the log, and stamps its open entries. Returns its id."""
    log: int | None = run(db, "SELECT id FROM main.pdb_logs WHERE source = ? AND key IS ?", (table, key)).get
    if log is None:
        run(db, "INSERT INTO main.pdb_logs VALUES (NULL, ?, ?, 0, 0, 0)", (table, key))
        log = db.last_insert_rowid()
    writes = run(db, "SELECT writes FROM main.pdb_logs WHERE id = ?", (log,)).get
    if not is_watching(db, log, table, key):
        _drop_triggers(db, log)
        for text in _triggers(log, table, key).values():
            run(db, f"CREATE TRIGGER main.{text}")
        writes = MOST_PARTS  # whatever was written without them
    if writes:
        _stamp(db, log, now, is_complete=key is not None and writes < MOST_PARTS)
    return log


def _stamp(db: apsw.Connection, log: int, now: int, is_complete: bool) -> None:
    superseded = """DELETE FROM main.pdb_delta AS d WHERE log = :log AND stamp IS NOT NULL AND EXISTS (
                    SELECT 1 FROM main.pdb_delta WHERE log = :log AND part IS d.part AND stamp IS NULL)"""
    bindings = {"log": log, "now": now}
    run(db, superseded, bindings)
    run(db, "UPDATE main.pdb_delta SET stamp = :now WHERE log = :log AND stamp IS NULL", bindings)
    run(db, "UPDATE main.pdb_logs SET writes = 0, changed = :now WHERE id = :log", bindings)
    if not is_complete or run(db, "SELECT count(*) FROM main.pdb_delta WHERE log = ?", (log,)).get > MOST_PARTS:
        _forget(db, log, now)


def _forget(db: apsw.Connection, log: int, until: int) -> None:
    run(db, "DELETE FROM main.pdb_delta WHERE log = ? AND stamp <= ?", (log, until))
    run(db, "UPDATE main.pdb_logs SET complete_after = ?2 WHERE id = ?1 AND complete_after < ?2", (log, until))


def changed_parts(db: apsw.Connection, log: int, seen: int) -> set[Any] | None:
    """The key's values that have been written since `seen`. None if any may have been."""
    state = "SELECT key, writes, changed, complete_after FROM main.pdb_logs WHERE id = ?"
    key, writes, changed, complete_after = run(db, state, (log,)).get
    if not writes and changed <= seen:
        return set()
    if key is None or writes >= MOST_PARTS or complete_after > seen:
        return None
    listing = "SELECT part FROM main.pdb_delta WHERE log = ? AND (stamp IS NULL OR stamp > ?)"
    return {part for (part,) in run(db, listing, (log, seen))}


def prune(db: apsw.Connection) -> None:
    """Drops the entries that every view has seen, and the logs that no view reads."""
    listing = """SELECT l.id, min(v.seen) FROM main.pdb_logs l LEFT JOIN main.pdb_view_sources s ON s.log = l.id
                 LEFT JOIN main.pdb_view_definitions v ON v.id = s.view GROUP BY l.id"""
    for log, seen in list(run(db, listing)):
        if seen is not None:
            _forget(db, log, seen)
        else:
            _drop_triggers(db, log)
            run(db, "DELETE FROM main.pdb_delta WHERE log = ?", (log,))
            run(db, "DELETE FROM main.pdb_logs WHERE id = ?", (log,))


def _drop_triggers(db: apsw.Connection, log: int) -> None:
    for event in _EVENTS:
        run(db, f"DROP TRIGGER IF EXISTS main.pdb_log_{log}_{event}")
