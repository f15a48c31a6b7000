"""Measures how alike two records are."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._recipes.dedupe.blocking import Pairs
from pdbsqlite._result import import_extra

Reals = NDArray[np.float64]


def comparisons(columns: Sequence[Sequence[str]], pairs: Pairs) -> Iterator[Reals]:
    """Measures from 0 to 1, each with a number for every pair. They are 0 where either value is missing."""
    yield np.ones(len(pairs))
    # The whole record still matches when a value has slipped into another column.
    whole = [[" ".join(filter(None, values)) for values in zip(*columns)]] if len(columns) > 1 else []
    for column in (*columns, *whole):
        yield from _of_column(column, pairs)


def _of_column(column: Sequence[str], pairs: Pairs) -> Iterator[Reals]:
    process, fuzz, distance = (import_extra(f"rapidfuzz.{name}", "dedupe") for name in ("process", "fuzz", "distance"))
    counts = Counter(column)
    first, second = np.array(column, object)[pairs.T]
    is_known = (first != "") & (second != "")
    rarity = 1 / np.sqrt(np.maximum([counts[value] - 1 for value in column], 1))
    yield is_known.astype(np.float64)
    # Each scorer, what unrelated texts often reach with it, and what equal ones do.
    for scorer, low, high in (
        (fuzz.ratio, 50, 100),
        (fuzz.token_set_ratio, 50, 100),
        (distance.JaroWinkler.similarity, 0.7, 1),
    ):
        scores = np.zeros(len(pairs))
        scores[is_known] = process.cpdist(first[is_known], second[is_known], scorer=scorer, workers=-1)
        yield np.maximum(scores - low, 0) / (high - low)
    yield (is_known & (first == second)) * rarity[pairs[:, 0]]
