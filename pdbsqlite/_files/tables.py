"""Creates the tables that imports fill."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._sql.quoting import quote_name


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
    if not name or name.lower().startswith(("pdb_", "sqlite_")):
        raise Error(f"the table name {name!r} is reserved; choose another with --table")
    definitions = [f"{quote_name(column)} {definition}" for column, definition in columns.items()]
    if key:
        definitions.append(f"PRIMARY KEY ({', '.join(map(quote_name, key))})")
    table = f"main.{quote_name(name)}"
    with db:
        taken = "SELECT type FROM main.sqlite_schema WHERE name = ? COLLATE NOCASE AND type <> 'trigger'"
        if kind := db.execute(taken, (name,)).get:
            raise Error(f"the {kind} {name!r} already exists; drop it, or choose another name with --table")
        db.execute(f"CREATE TABLE {table} ({', '.join(definitions)}){' WITHOUT ROWID' if key else ''}")
        before = db.total_changes()
        db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})", rows)
    return db.total_changes() - before
