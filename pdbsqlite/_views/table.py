"""A view's own table. An index on the query's columns finds its rows, and marks the table as ours."""

import json
from itertools import count

import apsw

from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._errors import Declined, Error
from pdbsqlite._sql.quoting import fold, quote_name, unique_names
from pdbsqlite._sql.schema import Schema
from pdbsqlite._sql.statement import Statement, plain_cursor, run
from pdbsqlite._sql.values import BUILT_IN_COLLATIONS, row_order_key
from pdbsqlite._views.atoms import Estimate, Speller
from pdbsqlite._views.definition import View, ViewColumn
from pdbsqlite._views.layout import from_json

_STATISTICS = ("probability", "stderr")
_DROPPED = "pdb_dropped_"


def columns_for(schema: Schema, statement: Statement, collations: list[str]) -> list[ViewColumn]:
    """A column has an affinity only where that cannot change a value, and a collation only if every client has it."""
    affinities: list[str | None] = [None] * len(statement.columns)
    try:
        cores = resolve(statement.text, schema).cores
    except Declined:
        cores = []
    for place, output in enumerate(cores[0].outputs if len(cores) == 1 and cores[0].rows is None else []):
        source, column = output.bare.source, output.bare.column
        if source and source.relation and source.relation.kind == "table" and column:
            affinities[place] = None if column.type.affinity == "BLOB" else column.type.affinity
    return [
        ViewColumn(name, affinity, collation if collation in BUILT_IN_COLLATIONS else "binary")
        for name, affinity, collation in zip(unique_names(statement.columns, _STATISTICS), affinities, collations)
    ]


def _marked_table(db: apsw.Connection, view: View) -> str | None:
    listing = "SELECT tbl_name FROM main.sqlite_schema WHERE type = 'index' AND name = ?"
    name: str | None = run(db, listing, (f"pdb_view_{view.id}",)).get
    return name


def is_ours(db: apsw.Connection, view: View) -> bool:
    return fold(_marked_table(db, view) or "") == fold(view.name)


def fault(db: apsw.Connection, view: View) -> str | None:
    """What keeps the table from being written."""
    if not is_ours(db, view):
        return "its table, or the index on it, has been dropped or renamed"
    present = {fold(row[1]) for row in run(db, f"PRAGMA main.table_info({quote_name(view.name)})")}
    missing = [name for name in (*(column.name for column in view.columns), *_STATISTICS) if fold(name) not in present]
    return f"its table no longer has the column {missing[0]}" if missing else None


def check_name_is_free(db: apsw.Connection, name: str) -> None:
    listing = "SELECT type FROM main.sqlite_schema WHERE name = ? COLLATE NOCASE AND type <> 'trigger'"
    if kind := run(db, listing, (name,)).get:
        raise Error(f"the name {name!r} is taken by an existing {kind}, which is never overwritten")


def create(db: apsw.Connection, view: View) -> None:
    check_name_is_free(db, view.name)
    columns = [
        " ".join(filter(None, [quote_name(name), affinity, f"COLLATE {collation.upper()}" * (collation != "binary")]))
        for name, affinity, collation in view.columns
    ]
    table, names = quote_name(view.name), ", ".join(quote_name(column.name) for column in view.columns)
    run(db, f"CREATE TABLE main.{table}({', '.join(columns)}, probability REAL, stderr REAL)")
    run(db, f"CREATE INDEX main.pdb_view_{view.id} ON {table}({names})")


def write(db: apsw.Connection, view: View, wanted: dict[str, Estimate], answers: set[str] | None) -> int:
    """Makes these answers, or all, as wanted, leaving alone the rows that already are. Returns how many it wrote."""
    cursor, speller, table = plain_cursor(db), Speller(view.columns), f"main.{quote_name(view.name)}"
    names = [quote_name(column.name) for column in view.columns]
    listed, matches = ", ".join([*names, *_STATISTICS]), f"({', '.join(names)}) IS ({', '.join('?' * len(names))})"
    if answers is None:
        found = run(db, f"SELECT {listed} FROM {table}")
    else:
        rows = (wanted[own].row if own in wanted else tuple(map(from_json, json.loads(own))) for own in answers)
        found = cursor.executemany(f"SELECT {listed} FROM {table} WHERE {matches}", rows)
    missing, deleted, updated = dict(wanted), [], []
    for *values, probability, stderr in found.fetchall():
        answer = speller.answer(row := tuple(values))
        estimate = wanted.get(answer)
        if estimate is None or answer not in missing or row_order_key(estimate.row) != row_order_key(row):
            deleted.append(row)
            missing.update({} if estimate is None else {answer: estimate})  # deleting takes every copy of the row
        elif missing.pop(answer)[1:] != (probability, stderr):
            updated.append((*estimate[1:], *row))
    inserted = sorted(missing.values(), key=lambda estimate: -estimate.probability)
    cursor.executemany(f"DELETE FROM {table} WHERE {matches}", deleted)
    cursor.executemany(f"UPDATE {table} SET probability = ?, stderr = ? WHERE {matches}", updated)
    places = ", ".join("?" * (len(names) + 2))
    cursor.executemany(f"INSERT INTO {table}({listed}) VALUES ({places})", ((*own.row, *own[1:]) for own in inserted))
    return len(deleted) + len(updated) + len(inserted)


def drop(db: apsw.Connection, view: View) -> None:
    """A table that the user has renamed, or put in its place, is theirs."""
    if is_ours(db, view):
        try:
            run(db, f"DROP TABLE main.{quote_name(view.name)}")
        except apsw.LockedError:
            _set_aside(db, view.name)


def _set_aside(db: apsw.Connection, name: str) -> None:
    """No table can be dropped while a statement is reading another, but one can be emptied and renamed."""
    listing = "SELECT name FROM main.sqlite_schema WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE"
    for (trigger,) in list(run(db, listing, (name,))):
        run(db, f"DROP TRIGGER main.{quote_name(trigger)}")
    run(db, f"DELETE FROM main.{quote_name(name)}")
    taken = {fold(own) for (own,) in run(db, "SELECT name FROM main.sqlite_schema")}
    aside = next(own for k in count(1) if (own := f"{_DROPPED}{k}") not in taken)
    # The user's SQL views must not follow it. Unlike the pragma, this can be set back after an interrupt.
    was_legacy = db.config(apsw.SQLITE_DBCONFIG_LEGACY_ALTER_TABLE, -1)
    try:
        db.config(apsw.SQLITE_DBCONFIG_LEGACY_ALTER_TABLE, 1)
        run(db, f"ALTER TABLE main.{quote_name(name)} RENAME TO {aside}")
    finally:
        db.config(apsw.SQLITE_DBCONFIG_LEGACY_ALTER_TABLE, was_legacy)


def sweep(db: apsw.Connection) -> None:
    """Drops, if it can, the tables that were set aside and the marks that no view owns."""
    listing = f"""SELECT type, name FROM main.sqlite_schema WHERE (type = 'table' AND name GLOB '{_DROPPED}[0-9]*')
                  OR (type = 'index' AND name GLOB 'pdb_view_[0-9]*'
                      AND name NOT IN (SELECT 'pdb_view_' || id FROM main.pdb_view_definitions))"""
    for kind, name in list(run(db, listing)):
        try:
            run(db, f"DROP {kind} IF EXISTS main.{quote_name(name)}")
        except apsw.LockedError:
            return
