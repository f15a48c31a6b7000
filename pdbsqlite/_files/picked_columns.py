"""Reads a few columns of a CSV or Parquet file, as they are, and passes over the rest."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from pdbsqlite._errors import Error
from pdbsqlite._files.csv_file import body_of
from pdbsqlite._files.csv_layout import find_dialect, find_header
from pdbsqlite._files.text import TextFile
from pdbsqlite._result import import_extra

Picker = Callable[[Sequence[str]], Iterator[Sequence[Any]]]


def columns_of(path: Path, encoding: str | None, progress: Callable[[float], None]) -> tuple[list[str], Picker]:
    """The columns' names in lower case, and a function that gives the rows of some. There may be no rows."""
    if _is_parquet(path):
        return _of_parquet(path)
    file = TextFile(path, encoding, progress)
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


def _is_parquet(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            return stream.read(4) == b"PAR1"
    except OSError:
        return False


def _of_parquet(path: Path) -> tuple[list[str], Picker]:
    arrow, parquet = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        spelt = parquet.read_schema(path).names
    except (arrow.ArrowException, OSError) as error:
        raise Error(f"{path}: {error}") from error
    names = [name.lower() for name in spelt]

    def pick(wanted: Sequence[str]) -> Iterator[Sequence[Any]]:
        chosen = [spelt[place] for place in _places(path, names, wanted)]
        try:
            with parquet.ParquetFile(path) as file:
                for batch in file.iter_batches(columns=chosen):
                    yield from zip(*(batch[name].to_pylist() for name in chosen))
        except (arrow.ArrowException, OSError) as error:
            raise Error(f"{path}: {error}") from error

    return names, pick
