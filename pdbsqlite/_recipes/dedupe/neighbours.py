"""Finds pairs whose values are all common or misspelt, by sorted neighbourhoods (Hernandez and Stolfo 1995)."""

from itertools import permutations
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._recipes.dedupe.values import Numbers, Pairs, Values, sorted_pairs

Bits = NDArray[np.uint64]
Singles = NDArray[np.float32]
# All chosen, so that work is linear in the records.
_MOST_ORDERS, _WIDEST = 30, 8  # each begins with another two of the fields that tell most
_LEAST_WINDOW, _LEAST_LOOKS = 4, 4e6
_UNRELATED = 0.3  # the share of their bits that unrelated short texts often have in common


def neighbouring_pairs(values: Values, budget: int, apart: Numbers | None) -> Pairs:
    """The most alike of the records that stand near each other in some order of the fields."""
    records, random = len(values), np.random.default_rng(0)
    rarity = np.array([np.log(records / np.bincount(codes)[codes]) * (codes > 0) for codes in values.codes], np.float32)
    fields = np.argsort(-rarity.mean(1), kind="stable")[:_WIDEST]
    rank = np.argsort(np.argsort(values.texts, kind="stable")).astype(np.int32)[values.codes[fields]]
    bits, rarity = np.array(list(map(_bits, values.texts)), np.uint64)[values.codes[fields]], rarity[fields]
    firsts = list(permutations(range(len(fields)), min(len(fields), 2)))[:_MOST_ORDERS]
    window = min(max(_LEAST_WINDOW, int(_LEAST_LOOKS / len(firsts) / records)), records - 1, 100)
    found, least = list[Pairs](), 0.0
    for first in firsts:
        rest = random.permutation(np.setdiff1d(np.arange(len(fields)), first))[:2]
        order = np.lexsort(rank[[*first, *rest][::-1]])
        its_bits, its_rarity = bits[:, order], rarity[:, order]
        for step in range(1, window + 1):
            likeness = _likeness(its_bits[:, :-step], its_rarity[:, :-step], its_bits[:, step:], its_rarity[:, step:])
            if apart is not None:
                likeness[apart[order[:-step]] == apart[order[step:]]] = 0
            at = np.flatnonzero(likeness > least)
            found.append(np.stack([order[at], order[at + step]], 1))
            if sum(map(len, found)) > 3 * budget:
                found, least = _best(found, bits, rarity, budget)
    return _best(found, bits, rarity, budget)[0][0]


def _best(found: list[Pairs], bits: Bits, rarity: Singles, budget: int) -> tuple[list[Pairs], float]:
    """Also the likeness that a further pair must pass."""
    pairs = sorted_pairs(found, bits.shape[1])
    one, other = pairs.T
    likeness = _likeness(bits[:, one], rarity[:, one], bits[:, other], rarity[:, other])
    kept = np.argsort(-likeness, kind="stable")[:budget]
    return [pairs[kept]], float(likeness[kept[-1]]) if len(pairs) > budget else 0.0


def _bits(text: str) -> int:
    """One of 64 for each two letters in a row."""
    letters, bits = f"^{text}$".encode() if text else b"", 0
    for place in range(len(letters) - 1):
        bits |= 1 << crc32(letters[place : place + 2]) % 64
    return bits


def _likeness(one: Bits, its_rarity: Singles, other: Bits, other_rarity: Singles) -> Singles:
    shared = np.bitwise_count(one & other).astype(np.float32) / np.maximum(np.bitwise_count(one | other), 1)
    return np.asarray((np.maximum(shared - np.float32(_UNRELATED), 0) * np.minimum(its_rarity, other_rarity)).sum(0))
