"""Chooses the pairs of records that are worth comparing."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Reals
from pdbsqlite._recipes.dedupe.neighbours import neighbouring_pairs
from pdbsqlite._recipes.dedupe.values import Numbers, Pairs, Values, pairs_within, sorted_pairs

# All chosen, so that work is linear in the records.
_LEAST_BUDGET, _BUDGET_PER_RECORD = 100_000, 8  # pairs
_LEAST_SHARINGS, _SHARINGS_PER_RECORD = 2e6, 40  # of a key by a pair, looked at to choose the pairs
_SHARINGS_BY_PAIRS = 2e14  # over the square of the records: few records have few pairs, however much those share
_MOST_COMBINATIONS, _WIDEST = 24, 16  # of each number of fields, from among so many fields
_GRAM, _LONGEST = 4, 40  # letters in an n-gram, and in the part of a text that is cut into them
_MOST_ASKED_FOR = 20_000_000  # pairs; chosen to bound memory


def similar_pairs(values: Values, apart: Numbers | None = None) -> Pairs:
    """The pairs that share the most rare keys, and those that are most alike among neighbours.

    A key is a word, an n-gram, a whole value, or those of a few fields together. Records with equal numbers in `apart`
    are not paired.
    """
    from scipy.sparse import triu

    records = len(values)
    budget = max(_LEAST_BUDGET, _BUDGET_PER_RECORD * records)
    if records * (records - 1) // 2 <= budget:
        pairs = pairs_within(np.zeros(records, np.int64))
        return pairs if apart is None else pairs[apart[pairs[:, 0]] != apart[pairs[:, 1]]]
    near, keys = neighbouring_pairs(values, budget // 2, apart), _keys(values)
    budget = budget * 3 // 4
    holders = np.bincount(keys.indices, minlength=keys.shape[1])
    rarity = np.log1p(records / np.maximum(holders, 1)) * (holders > 1)
    order = np.argsort(holders, kind="stable")
    room = max(_LEAST_SHARINGS, _SHARINGS_PER_RECORD * records, min(_SHARINGS_BY_PAIRS / records**2, 2e7))
    rare = order[(holders[order] > 1) & (np.cumsum((holders * (holders - 1.0) / 2)[order]) <= room)]
    length = np.sqrt(keys.power(2) @ rarity**2)
    keys = keys[:, rare].multiply(rarity[rare].astype(np.float32)).tocsr()
    shared = triu(keys @ keys.T, 1).tocoo()
    pairs = np.stack([shared.row, shared.col], 1).astype(np.int64)
    cosine = shared.data / (length[shared.row] * length[shared.col])
    if apart is not None:
        pairs, cosine = (own[apart[shared.row] != apart[shared.col]] for own in (pairs, cosine))
    # A record's best partners count for more, so that none is left without any.
    best = np.zeros(records)
    for side in pairs.T:
        np.maximum.at(best, side, cosine)
    score = cosine * (2 + 1 / np.minimum(*best[pairs.T]))
    chosen = np.flatnonzero(score >= np.partition(score, -budget)[-budget]) if len(score) > budget else slice(None)
    pairs = pairs[chosen][np.argsort(-score[chosen], kind="stable")[:budget]]
    return sorted_pairs([pairs, near, _copies(values)], records)


def _keys(values: Values) -> Any:
    """A sparse matrix with a row for each record."""
    from scipy.sparse import csr_array, hstack

    def holding(rows: Numbers, keys: Numbers, count: int) -> Any:
        places = rows.astype(np.int32), keys.astype(np.int32)
        return csr_array((np.ones(len(rows), np.float32), places), (len(values), count))

    field, record = np.nonzero(values.codes)
    texts = holding(record, values.codes[field, record], len(values.texts))
    blocks = [texts.sign(), (texts @ values.words).sign(), 0.5 * (texts @ values.parts(_grams)).sign()]
    for key in map(values.combined, _combinations(values)):
        blocks.append(holding(np.flatnonzero(key >= 0), key[key >= 0], len(values)))
    return hstack(blocks, "csr")


def _grams(text: str) -> list[str]:
    letters = f"^{text[:_LONGEST].replace(' ', '')}$"
    return [letters[k : k + _GRAM] for k in range(len(letters) - _GRAM + 1)]


def _combinations(values: Values) -> Iterator[Sequence[int]]:
    """Where every value is common, some together are still rare."""
    fullest = np.argsort(-(values.codes > 0).sum(1), kind="stable")[:_WIDEST].tolist()
    for size in (2, 3, 4):
        found = list(combinations(fullest, size))
        yield from (found[k] for k in np.random.default_rng(0).permutation(len(found))[:_MOST_COMBINATIONS])


def _copies(values: Values) -> Pairs:
    """Each record with the next that equals it, since even thousands of those should be compared."""
    order = np.lexsort(values.codes)
    codes = values.codes[:, order]
    at = np.flatnonzero((codes[:, 1:] == codes[:, :-1]).all(0) & codes[:, 1:].any(0))
    return np.stack([order[at], order[at + 1]], 1)


def sampled_pairs(values: Values, seed: int) -> tuple[Pairs, Reals]:
    """Some of the pairs that are equal in any field, and how many such pairs each stands for."""
    random, found = np.random.default_rng(seed % 2**64), [np.empty((0, 2), np.int64)]
    holders = np.array([np.bincount(codes)[codes] * (codes > 0) for codes in values.codes])
    each = max(_LEAST_BUDGET // 2, 2 * len(values)) // len(holders)
    for codes, own in zip(values.codes, holders):
        order = np.flatnonzero(own > 1)
        order = order[np.argsort(codes[order], kind="stable")]
        at = random.integers(max(len(order), 1), size=each * bool(len(order)))
        first, size = np.searchsorted(codes[order], codes[order[at]]), own[order[at]]
        found.append(np.stack([order[at], order[first + (at - first + random.integers(1, size)) % size]], 1))
    pairs = np.sort(np.concatenate(found), 1)
    one, other = pairs.T
    draws = 2 * each / np.maximum((holders > 1).sum(1, keepdims=True) * (holders[:, one] - 1), 1)
    return pairs, 1 / (draws * ((values.codes[:, one] == values.codes[:, other]) & (holders[:, one] > 1))).sum(0)


def agreeing(rules: Sequence[Values]) -> Pairs:
    """The pairs that are equal, and not empty, in all the fields of any one rule."""
    keys = [rule.combined(range(len(rule.codes))) for rule in rules]
    count = sum(int(sizes @ (sizes - 1)) // 2 for sizes in (np.bincount(key[key >= 0]) for key in keys))
    if count > _MOST_ASKED_FOR:
        raise Error(
            f"the blocks hold {count:,} pairs, and the limit is {_MOST_ASKED_FOR:,}; block on more columns at once"
        )
    return sorted_pairs(list(map(pairs_within, keys)), len(rules[0]))
