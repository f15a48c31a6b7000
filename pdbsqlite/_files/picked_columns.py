"""Reads a few columns of a CSV or Parquet file, as they are, and passes over the rest."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from pdbsqlite._errors import Error
from pdbsqlite._files.arrow import parquet_batches, parquet_names
from pdbsqlite._files.csv_file import body_of
from pdbsqlite._files.csv_layout import find_dialect, find_header
from pdbsqlite._files.formats import binary_format
from pdbsqlite._files.input_file import InputFile
from pdbsqlite._files.text import TextFile

Picker = Callable[[Sequence[str]], Iterator[Sequence[Any]]]


def columns_of(path: Path, encoding: str | None, progress: Callable[[float], None]) -> tuple[list[str], Picker]:
    """The columns' names in lower case, and a function that gives the rows of some. There may be no rows."""
    source = InputFile(path)
    if binary_format(source) == "parquet":
        return _of_parquet(path, source)
    file = TextFile(source, encoding, progress)
    dialect = find_dialect(file)
    header = find_header(file, dialect)
    names = [name.strip().lower() for name in header.cells]

    def pick(wanted: Sequence[str]) -> Iterator[Sequence[Any]]:
        places = _places(path, names, wanted)
        return ([cells[place] for place in places] for _, cells in body_of(file, dialect, header))

    return names, pick


def _places(path: Path, names: list[str], wanted: Sequence[str]) -> list[int]:
    for name in (name for name in wanted if names.count(name) > 1):
        raise Error(f"{path}: two columns are named {name!r}")
    return list(map(names.index, wanted))


def _of_parquet(path: Path, file: InputFile) -> tuple[list[str], Picker]:
    spelt = parquet_names(file)
    names = [name.lower() for name in spelt]

    def pick(wanted: Sequence[str]) -> Iterator[Sequence[Any]]:
        chosen = [spelt[place] for place in _places(path, names, wanted)]
        return (row for batch in parquet_batches(file, chosen) for row in zip(*batch))

    return names, pick
