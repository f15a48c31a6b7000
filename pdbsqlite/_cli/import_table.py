"""Imports a file that holds one table, and declares what its flags say."""

import argparse
from collections.abc import Callable
from dataclasses import replace

import apsw

import pdbsqlite
from pdbsqlite._api.declaring import check_rows
from pdbsqlite._catalog import store
from pdbsqlite._cli.terminal import counted
from pdbsqlite._files.arrow import read_parquet
from pdbsqlite._files.csv_file import CsvFile, default_table_name
from pdbsqlite._files.input_file import InputFile
from pdbsqlite._files.json_lines import read_json_lines
from pdbsqlite._files.tables import append_rows, create_table, stored_columns
from pdbsqlite._files.text import TextFile
from pdbsqlite._files.typed_table import TypedTable
from pdbsqlite._files.workbook import Sheet
from pdbsqlite._sql.quoting import fold, quote_name

Source = CsvFile | TypedTable
Opener = Callable[[bool], TextFile]


def import_table(db: apsw.Connection, file: InputFile, text: Opener, kind: str, arguments: argparse.Namespace) -> str:
    if file.is_piped and not arguments.table:
        raise file.error("it has no name, so give the table one with --table")
    table = arguments.table or default_table_name(file)
    stored = stored_columns(db, table) if arguments.append else {}
    source = _read(file, text, kind, arguments, stored)
    errors = dict(_error_columns(source, file, own) for own in arguments.error or ())
    probability, key = None if arguments.probability is None else source.column(arguments.probability), None
    if arguments.key is not None:
        key = ", ".join(quote_name(source.column(name).name) for name in arguments.key.split(","))
    if probability is not None:
        source.check_probabilities(probability)
    columns = {column.name: column.type for column in source.columns}
    before = {own.name: own.definition for own in store.declarations(db)}
    count = (append_rows if stored else create_table)(db, table, columns, source.rows())
    if probability is not None:
        pdbsqlite.uncertain_rows(db, table, quote_name(probability.name), key)
    for name, error in errors.items():
        value, deviation = quote_name(name), quote_name(error)
        condition = f"{value} NOT NULL AND {deviation} IS NOT 0"
        pdbsqlite.uncertain_number(db, table, name, f"normal({value}, {deviation})", condition)
    if stored:
        for own in (own for own in store.declarations(db) if before.get(own.name, own.definition) != own.definition):
            raise pdbsqlite.Error(
                f"the flags would change how {own.name} is declared; without them, it covers new rows"
            )
        check_rows(db, table)
        return f"{table}: {counted(count, 'row')} appended"
    listed = ", ".join(f"{name} {own}".rstrip() for name, own in columns.items())
    summary = f"{table}({listed}): {counted(count, 'row' if probability is None else 'uncertain row')}"
    return summary + "".join(f", {name} with the error {error}" for name, error in errors.items())


def _read(file: InputFile, text: Opener, kind: str, arguments: argparse.Namespace, stored: dict[str, str]) -> Source:
    """`stored` is the table that it will be appended to, whose text columns keep what is typed."""
    if kind in ("parquet", "jsonl"):
        return read_parquet(file) if kind == "parquet" else read_json_lines(text(True))
    names = [f"column_{place}" for place in range(1, len(stored) + 1)] if arguments.no_header else stored
    texts = {fold(name) for name, affinity in zip(names, stored.values()) if affinity == "TEXT"}
    grid = Sheet(file, arguments.sheet, arguments.decimal or ".") if kind == "xlsx" else text(False)
    source = CsvFile(grid, arguments.decimal, not arguments.no_header, lambda name: fold(name) in texts)
    if stored and arguments.no_header:
        if len(source.columns) != len(stored):
            raise file.error(f"it has {counted(len(source.columns), 'column')}, but the table has {len(stored)}")
        source.columns = [replace(column, name=name) for column, name in zip(source.columns, stored)]
    return source


def _error_columns(source: Source, file: InputFile, flag: str) -> tuple[str, str]:
    """Either name may hold an equals sign."""
    names = {column.name.lower() for column in source.columns}
    splits = [(flag[:at], flag[at + 1 :]) for at, letter in enumerate(flag) if letter == "="]
    if not splits:
        raise pdbsqlite.Error(f"--error needs two columns, as in --error reading=sigma, not {flag!r}")
    value, error = map(source.column, next((own for own in splits if own[0].strip().lower() in names), splits[0]))
    for column in (own for own in (value, error) if own.type == "TEXT"):
        raise file.error(f"--error needs numbers, and column {column.name!r} holds text")
    return value.name, error.name
