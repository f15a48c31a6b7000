"""Load a CSV, TSV, xlsx, Parquet, JSON Lines, CoNLL, UAI or BIF file into tables."""

import argparse

import apsw

import pdbsqlite
from pdbsqlite._api.declaring import check_rows
from pdbsqlite._cli.database import transaction
from pdbsqlite._cli.import_table import import_table
from pdbsqlite._cli.terminal import ProgressBar, counted
from pdbsqlite._files.bif import read_bif
from pdbsqlite._files.conll import import_conll
from pdbsqlite._files.formats import FORMATS, TABLES, binary_format, detect_format
from pdbsqlite._files.input_file import InputFile
from pdbsqlite._files.network_tables import import_network
from pdbsqlite._files.spelled_numbers import MARKS
from pdbsqlite._files.text import TextFile
from pdbsqlite._files.uai import read_uai
from pdbsqlite._result import display
from pdbsqlite._sql.quoting import quote_name

_FORMATS_OF_FLAG = {
    "probability": TABLES,
    "error": TABLES,
    "append": (*TABLES, "conll"),
    "decimal": ("csv", "xlsx"),
    "no_header": ("csv", "xlsx"),
    "sheet": ("xlsx",),
    "evidence": ("uai", "bif"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("db", metavar="DB", help="the database, created if it does not exist")
    parser.add_argument("file", metavar="FILE", help="which may be compressed; - is standard input")
    parser.add_argument("--table", metavar="T", help="the table (default: the file's name, token or variable)")
    parser.add_argument("--append", action="store_const", const=True, help="add the rows to the table if it exists")
    parser.add_argument("--no-header", action="store_const", const=True, help="the first line is a row like the rest")
    parser.add_argument("--sheet", metavar="NAME", help="xlsx: the sheet (default: the first)")
    parser.add_argument("--probability", metavar="COLUMN", help="each row exists with this probability")
    parser.add_argument("--key", metavar="COLUMNS", help="rows equal in these columns exclude each other")
    parser.add_argument(
        "--error",
        metavar="COLUMN=SD",
        action="append",
        help="the first column has a normal error, whose standard deviation is the second; may be repeated",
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
        source = InputFile(arguments.file)

        def text(may_be_json: bool = False) -> TextFile:
            return TextFile(source, arguments.encoding, bar.show, may_be_json)

        kind = arguments.format or binary_format(source) or detect_format(text(may_be_json=True))
        for flag, formats in _FORMATS_OF_FLAG.items():
            if getattr(arguments, flag) is not None and kind not in formats:
                kinds = " and ".join(filter(None, (", ".join(formats[:-1]), formats[-1])))
                raise source.error(f"--{flag.replace('_', '-')} is for {kinds} files, and this is read as {kind}")
        with transaction(arguments.db) as db:
            if kind in TABLES:
                summary = import_table(db, source, text, kind, arguments)
            elif kind == "conll":
                summary = _import_conll(db, text(), arguments.table or "token", bool(arguments.append))
            else:
                summary = _import_network(db, text(), kind, arguments)
    print(display(summary))


def _import_conll(db: apsw.Connection, file: TextFile, table: str, append: bool) -> str:
    import_conll(db, file, table, append)
    check_rows(db, table)
    counts = f"SELECT count(*), max(sent_id), max(doc_id), count(truth) FROM {quote_name(table)}"
    tokens, sentences, documents, labelled = db.execute(counts).get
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
