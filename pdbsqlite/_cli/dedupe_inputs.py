"""Reads the dedupe command's files: records into a table, and pairs as they are."""

import argparse
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._files.csv_file import CsvFile
from pdbsqlite._files.picked_columns import columns_of
from pdbsqlite._files.spelled_numbers import parse_number
from pdbsqlite._files.text import TextFile
from pdbsqlite._recipes.dedupe.model import declared
from pdbsqlite._recipes.dedupe.records import SOURCE, PairReader, Records, id_among
from pdbsqlite._sql.quoting import fold, quote_name, unique_names

TABLE = "record"
Shower = Callable[[float], None]


def load_records(db: apsw.Connection, arguments: argparse.Namespace, show: Shower) -> tuple[Records, str]:
    """Also the name of their entity's column. A record replaces a stored one of the same source and id."""
    paths = list(map(Path, arguments.file))
    with warnings.catch_warnings():
        if arguments.db is None:  # values are compared as text, so their types matter only to SQL
            warnings.filterwarnings("ignore", ".*(so the column is stored as text|is kept as typed)")
        files = [CsvFile(TextFile(path, arguments.encoding, show), arguments.decimal) for path in paths]
    stored = [name for (name,) in db.execute("SELECT name FROM pragma_table_info(?, 'main')", (TABLE,))]
    if stored and f"{TABLE} pairs" not in declared(db):
        raise Error(f"{arguments.db} already has a table {TABLE} that dedupe did not make")
    columns: dict[str, tuple[str, set[str]]] = {}
    if len(files) > 1:
        columns[SOURCE] = SOURCE, {"TEXT"}
    for column in (column for file in files for column in file.columns):
        columns.setdefault(fold(column.name), (column.name, set()))[1].add(column.type)
    key, entity = stored[:2] or unique_names(["record_number", "entity"], columns)
    new = [
        f"{quote_name(name)} {_widest(types)}" for own, (name, types) in columns.items() if own not in map(fold, stored)
    ]
    for name in (name for name in (key, entity) if fold(name) in columns):
        raise Error(f"the column {name!r} has the name of one that dedupe keeps in {arguments.db}; rename it")
    if not stored:
        own = f"{quote_name(key)} INTEGER PRIMARY KEY, {quote_name(entity)} INTEGER"
        db.execute(f"CREATE TABLE {TABLE}({own}, {', '.join(new)})")
    for definition in new if stored else ():
        db.execute(f"ALTER TABLE {TABLE} ADD COLUMN {definition}")
    is_linked = SOURCE in columns or SOURCE in map(fold, stored)
    before = db.execute(f"SELECT coalesce(max({quote_name(key)}), 0) FROM {TABLE}").get
    stems = [path.stem for path in paths]
    for path, file in zip(paths, files):
        names = [column.name for column in file.columns]
        source = [path.stem if stems.count(path.stem) == 1 else str(path)] * (
            is_linked and SOURCE not in map(fold, names)
        )
        listed = [*map(quote_name, names), *[SOURCE] * len(source)]
        sql = f"INSERT INTO {TABLE}({', '.join(listed)}) VALUES ({', '.join('?' * len(listed))})"
        db.executemany(sql, ((*row, *source) for row in file.rows()))
    if before:
        _replace_stored(db, quote_name(key), before, arguments, list(dict.fromkeys([*map(fold, stored[2:]), *columns])))
    try:
        return Records(db, TABLE, arguments.id, [key, entity]), entity
    except Error as error:
        raise Error(f"{', '.join(arguments.file)}: {error}") from None


def _widest(types: set[str]) -> str:
    return next(own for own in ("TEXT", "REAL", "INTEGER") if own in types)


def _replace_stored(
    db: apsw.Connection, key: str, before: int, arguments: argparse.Namespace, names: list[str]
) -> None:
    """The new row takes the old one's number, so that decided pairs still refer to it."""
    id_name = arguments.id or id_among(names)
    if id_name is None or fold(id_name) not in names:
        raise Error(f"records need a column of ids to be added to {arguments.db}; name it with --id")
    name = ", ".join(map(quote_name, [id_name, *[SOURCE] * (SOURCE in names)]))
    repeated = f"SELECT min({key}), max({key}) FROM {TABLE} GROUP BY {name} HAVING count(*) = 2 AND min({key}) <= ?"
    moves = db.execute(repeated, (before,)).fetchall()
    db.executemany(f"UPDATE OR REPLACE {TABLE} SET {key} = ? WHERE {key} = ?", moves)


def pair_reader(name: str | None, records: Records, arguments: argparse.Namespace, show: Shower) -> PairReader | None:
    def to_number(value: Any) -> float:
        try:
            if arguments.decimal != "," or not isinstance(value, str) or "inf" in value.lower():
                return float(value)
        except ValueError:
            pass
        found = (parse_number(value, mark) for mark in arguments.decimal or ".,")
        return next((float(number) for number in found if number is not None), math.nan)

    if name is None:
        return None
    names, pick = columns_of(Path(name), arguments.encoding, show)
    return PairReader(records, names, pick, lambda message: Error(f"{name}: {message}"), to_number)
