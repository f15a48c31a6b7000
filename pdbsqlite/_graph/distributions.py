"""Discrete distributions of many numbers, and their quantiles."""

import numpy as np

from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals

_SLACK = 1e-9  # of a cumulative share, so that one which is exactly the level reaches it
ROUNDING = 1e-13  # of a sum of chances, or of a difference of squares


class Distributions:
    """Each of `count` groups has some values, with positive weights. A group without any gives NaN."""

    def __init__(self, group: Ints, value: Reals, weight: Reals, count: int, is_sorted: bool = False) -> None:
        order = slice(None) if is_sorted else np.lexsort((value, group))
        group, weight = group[order], weight[order]
        self._values = Ragged.of(np.bincount(group, minlength=count), np.append(value[order], np.nan))
        self._reached = np.append(0, np.cumsum(weight / np.bincount(group, weight, count)[group]))

    def _place(self, share: Reals | float) -> Array:
        start = self._values.start
        found = np.searchsorted(self._reached, self._reached[start[:-1]] + share - _SLACK) - 1
        return np.where(start[:-1] < start[1:], np.clip(found, start[:-1], start[1:] - 1), -1)

    def quantile(self, share: Reals | float) -> Reals:
        """The least value with at least that share at or below it."""
        return np.asarray(self._values.data[self._place(share)])

    def width(self, low: Reals, high: Reals) -> Reals:
        """The distance between two quantiles, less the largest gap between values that it holds."""
        first, last, values = self._place(low), self._place(high), self._values.data
        steps, gap = Ragged.counting(last - first, first), np.zeros(len(first))
        np.maximum.at(gap, steps.owners, values[steps.data + 1] - values[steps.data])
        return np.asarray(values[last] - values[first] - gap)
