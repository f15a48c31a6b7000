"""Importing today's files, whole or not at all."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import re
import sys
import unicodedata
from contextlib import closing
from pathlib import Path

import apsw
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from pdbsqlite._cli.main import main

NAMES = ["code", "name", "amount", "p", "day"]
DAY = datetime.date(2024, 2, 1)
ROWS = [("00501", "Zoë", 1.234, 0.5, "2024-02-01"), ("00012", None, -3.0, 1.0, None)]
TYPED = [("00501", unicodedata.normalize("NFD", "Zoë"), 1.234, 0.5, DAY), ("00012", None, -3, 1, None)]
CSV = "code,name,amount,p,day\n00501,Zoë,1.234,0.5,2024-02-01\n00012,,-3,1,\n".encode()


def workbook(rows, **others):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for title, more in others.items():
        book.create_sheet(title).append(more[0])
        book[title].append(more[1])
    return book


def saved(save):
    save(stream := io.BytesIO())
    return stream.getvalue()


def formatted():
    book = workbook([NAMES, *((int(code), *rest) for code, *rest in TYPED), [None] * 7])
    for cell in book.active["A"]:
        cell.number_format = "00000"
    return saved(book.save)


def lines(rows):
    objects = ({name: value for name, value in zip(NAMES, row) if value is not None} for row in rows)
    return "".join(json.dumps(own, default=str) + "\r\n" for own in objects).encode()


CONTENTS = {
    "t.csv.gz": lambda: gzip.compress(CSV),
    "t.csv.bz2": lambda: bz2.compress(CSV),
    "t.xz": lambda: lzma.compress(CSV),
    "t.xlsx": formatted,
    "t.parquet": lambda: saved(
        lambda out: parquet.write_table(pa.table(list(zip(*TYPED)), NAMES), out, row_group_size=1)
    ),
    "t.jsonl": lambda: lines(TYPED),
    "t.json.gz": lambda: gzip.compress(b"\xef\xbb\xbf" + lines(TYPED)),
}


def rows_of(table="t"):
    with closing(apsw.Connection("db")) as db:
        return db.execute(f"SELECT * FROM {table}").fetchall()


@pytest.mark.parametrize("name", CONTENTS)
def test_every_format_gives_the_same_rows_from_a_file_or_a_pipe(cli, monkeypatch, name):
    Path(name).write_bytes(CONTENTS[name]())
    printed = cli("import", "db", name, "--probability", "P")
    assert printed == "t(code TEXT, name TEXT, amount REAL, p REAL, day TEXT): 2 uncertain rows\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CONTENTS[name]())))
    assert cli("import", "db", "-", "--table", "T", "--append", "--probability", "p") == "T: 2 rows appended\n"
    assert rows_of() == 2 * ROWS


def test_rows_without_a_header(cli):
    Path("t.csv").write_text("007;1,5\n12;2\n")
    assert "--no-header" in cli("import", "db", "t.csv", fails=True)
    assert cli("import", "db", "t.csv", "--no-header") == "t(column_1 TEXT, column_2 REAL): 2 rows\n"
    Path("t.csv").write_text("1.50,3\n")
    cli("import", "db", "t.csv", "--no-header", "--append")
    assert rows_of() == [("007", 1.5), ("12", 2), ("1.50", 3)]


def test_sheets(cli, capsys):
    workbook([["Title"], [], ["a", "b"], ["x", 1], ["y", 2], ["Total", 3]], Other=[["c"], [1e-7]]).save("t.xlsx")
    cli("import", "db", "t.xlsx", "--sheet", "other", "--table", "other")
    assert rows_of("other") == [(1e-7,)]
    assert "'Sheet', 'Other'" in cli("import", "db", "t.xlsx", "--sheet", "third", fails=True)
    assert main(["import", "db", "t.xlsx"]) == 0
    assert "--sheet" in capsys.readouterr().err
    assert rows_of() == [("x", 1), ("y", 2)]


def test_tokens_are_appended_as_new_documents(cli):
    Path("a.conll").write_text("Ada B-PER\nwrote O\n\nShe O\n")
    cli("import", "db", "a.conll")
    assert "6 tokens" in cli("import", "db", "a.conll", "--append")
    assert [row[:3] for row in rows_of("token")[2:]] == [(3, 1, 2), (4, 2, 3), (5, 2, 3), (6, 2, 4)]


REFUSED = {
    "cut short": ("csv.gz", lambda: gzip.compress(CSV)[:-9]),
    "damaged": ("csv.xz", lambda: lzma.compress(CSV)[:30] + bytes(40)),
    "magic bytes": ("parquet", lambda: CONTENTS["t.parquet"]()[:-20]),
    "zip archive or a workbook": ("xlsx", lambda: formatted()[:-50]),
    "formula in B2": ("xlsx", lambda: saved(workbook([["name", "p"], ["a", "=1/2"]]).save)),
    "line 3": ("jsonl", lambda: lines(TYPED) + b'{"p": 0.'),
    "not an object": ("jsonl", lambda: lines(TYPED) + b"[1]"),
    "key is repeated": ("jsonl", lambda: b'{"p": 1, "p": 0}'),
    "no column 'q'": ("csv", lambda: b"p,q\n1,1\n"),
    "holds numbers": ("csv", lambda: b"p,amount\n1,2\n1,007\n"),
    "1.5": ("jsonl", lambda: b'{"p": 1}\n{"p": 1.5}'),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refused_file_appends_nothing(cli, cause):
    suffix, content = REFUSED[cause]
    Path("t.csv").write_bytes(CSV)
    cli("import", "db", "t.csv", "--probability", "p")
    Path(f"t.{suffix}").write_bytes(content())
    assert cause in cli("import", "db", f"t.{suffix}", "--append", fails=True)
    assert rows_of() == ROWS


def test_appending_changes_no_declaration(cli):
    Path("t.csv").write_bytes(CSV)
    cli("import", "db", "t.csv", "--probability", "p", "--key", "code")
    assert "would change" in cli("import", "db", "t.csv", "--append", "--probability", "p", fails=True)
    assert rows_of() == ROWS


def test_numbers_that_come_as_text_are_warned_of(cli, capsys):
    Path("t.jsonl").write_text('{"a": "1.5", "b": 2, "c": "007"}\n{"a": "2", "b": "n/a", "c": "8"}\n')
    assert main(["import", "db", "t.jsonl"]) == 0
    assert re.findall(r"'(.*)' in column '(.)' is stored as text", capsys.readouterr().err) == [
        ("1.5", "a"),
        ("n/a", "b"),
    ]
    assert rows_of() == [("1.5", 2, "007"), ("2", "n/a", "8")]
