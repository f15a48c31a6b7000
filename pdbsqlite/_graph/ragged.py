"""Rows of unequal length in two arrays, and the linear-time operations on them that everything else is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdbsqlite._errors import Error
from pdbsqlite._native import arrays

Ints = NDArray[np.int32]
Reals = NDArray[np.float64]
Flags = NDArray[np.bool_]
Array = NDArray[Any]
_MANY = 2**14  # rows whose hash table leaves the second-level cache
_TOO_LONG = "the grounded model needs an array of more than 2**31 entries"


def ints(values: ArrayLike) -> Ints:
    return np.ascontiguousarray(values, np.int32)


def indices(count: int) -> Ints:
    return np.arange(count, dtype=np.int32)


def where(flags: Flags) -> Ints:
    return ints(np.flatnonzero(flags))


def chosen(flags: Flags) -> Ints | slice:
    """An index for where the flags are set, which copies nothing if they all are."""
    return slice(None) if flags.all() else where(flags)


def chain(parts: Sequence[Array], dtype: type = np.int32) -> Array:
    """Concatenation that takes no parts too, and does not copy a single one."""
    if len(parts) == 1:
        return np.ascontiguousarray(parts[0], dtype)
    return np.concatenate([np.empty(0, dtype), *parts], dtype=dtype, casting="unsafe")


def starts(lengths: Array) -> Ints:
    if float(lengths.max(initial=0)) * len(lengths) >= 2**31 and lengths.sum(dtype=np.float64) >= 2**31:
        raise Error(_TOO_LONG)
    start = np.zeros(len(lengths) + 1, np.int32)
    arrays.add_up(ints(lengths), start)
    return start


def number(columns: Sequence[Array], rows: int) -> tuple[Ints, Ints]:
    """Numbers the distinct rows of these columns in order of appearance. Also gives each one's first row."""
    varying = [column for column in columns if rows and (column != column[0]).any()]
    if not varying:
        return np.zeros(rows, np.int32), np.zeros(min(rows, 1), np.int32)
    if rows > _MANY and (found := _numbered_in_order(varying)) is not None:
        return found
    matrix = ints(varying[0]) if len(varying) == 1 else np.stack(varying, 1, dtype=np.int32, casting="unsafe")
    return arrays.number_rows(matrix.ravel(), None, len(varying), rows)


def _numbered_in_order(columns: Sequence[Array]) -> tuple[Ints, Ints] | None:
    """If the rows are sorted, which spares a hash table that misses the cache."""
    for rows in (slice(_MANY // 16), slice(None)):
        is_new = np.zeros(len(columns[0][rows]), bool)
        for column in (column[rows] for column in columns):
            if ((column[1:] < column[:-1]) & ~is_new[1:]).any():
                return None
            is_new[1:] |= column[1:] != column[:-1]
    numbers, is_new[0] = np.cumsum(is_new, dtype=np.int32), True
    return numbers, where(is_new)


def distinct(values: Array) -> Array:
    """Sorted. NumPy's `unique` imports its masked arrays, which takes longer than most questions."""
    values = np.sort(values)
    return np.asarray(values[np.append(True, values[1:] != values[:-1])[: len(values)]])


def compact(ids: Array) -> tuple[Ints, Ints]:
    """Renumbers ids from 0 in order of appearance. Also gives the old id of each new one."""
    new, first = number([ids], len(ids))
    return new, ints(ids[first])


def flags_of(ids: Array, count: int) -> Flags:
    flags = np.zeros(count, bool)
    flags[ids] = True
    return flags


def padded(array: Array, rows: int, fill: float = 0) -> Array:
    return np.concatenate([array, np.full((rows - len(array), *array.shape[1:]), fill, array.dtype)])


@dataclass(frozen=True, eq=False)
class Ragged:
    """Row i is data[start[i]:start[i + 1]]."""

    start: Ints
    data: Array

    @staticmethod
    def of(lengths: Array, data: Array) -> "Ragged":
        return Ragged(starts(lengths), data)

    @staticmethod
    def empty() -> "Ragged":
        return Ragged(np.zeros(1, np.int32), np.empty(0, np.int32))

    @staticmethod
    def rectangle(matrix: Array) -> "Ragged":
        return Ragged(indices(len(matrix) + 1) * np.int32(matrix.shape[1]), ints(matrix).ravel())

    @staticmethod
    def grouping(keys: Array, groups: int) -> "Ragged":
        """For each key below `groups`, the positions that hold it, in order."""
        return Ragged(*arrays.group(ints(keys), groups))

    @staticmethod
    def counting(lengths: Array, first: Array | None = None) -> "Ragged":
        """Row i counts up from first[i], or from 0."""
        start = starts(lengths)
        return Ragged(start, arrays.spread(np.zeros(len(lengths), np.int32) if first is None else ints(first), start))

    @staticmethod
    def stack(parts: Sequence["Ragged"], dtype: type = np.int32) -> "Ragged":
        if len(parts) == 1:
            return parts[0]
        return Ragged.of(chain([part.lengths for part in parts]), chain([part.data for part in parts], dtype))

    def __len__(self) -> int:
        return len(self.start) - 1

    def __getitem__(self, row: int) -> Array:
        return self.data[self.start[row] : self.start[row + 1]]

    @property
    def lengths(self) -> Ints:
        return np.diff(self.start)

    @property
    def owners(self) -> Ints:
        """The row of each item."""
        return arrays.owners(self.start)

    @property
    def heads(self) -> Array:
        """The first item of each row. No row may be empty."""
        return self.data[self.start[:-1]]

    def holding(self, data: Array) -> "Ragged":
        return Ragged(self.start, data)

    def positions(self, rows: Array) -> "Ragged":
        """Where in `data` the items of these rows are."""
        found = arrays.positions(self.start, ints(rows))
        if found is None:
            raise Error(_TOO_LONG)
        return Ragged(*found)

    def take(self, rows: Array) -> "Ragged":
        positions = self.positions(rows)
        return positions.holding(self.data.take(positions.data))

    def sums(self, values: Array) -> Reals:
        """Adds up, by row, one value for each item."""
        return np.bincount(self.owners, values, len(self)).astype(np.float64, copy=False)

    def numbered(self) -> tuple[Ints, Ints]:
        """Like `number`, for these rows."""
        return arrays.number_rows(ints(self.data), self.start, 0, len(self))


def distinct_pairs(owners: Array, items: Array, rows: int) -> Ragged:
    """For each owner, its distinct items in order of appearance."""
    _, first = number([owners, items], len(owners))
    grouped = Ragged.grouping(owners[first], rows)
    return grouped.holding(ints(items[first][grouped.data]))


def connect(count: int, *rows: Ragged) -> tuple[Ints, int]:
    """Numbers the sets into which the rows join `count` items, in order of each set's first item.

    SciPy's `connected_components` needs pairs, and takes six times as long on a million items in chains.
    """
    parent = indices(count)
    for ragged in rows:
        arrays.unite(parent, ragged.start, ints(ragged.data))
    return parent, arrays.number_sets(parent)


def links(left: Array, right: Array) -> Ragged:
    return Ragged.rectangle(np.stack([left, right], 1))
