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
    bits, rarity = _bits(values.texts.tolist())[values.codes[fields]], rarity[fields]
    firsts = list(permutations(range(len(fields)), min(len(fields), 2)))[:_MOST_ORDERS]
    window = min(max(_LEAST_WINDOW, int(_LEAST_LOOKS / len(firsts) / records)), records - 1, 100)
    found, least = list[Pairs](), 0.0
    for first in firsts:
        rest = random.permutation(np.setdiff1d(np.arange(len(fields)), first))[:2]
        order = np.lexsort(rank[[*first, *rest][::-1]])
        its_bits, its_rarity = bits.take(order, 1), rarity.take(order, 1)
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
    if len(pairs) <= budget:
        return [pairs], 0.0
    likeness = _likeness(bits.take(one, 1), rarity.take(one, 1), bits.take(other, 1), rarity.take(other, 1))
    least = np.partition(likeness, -budget)[-budget]
    return [pairs[np.append(np.flatnonzero(likeness > least), np.flatnonzero(likeness == least))[:budget]]], float(
        least
    )


def _bits(texts: list[str]) -> Bits:
    """For each text, one of 64 for each two letters in a row."""
    spelt = [f"^{text}$".encode() for text in texts]
    letters, ends = np.frombuffer(b"".join(spelt), np.uint8), np.cumsum(list(map(len, spelt)))
    bit_of = np.array([[1 << crc32(bytes([one, other])) % 64 for other in range(256)] for one in range(256)], np.uint64)
    each = bit_of[letters, np.roll(letters, -1)]
    each[ends - 1] = 0
    lengths = np.diff(ends, prepend=0)
    return np.where(lengths > 2, np.bitwise_or.reduceat(each, ends - lengths), np.uint64(0))


def _likeness(one: Bits, its_rarity: Singles, other: Bits, other_rarity: Singles) -> Singles:
    shared = np.bitwise_count(one & other).astype(np.float32) / np.maximum(np.bitwise_count(one | other), 1)
    return np.asarray((np.maximum(shared - np.float32(_UNRELATED), 0) * np.minimum(its_rarity, other_rarity)).sum(0))
