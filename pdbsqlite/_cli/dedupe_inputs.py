"""Reads the dedupe command's files: records into a table, and pairs as they are."""

import argparse
import math
import re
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
_CODE = re.compile(r"[+0][0-9]+|[0-9]{16,}")  # which SQLite would spell otherwise as a number
Shower = Callable[[float], None]


def load_records(db: apsw.Connection, arguments: argparse.Namespace, show: Shower) -> tuple[Records, str]:
    """Also the name of their entity's column."""
    paths = list(map(Path, arguments.file))
    with warnings.catch_warnings():
        if arguments.db is None:  # values are compared as text, so their types matter only to SQL
            warnings.filterwarnings("ignore", ".*(so the column is stored as text|is kept as typed)")
        files = [CsvFile(TextFile(path, arguments.encoding, show), arguments.decimal) for path in paths]
    key, entity, *names = _make_room(db, files, arguments.db)
    before = db.execute(f"SELECT coalesce(max({quote_name(key)}), 0) FROM {TABLE}").get
    stems = [path.stem for path in paths]
    for path, file in zip(paths, files):
        listed, source = [column.name for column in file.columns], []
        if SOURCE in map(fold, names) and SOURCE not in map(fold, listed):
            listed, source = [*listed, SOURCE], [path.stem if stems.count(path.stem) == 1 else str(path)]
        sql = f"INSERT INTO {TABLE}({', '.join(map(quote_name, listed))}) VALUES ({', '.join('?' * len(listed))})"
        db.executemany(sql, ((*row, *source) for row in file.rows()))
    if before:
        _merge_repeats(db, quote_name(key), before, arguments, list(map(fold, names)))
    try:
        return Records(db, TABLE, arguments.id, [key, entity]), entity
    except Error as error:
        raise Error(f"{', '.join(arguments.file)}: {error}") from None


def _stored_types(db: apsw.Connection) -> dict[str, str]:
    return dict(db.execute("SELECT name, type FROM pragma_table_info(?, 'main')", (TABLE,)))


def _make_room(db: apsw.Connection, files: list[CsvFile], place: str | None) -> list[str]:
    """Gives the table all the files' columns. Returns its own, of which the first two are the key and the entity."""
    stored = _stored_types(db)
    if stored and f"{TABLE} pairs" not in declared(db):
        raise Error(f"{place} already has a table {TABLE} that dedupe did not make")
    columns: dict[str, tuple[str, set[str]]] = {SOURCE: (SOURCE, {"TEXT"})} if len(files) > 1 else {}
    for column in (column for file in files for column in file.columns):
        columns.setdefault(fold(column.name), (column.name, set()))[1].add(column.type)
    types = {fold(name): kind for name, kind in stored.items()}
    new = [f"{quote_name(name)} {_widest(kinds)}" for own, (name, kinds) in columns.items() if own not in types]
    if not stored:
        key, entity = map(quote_name, unique_names(["record_number", "entity"], columns))
        db.execute(f"CREATE TABLE {TABLE}({key} INTEGER PRIMARY KEY, {entity} INTEGER, {', '.join(new)})")
        return list(_stored_types(db))
    for name in (name for name in list(stored)[:2] if fold(name) in columns):
        raise Error(f"the column {name!r} has the name of one that dedupe keeps in {place}; rename it")
    if SOURCE in columns and SOURCE not in types:
        raise Error(f"the records in {place} have no source, so others cannot be linked to them; use a new database")
    for file in files:
        for at, column in enumerate(file.columns):
            is_narrowed = column.type == "TEXT" != types.get(fold(column.name), "TEXT")
            if is_narrowed and any(_CODE.fullmatch(str(row[at])) for row in file.rows()):
                raise Error(
                    f"column {column.name!r} holds codes that {place} would store as numbers; use a new database"
                )
    for definition in new:
        db.execute(f"ALTER TABLE {TABLE} ADD COLUMN {definition}")
    return list(_stored_types(db))


def _widest(types: set[str]) -> str:
    return next(own for own in ("TEXT", "REAL", "INTEGER") if own in types)


def _merge_repeats(db: apsw.Connection, key: str, before: int, arguments: argparse.Namespace, names: list[str]) -> None:
    """A stored record may come again, with its gaps filled or another label. It keeps its number."""
    id_name = arguments.id or id_among(names)
    if id_name is None or fold(id_name) not in names:
        raise Error(f"records need a column of ids to be added to {arguments.db}; name it with --id")
    naming = ", ".join(map(quote_name, [id_name, *[SOURCE] * (SOURCE in names)]))
    repeated = f"SELECT min({key}), max({key}) FROM {TABLE} GROUP BY {naming} HAVING count(*) = 2 AND min({key}) <= ?"
    moves, kept = (
        db.execute(repeated, (before,)).fetchall(),
        [own for own in names if own != fold(arguments.truth or "")],
    )
    differs = " OR ".join(f"a.{own} NOT NULL AND a.{own} IS NOT b.{own}" for own in map(quote_name, kept)) or "0"
    changed = (
        f"SELECT a.{quote_name(id_name)} FROM {TABLE} a, {TABLE} b WHERE a.{key} = ? AND b.{key} = ? AND ({differs})"
    )
    for (name,) in db.executemany(changed, moves).fetchall()[:1]:
        raise Error(
            f"{arguments.db} has another record with the {id_name} {name!r}; give it a new id, or UPDATE that one"
        )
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
