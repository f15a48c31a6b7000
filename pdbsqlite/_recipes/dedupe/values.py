"""The records' fields as numbers, with the words and letters that they share."""

import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._graph.ragged import Ragged, connect, number

Numbers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Reals = NDArray[np.float64]
Pairs = NDArray[np.int64]  # a row for each pair of records, the earlier one first

_SPACED = str.maketrans(
    {chr(code): " " for code in range(128) if chr(code) not in string.ascii_letters + string.digits} | {"'": ""}
)


def normalised(value: Any) -> str:
    """Without case, accents or punctuation."""
    text = "" if value is None else str(value)
    if text.isascii():
        return " ".join(text.lower().translate(_SPACED).split())
    text = re.sub("[\u0300-\u036f'\u2019]", "", unicodedata.normalize("NFKD", text.casefold()))
    return " ".join("".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in text).split())


class Values:
    """Equal texts have one code, in whichever field they stand. Code 0 is for a missing value."""

    def __init__(self, columns: Sequence[Sequence[Any]]) -> None:
        numbers, rows = {"": 0}, []
        for column in columns:
            code = {value: numbers.setdefault(normalised(value), len(numbers)) for value in dict.fromkeys(column)}
            rows.append([code[value] for value in column])
        self.codes: Numbers = np.array(rows, np.int64)  # by field and record
        self.texts = np.array(list(numbers), object)

    def __len__(self) -> int:
        return int(self.codes.shape[1])

    def parts(self, parts_of: Callable[[str], Iterable[str]]) -> Any:
        """A sparse matrix with a row for each text, and a 1 for each of its parts."""
        from scipy.sparse import csr_array

        numbers: dict[str, int] = {}
        each = [[numbers.setdefault(part, len(numbers)) for part in dict.fromkeys(parts_of(own))] for own in self.texts]
        flat = np.array([part for own in each for part in own], np.int32)
        start = np.cumsum([0, *map(len, each)], dtype=np.int32)
        return csr_array((np.ones(len(flat), np.float32), flat, start), (len(each), len(numbers)))

    @cached_property
    def words(self) -> Any:
        return self.parts(str.split)

    def combined(self, fields: Sequence[int]) -> Numbers:
        """A number for each record, equal where all these fields are; -1 where one is missing."""
        codes = self.codes[list(fields)]
        return np.where(codes.all(0), number(list(codes), len(self))[0].astype(np.int64), -1)


def _codes(pairs: Pairs, records: int) -> Numbers:
    return np.asarray(np.minimum(*pairs.T) * records + np.maximum(*pairs.T))


def sorted_pairs(parts: Sequence[Pairs], records: int) -> Pairs:
    codes = np.sort(_codes(np.concatenate([np.empty((0, 2), np.int64), *parts]), records))
    return np.stack(np.divmod(codes[np.diff(codes, prepend=-1) != 0], records), 1)


def places_in(pairs: Pairs, wanted: Pairs, records: int) -> Numbers:
    """Where each wanted pair is among sorted ones that hold it."""
    return np.asarray(np.searchsorted(_codes(pairs, records), _codes(wanted, records)))


def connected(pairs: Pairs, records: int) -> Numbers:
    """A number for each record, equal for those that the pairs join."""
    return connect(records, Ragged.rectangle(pairs))[0].astype(np.int64)


def pairs_across(group: Numbers, pairs: Pairs) -> tuple[Pairs, Numbers]:
    """All the pairs of records in these pairs of groups, and which of those each comes from."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group, minlength=len(group))
    counts = sizes[pairs].prod(1)
    origin = np.repeat(np.arange(len(pairs)), counts)
    places = np.divmod(np.arange(len(origin)) - (np.cumsum(counts) - counts)[origin], sizes[pairs[origin, 1]])
    return np.sort(order[(np.cumsum(sizes) - sizes)[pairs[origin]] + np.stack(places, 1)], 1), origin


def pairs_within(key: Numbers) -> Pairs:
    """Of the records with equal keys, other than -1."""
    order = np.flatnonzero(key >= 0)
    order = order[np.argsort(key[order], kind="stable")]
    earlier = np.arange(len(order)) - np.searchsorted(key[order], key[order])
    later = np.repeat(np.arange(len(order)), earlier)
    back = np.arange(len(later)) - np.repeat(np.cumsum(earlier) - earlier, earlier) + 1
    return np.stack([order[later - back], order[later]], 1)
