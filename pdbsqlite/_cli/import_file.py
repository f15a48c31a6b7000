"""Load a CSV, TSV, CoNLL, UAI or BIF file into new tables."""

import argparse

import apsw

import pdbsqlite
from pdbsqlite._cli.database import transaction
from pdbsqlite._cli.terminal import ProgressBar, counted
from pdbsqlite._files.bif import read_bif
from pdbsqlite._files.conll import import_conll
from pdbsqlite._files.csv_file import CsvFile, default_table_name
from pdbsqlite._files.formats import FORMATS, detect_format
from pdbsqlite._files.network_tables import import_network
from pdbsqlite._files.spelled_numbers import MARKS
from pdbsqlite._files.text import TextFile
from pdbsqlite._files.uai import read_uai
from pdbsqlite._result import display
from pdbsqlite._sql.quoting import quote_name

_FORMATS_OF_FLAG = {"probability": ("csv",), "error": ("csv",), "decimal": ("csv",), "evidence": ("uai", "bif")}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("db", metavar="DB", help="the database, created if it does not exist")
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--table", metavar="T", help="the new table (default: the CSV file's name, token or variable)")
    parser.add_argument("--probability", metavar="COLUMN", help="CSV: each row exists with this probability")
    parser.add_argument("--key", metavar="COLUMNS", help="CSV: rows equal in these columns exclude each other")
    parser.add_argument(
        "--error",
        metavar="COLUMN=SD",
        action="append",
        help="CSV: the first column has a normal error, whose standard deviation is the second; may be repeated",
    )
    parser.add_argument("--evidence", metavar="FILE", help="UAI and BIF: the observed variables")
    parser.add_argument("--format", choices=FORMATS, help="when the file's name and content do not show it")
    add_reading_flags(parser)


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """The flags that the readers' messages ask for when a file is ambiguous."""
    parser.add_argument("--encoding", metavar="NAME", help="for a file that is not Unicode, such as cp1252")
    parser.add_argument("--decimal", choices=MARKS, metavar="MARK", help="CSV: the decimal mark, . or ,")


def run(arguments: argparse.Namespace) -> None:
    if arguments.key is not None and arguments.probability is None:
        raise pdbsqlite.Error("--key needs --probability")
    with ProgressBar("reading") as bar:
        file = TextFile(arguments.file, arguments.encoding, bar.show)
        kind = arguments.format or detect_format(file)
        for flag, formats in _FORMATS_OF_FLAG.items():
            if getattr(arguments, flag) is not None and kind not in formats:
                raise file.error(f"--{flag} is for {' and '.join(formats)} files, and this is read as {kind}")
        with transaction(arguments.db) as db:
            if kind == "csv":
                summary = _import_csv(db, file, arguments)
            elif kind == "conll":
                summary = _import_conll(db, file, arguments.table or "token")
            else:
                summary = _import_network(db, file, kind, arguments)
    print(display(summary))


def _import_csv(db: apsw.Connection, file: TextFile, arguments: argparse.Namespace) -> str:
    table = arguments.table or default_table_name(file)
    source = CsvFile(file, arguments.decimal)
    columns = ", ".join(f"{column.name} {column.type}" for column in source.columns)
    errors = dict(_error_columns(source, file, own) for own in arguments.error or ())
    probability, key = arguments.probability and source.column(arguments.probability), None
    if arguments.key is not None:
        key = ", ".join(quote_name(source.column(name).name) for name in arguments.key.split(","))
    if probability:
        source.check_probabilities(probability)
    count = source.load(db, table)
    if probability:
        pdbsqlite.uncertain_rows(db, table, quote_name(probability.name), key)
    for name, error in errors.items():
        value, deviation = quote_name(name), quote_name(error)
        pdbsqlite.uncertain_number(
            db, table, name, f"normal({value}, {deviation})", f"{value} NOT NULL AND {deviation} IS NOT 0"
        )
    summary = f"{table}({columns}): {counted(count, 'uncertain row' if probability else 'row')}"
    return summary + "".join(f", {name} with the error {error}" for name, error in errors.items())


def _error_columns(source: CsvFile, file: TextFile, flag: str) -> tuple[str, str]:
    """Either name may hold an equals sign."""
    names = {column.name.lower() for column in source.columns}
    splits = [(flag[:at], flag[at + 1 :]) for at, letter in enumerate(flag) if letter == "="]
    if not splits:
        raise pdbsqlite.Error(f"--error needs two columns, as in --error reading=sigma, not {flag!r}")
    value, error = map(source.column, next((own for own in splits if own[0].strip().lower() in names), splits[0]))
    for column in (own for own in (value, error) if own.type == "TEXT"):
        raise file.error(f"--error needs numbers, and column {column.name!r} holds text")
    return value.name, error.name


def _import_conll(db: apsw.Connection, file: TextFile, table: str) -> str:
    tokens = import_conll(db, file, table)
    counts = f"SELECT max(sent_id), max(doc_id), count(truth) FROM {quote_name(table)}"
    sentences, documents, labelled = db.execute(counts).get
    return (
        f"{table}: {counted(tokens, 'token')} ({labelled:,} labelled), "
        f"{counted(sentences, 'sentence')}, {counted(documents, 'document')}"
    )


def _import_network(db: apsw.Connection, file: TextFile, kind: str, arguments: argparse.Namespace) -> str:
    table = arguments.table or "variable"
    evidence = None if arguments.evidence is None else TextFile(arguments.evidence, arguments.encoding)
    network = (read_uai if kind == "uai" else read_bif)(file, evidence)
    import_network(db, network, table)
    return (
        f"{table}: {counted(len(network.states), 'variable')} ({len(network.evidence):,} observed), "
        f"{counted(len(network.factors), 'factor')}"
    )
