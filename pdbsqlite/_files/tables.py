"""Creates the tables that imports fill, or adds rows to them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Schema
from pdbsqlite._sql.statement import checked_text, run


def create_table(
    db: apsw.Connection,
    name: str,
    columns: Mapping[str, str],
    rows: Iterable[Sequence[Any]],
    key: Sequence[str] = (),
) -> int:
    """Create and fill a new table, or do nothing at all, and return its count of rows.

    `columns` maps names to definitions. With `key`, the table is stored in that order, WITHOUT ROWID.
    """
    _check_name(name)
    definitions = [f"{quote_name(column)} {definition}" for column, definition in columns.items()]
    if key:
        definitions.append(f"PRIMARY KEY ({', '.join(map(quote_name, key))})")
    table = f"main.{quote_name(name)}"
    with db:
        taken = "SELECT type FROM main.sqlite_schema WHERE name = ? COLLATE NOCASE AND type <> 'trigger'"
        if kind := db.execute(taken, (name,)).get:
            raise Error(f"the {kind} {name!r} already exists; drop it, append to it, or choose another name")
        db.execute(f"CREATE TABLE {table} ({', '.join(definitions)}){' WITHOUT ROWID' if key else ''}")
        before = db.total_changes()
        db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})", rows)
    return db.total_changes() - before


def _check_name(name: str) -> None:
    if not checked_text(name, "the table's name") or name.lower().startswith(("pdb_", "sqlite_")):
        raise Error(f"the table name {name!r} is reserved; choose another")


def stored_columns(db: apsw.Connection, name: str) -> dict[str, str]:
    """The affinity of each column that can be given values. It is empty if there is no such table."""
    _check_name(name)
    relation = Schema(db).find(name, "main")
    if relation is not None and relation.kind == "view":
        raise Error(f"{name!r} is a view, so rows cannot be appended to it")
    given = {own for (own,) in run(db, "SELECT name FROM pragma_table_info(?, 'main')", (name,))}
    return {
        own.name: own.type.affinity or "BLOB" for own in (relation.columns if relation else ()) if own.name in given
    }


def append_rows(db: apsw.Connection, name: str, columns: Mapping[str, str], rows: Iterable[Sequence[Any]]) -> int:
    """Add rows to a table, or do nothing at all, and return their count. Its other columns get their defaults."""
    stored, count = stored_columns(db, name), 0
    affinities = {fold(own): affinity for own, affinity in stored.items()}
    for column in (own for own in columns if fold(own) not in affinities):
        raise Error(f"the table {name!r} has no column {column!r}; its columns are {', '.join(map(repr, stored))}")
    # Dates and the like are declared with names that have NUMERIC affinity.
    numbers = [(at, own) for at, own in enumerate(columns) if affinities[fold(own)] in ("INTEGER", "REAL")]
    numbers = [(at, own) for at, own in numbers if columns[own] not in ("INTEGER", "REAL")]

    def checked() -> Iterator[Sequence[Any]]:
        nonlocal count
        for row in rows:
            count += 1
            for at, own in (pair for pair in numbers if isinstance(row[pair[0]], str | bytes)):
                raise Error(f"{name}.{own} holds numbers, but the new values are text, such as {row[at]!r:.60}")
            yield row

    names, places = ", ".join(map(quote_name, columns)), ", ".join("?" * len(columns))
    try:
        with db:  # a table's own ON CONFLICT would skip or replace rows unseen
            db.executemany(f"INSERT OR ABORT INTO main.{quote_name(name)}({names}) VALUES ({places})", checked())
    except (apsw.ConstraintError, apsw.MismatchError) as error:
        raise Error(f"new row {count} does not fit {name}: {error}") from None
    return count
