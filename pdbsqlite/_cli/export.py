"""Writes a result as CSV, as JSON or as a picture."""

import csv
import io
import itertools
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

from pdbsqlite._errors import Error
from pdbsqlite._result import Result, display, distinct_columns, import_extra

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(stream: TextIO, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    plain, quoted = (csv.writer(stream, lineterminator="\n", quoting=own) for own in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
    for row in itertools.chain([columns], rows):
        cells = [_csv_cell(value) for value in row]
        # A spreadsheet set to split at semicolons or tabs must not find a formula in the middle of a text.
        texts = "".join([cell for cell in cells if isinstance(cell, str)])
        (quoted if ";" in texts or "\t" in texts or "\r" in texts else plain).writerow(cells)


def write_json(stream: TextIO, result: Result) -> None:
    """An array with an object a row, one to a line."""
    keys = [_json_value(name) for name in distinct_columns(result)]
    stream.write("[")
    for number, row in enumerate(result):
        members = ", ".join(f"{key}: {_json_value(value)}" for key, value in zip(keys, row))
        stream.write(f"{',' if number else ''}\n  {{{members}}}")
    stream.write("\n]\n")


class PlotFile:
    """Checks at once that a plot can be written, so that a long query is not wasted."""

    def __init__(self, path: str) -> None:
        self._path = Path(path)
        self._figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
        self._format = self._path.suffix.lower().removeprefix(".")
        if self._format not in ("png", "svg", "pdf"):
            raise Error(f"{path}: the name of a plot must end in .png, .svg or .pdf")
        if not self._path.parent.is_dir():
            raise Error(f"{self._path.parent}: no such folder")

    def write(self, result: Result) -> None:
        result.plot(self._figure.subplots())
        # Drawing can fail, and should not take an earlier plot with it.
        picture = io.BytesIO()
        self._figure.savefig(picture, format=self._format, dpi=150)
        self._path.write_bytes(picture.getvalue())


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))):
        return "'" + value
    return display(value) if isinstance(value, bytes) else value


def _json_value(value: Any) -> str:
    if isinstance(value, float) and math.isinf(value):
        # JSON has no infinity. This is how SQLite writes it.
        return "9e999" if value > 0 else "-9e999"
    return json.dumps(display(value) if isinstance(value, bytes) else value, ensure_ascii=False)
