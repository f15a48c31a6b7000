"""Chooses the pairs of records that are worth comparing."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdbsqlite import Error

Pairs = NDArray[np.int64]  # a row for each pair of records, the earlier one first

_LEAST_BUDGET, _BUDGET_PER_RECORD = 100_000, 10  # pairs; chosen so that work is linear in the records
_LEAST_SHARINGS, _SHARINGS_PER_RECORD = 8_000_000, 50  # of a word by a pair, looked at to choose the pairs
_MOST_ASKED_FOR = 20_000_000  # pairs; chosen to bound memory


def normalised(value: Any) -> str:
    """Without case, accents or punctuation."""
    if value is None:
        return ""
    text = re.sub("[\u0300-\u036f'\u2019]", "", unicodedata.normalize("NFKD", str(value).casefold()))
    return " ".join("".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in text).split())


def sharing_rare_words(columns: Sequence[Sequence[str]]) -> Pairs:
    """The pairs that share the most words and whole values, in any columns, by the cosine of their rarities."""
    records = len(columns[0])
    blocks = _blocks({*values, *" ".join(values).split()} - {""} for values in zip(*columns))
    budget = max(_LEAST_BUDGET, _BUDGET_PER_RECORD * records)
    codes, shared, length = [np.empty(0, np.int64)], [np.empty(0)], np.zeros(records)
    room = max(_LEAST_SHARINGS, _SHARINGS_PER_RECORD * records)
    for size in sorted(blocks):
        # Whole numbers add up alike in any order, so ties fall the same way in every run.
        weight = round(100 * math.log(1 + records / size) ** 2)
        np.add.at(length, np.ravel(blocks[size]), weight)
        room -= len(blocks[size]) * size * (size - 1) // 2
        if room >= 0:  # the commonest words would pair nearly everything
            codes.append(_codes(blocks[size], records))
            shared.append(np.full(len(codes[-1]), weight))
    distinct, place = np.unique(np.concatenate(codes), return_inverse=True)
    pairs = np.stack(np.divmod(distinct, records), 1)
    cosine = np.bincount(place, np.concatenate(shared)) / np.sqrt(length[pairs].prod(1))
    return np.asarray(pairs[np.sort(np.argsort(-cosine, kind="stable")[:budget])])


def agreeing(rules: Sequence[Sequence[Sequence[str]]]) -> Pairs:
    """The pairs that are equal, and not empty, in all the columns of any one rule."""
    records = len(rules[0][0])
    keys = zip(*(zip(*columns) for columns in rules))
    blocks = _blocks([(rule, key) for rule, key in enumerate(own) if all(key)] for own in keys)
    count = sum(len(some) * size * (size - 1) // 2 for size, some in blocks.items())
    if count > _MOST_ASKED_FOR:
        raise Error(
            f"the blocks hold {count:,} pairs, and the limit is {_MOST_ASKED_FOR:,}; block on more columns at once"
        )
    return np.stack(np.divmod(_distinct([_codes(some, records) for some in blocks.values()]), records), 1)


def _blocks(keys_of_records: Iterable[Iterable[Hashable]]) -> dict[int, list[list[int]]]:
    """The records that share each key, by how many they are."""
    holders, by_size = defaultdict(list), defaultdict(list)
    for record, keys in enumerate(keys_of_records):
        for key in keys:
            holders[key].append(record)
    for block in holders.values():
        if len(block) > 1:
            by_size[len(block)].append(block)
    return by_size


def _codes(blocks: list[list[int]], records: int) -> NDArray[np.int64]:
    members = np.array(blocks, np.int64)
    first, second = np.triu_indices(members.shape[1], 1)
    return np.ravel(members[:, first] * records + members[:, second])


def _distinct(parts: list[NDArray[np.int64]]) -> NDArray[np.int64]:
    codes = np.sort(np.concatenate([np.empty(0, np.int64), *parts]), kind="stable")
    return np.asarray(codes[np.diff(codes, prepend=-1) != 0])
