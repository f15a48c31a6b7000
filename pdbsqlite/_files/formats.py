"""Tells which format a file is in."""

import re
import zipfile
from contextlib import suppress
from itertools import islice

from pdbsqlite._files.conll import looks_like_conll
from pdbsqlite._files.foreign import is_json_lines
from pdbsqlite._files.input_file import InputFile
from pdbsqlite._files.text import TextFile

TABLES = ("csv", "xlsx", "parquet", "jsonl")
FORMATS = (*TABLES, "conll", "uai", "bif")
_SUFFIXES = {f".{name}": name for name in ("csv", "jsonl", "conll", "uai", "bif")} | {".tsv": "csv", ".ndjson": "jsonl"}
_SUFFIXES |= dict.fromkeys((".conllu", ".iob", ".iob2", ".bio"), "conll")


def binary_format(file: InputFile) -> str | None:
    """By the content alone."""
    if file.start.startswith(b"PAR1\x15"):
        return "parquet"
    with suppress(zipfile.BadZipFile), file.open() as stream:
        if file.start.startswith(b"PK") and "xl/workbook.xml" in zipfile.ZipFile(stream).namelist():
            return "xlsx"
    return None


def detect_format(file: TextFile) -> str:
    """By the last suffix that names a format, as in news.conll.txt, and otherwise by the content."""
    start = "".join(islice(file.lines(), 50))
    if is_json_lines(start):
        return "jsonl"
    for suffix in reversed(file.path.suffixes):
        if suffix.lower() in _SUFFIXES:
            return _SUFFIXES[suffix.lower()]
    if not start.strip():
        raise file.error("the file is empty")
    if re.match(r"\s*(MARKOV|BAYES)\s+\d", re.sub("#.*", "", start)):
        return "uai"
    if re.search(r"^network\b[^{]*\{", start, re.MULTILINE):
        return "bif"
    if looks_like_conll(file):
        return "conll"
    lines = [line for line in start.splitlines() if line.strip()]
    if any(2 * sum(delimiter in line for line in lines) > len(lines) for delimiter in ",;\t"):
        return "csv"
    raise file.error(f"cannot tell the format; name it with --format ({', '.join(FORMATS)})")
