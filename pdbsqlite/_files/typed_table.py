"""A table whose values come with their types, as in Parquet, JSON and data frames."""

import datetime
import json
import math
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from pdbsqlite._files.csv_columns import Column, column_named
from pdbsqlite._files.input_file import InputFile
from pdbsqlite._files.spelled_numbers import is_number
from pdbsqlite._files.text import excerpt
from pdbsqlite._sql.bindings import plain

Batches = Callable[[], Iterable[Sequence[Sequence[Any]]]]  # each batch is some rows, column by column
_TYPES = {(int,): "INTEGER", (float,): "REAL", (int, float): "REAL", (str,): "TEXT", (bytes,): "BLOB"}
_EXACT = 2**53


def stored(value: Any) -> Any:
    """As SQLite can hold it. A number that would lose digits is text. Raises TypeError for what has no such form."""
    value = plain(value)
    if value is None or isinstance(value, str):
        return value if value is None else str.__str__(value)
    if isinstance(value, int):
        return int(value) if -(2**63) <= value < 2**63 else str(value)
    if isinstance(value, float):
        return None if math.isnan(value) else float(value)
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if isinstance(value, Decimal):
        if value.is_finite() and not value.as_tuple().exponent:
            return stored(int(value))
        return stored(float(value)) if not value.is_finite() or Decimal(repr(float(value))) == value else str(value)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.date | datetime.time | UUID):
        return str(value)
    if isinstance(value, list | tuple | dict | np.ndarray):
        return json.dumps(_nested(value), ensure_ascii=False, separators=(",", ":"))
    raise TypeError(f"{value!r:.60}, a {type(value).__name__}, which is not an SQL value")


def _nested(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _nested(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(_nested, value))
    return value if isinstance(value, int) else stored(value)


class TypedTable:
    """Making it reads the batches once, to check them. A column that mixes kinds has no type, so each value stays."""

    def __init__(self, names: Sequence[str], batches: Batches, origin: InputFile | Callable[[str], Exception]) -> None:
        """`origin` is a file, whose text is normalised as any other's, or else what makes errors."""
        self._file = origin if isinstance(origin, InputFile) else None
        self._batches = batches
        self._error = error = origin.error if isinstance(origin, InputFile) else origin
        self._names = [self._text(name) or f"column_{place}" for place, name in enumerate(names, 1)]
        if not names:
            raise error("there are no columns")
        folded = [name.lower() for name in self._names]
        for name in (own for own in self._names if folded.count(own.lower()) > 1 or "\0" in own):
            raise error(f"the column name {name!r} holds a NUL" if "\0" in name else f"two columns are named {name!r}")
        kinds, is_long = [set[type]() for _ in names], [False] * len(names)
        texts, has_words = dict[int, str](), [False] * len(names)
        for batch in self._stored():
            for place, values in enumerate(batch):
                kinds[place].update(own := set(map(type, values)))
                is_long[place] |= int in own and any(type(value) is int and abs(value) > _EXACT for value in values)
                for text in (value for value in (values if str in own else ()) if type(value) is str):
                    texts.setdefault(place, text)
                    if has_words[place] or not is_number(text):
                        has_words[place] = True
                        break
        for place, text in texts.items():
            if self._file is not None and (not has_words[place] or kinds[place] & {int, float}):
                self._file.warn(
                    f"{excerpt(text)} in column {self._names[place]!r} is stored as text, and is no number to SQL"
                )
        self.columns = [Column(*own) for own in zip(self._names, map(_type_of, kinds, is_long))]

    def _text(self, text: str) -> str:
        return text if text.isascii() or not self._file else unicodedata.normalize("NFC", text).replace("\u00a0", " ")

    def _column(self, name: str, values: Sequence[Any]) -> Sequence[Any]:
        kinds = set(map(type, values)) - {type(None)}
        try:
            is_plain = kinds <= {str, bytes} or (kinds == {float} and not np.isnan(np.array(values, float)).any())
            is_plain |= kinds == {int} and all(-(2**63) <= own < 2**63 for own in values if own is not None)
            values = values if is_plain else list(map(stored, values))
        except TypeError as reason:
            raise self._error(f"column {name!r} holds {reason}") from None
        is_text = self._file and kinds - {int, float}
        return [self._text(own) if isinstance(own, str) else own for own in values] if is_text else values

    def _stored(self) -> Iterator[list[Sequence[Any]]]:
        return (list(map(self._column, self._names, batch)) for batch in self._batches())

    def rows(self) -> Iterator[tuple[Any, ...]]:
        return (row for batch in self._stored() for row in zip(*batch))

    def column(self, name: str) -> Column:
        return column_named(self.columns, name, self._error)

    def check_probabilities(self, column: Column) -> None:
        place = self.columns.index(column)
        for number, value in enumerate((row[place] for row in self.rows()), 1):
            if not (isinstance(value, int | float) and 0 <= value <= 1):
                shown = "NULL" if value is None else f"{value!r:.60}"
                raise self._error(f"row {number} has {shown} in column {column.name!r}, not a probability from 0 to 1")


def _type_of(kinds: set[type], is_long: bool) -> str:
    found = tuple(own for own in (int, float, str, bytes) if own in kinds)
    return "" if found == (int, float) and is_long else _TYPES.get(found, "")
