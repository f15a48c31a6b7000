"""Says how alike two records are in each field, as one of a few *levels*."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._recipes.dedupe.values import Numbers, Pairs, Reals, Values
from pdbsqlite._result import import_extra

_BOUNDS = (0.85, 0.7, 0.55, 0.4, 0.25, 0.1)  # of similarity, for the levels after ONE_EDIT; chosen
MISSING, EQUAL, ONE_EDIT = 0, 1, 2
UNLIKE = ONE_EDIT + len(_BOUNDS) + 1
MISPLACED = UNLIKE + 1  # the value stands in another of the other record's fields
LEVELS = MISPLACED + 1
_UNRELATED = 0.4  # the ratio that unrelated texts often reach
_SHORTEST_MISPLACED = 4  # letters; shorter values coincide

Levels = NDArray[np.int8]  # by field and pair


def levels_of(values: Values, pairs: Pairs) -> Levels:
    found, lengths = np.zeros((len(values.codes), len(pairs)), np.int8), np.array(list(map(len, values.texts)))
    fields = np.sum([np.bincount(codes, minlength=len(lengths)) > 0 for codes in values.codes], 0)
    may_move = (fields > 1) & (lengths >= _SHORTEST_MISPLACED)
    first, second = (values.codes[:, side].astype(np.int32) for side in pairs.T)
    for field, (one, other) in enumerate(zip(first, second)):
        found[field, (one == other) & (one > 0)] = EQUAL
        at = np.flatnonzero((one != other) & (one > 0) & (other > 0))
        low, high = np.minimum(one[at], other[at]).astype(np.int64), np.maximum(one[at], other[at])
        distinct, place = np.unique(low * len(lengths) + high, return_inverse=True)
        found[field, at] = _of_unequal(values, field, lengths, *np.divmod(distinct, len(lengths)))[place]
        at = at[found[field, at] > ONE_EDIT + 2]
        for own, theirs in ((one, second), (other, first)):
            some = at[may_move[own[at]]]
            found[field, some[(own[some] == theirs[:, some]).any(0)]] = MISPLACED
    return found


def _of_unequal(values: Values, field: int, lengths: Numbers, one: Numbers, other: Numbers) -> Numbers:
    process, distance = (import_extra(f"rapidfuzz.{name}", "dedupe") for name in ("process", "distance"))
    if not len(one):
        return one
    left, right = values.texts[one].tolist(), values.texts[other].tolist()
    ratio = process.cpdist(left, right, scorer=distance.Indel.normalized_similarity)
    # One edit costs at most two insertions and deletions.
    edits, near = np.zeros(len(one)), np.flatnonzero((1 - ratio) * (lengths[one] + lengths[other]) < 2.5)
    if len(near):
        edits[near] = process.cpdist(values.texts[one[near]], values.texts[other[near]], scorer=distance.OSA.distance)
    similarity = np.maximum((ratio - _UNRELATED) / (1 - _UNRELATED), _shared_words(values, field, one, other))
    return np.where(edits == 1, ONE_EDIT, UNLIKE - np.searchsorted(_BOUNDS[::-1], similarity, "right"))


def _shared_words(values: Values, field: int, one: Numbers, other: Numbers) -> Reals | float:
    """Midway between the cosine of the words' rarities, and the share of the shorter text that the other has."""
    words: Any = values.words
    codes = values.codes[field]
    if np.diff(words.indptr)[codes].max() < 2:
        return 0
    holders = np.bincount(codes, minlength=len(values.texts)) @ words
    weight = np.log1p(np.count_nonzero(codes) / np.maximum(holders, 1)) ** 2
    length, shared = words @ weight, words[one].multiply(words[other]) @ weight
    sides = np.stack([length[one], length[other]])
    return np.asarray(shared * (1 / np.sqrt(sides.prod(0)) + 1 / sides.min(0)) / 2)
