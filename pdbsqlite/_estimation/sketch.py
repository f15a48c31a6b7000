"""Keeps enough of many groups' sampled numbers for their quantiles, in bounded memory."""

import numpy as np

from pdbsqlite._graph.distributions import Distributions
from pdbsqlite._graph.ragged import Array, Ragged, Reals, distinct, ints, padded, where
from pdbsqlite._native.bundle import WORLDS

_KEPT_IN_ALL = 2**22  # numbers; chosen
_LEAST_KEPT, _MOST_KEPT = 1024, 2**15  # for a group; a share is then off by about 0.001, and by nothing that matters


class Sketch:
    """A group that is full keeps every other number in their order, at twice the weight (Munro and Paterson 1980).

    One with room to spare keeps all, so a rare one loses nothing.
    """

    def __init__(self, groups: int) -> None:
        self._room = int(np.clip(_KEPT_IN_ALL // max(groups, 1), _LEAST_KEPT, _MOST_KEPT))
        # A row has sorted numbers of its weight up to `_merged`, and then new ones up to `_used`. NaN is a gap.
        self._numbers, self._merged, self._used = np.empty((groups, 2 * self._room)), 0, 0
        self._weight, self._random = np.ones(groups, np.int64), np.random.default_rng(0)

    def grow(self, groups: int) -> None:
        self._numbers, self._weight = padded(self._numbers, groups, np.nan), padded(self._weight, groups, 1)

    def add(self, numbers: Reals) -> None:
        """A row for each group, with NaN for the worlds that lack it."""
        self._numbers[:, self._used : self._used + numbers.shape[1]] = numbers
        self._used += numbers.shape[1]
        if self._used + WORLDS > 2 * self._room:
            merged = self._merge()
            is_full = ~np.isnan(merged[:, self._room])
            self._thin(merged, 1 + is_full)
            self._weight[is_full] *= 2
            self._merged = self._used = self._room

    def _thin(self, ordered: Reals, every: Array) -> None:
        """From a random start, which favours neither end."""
        for step in distinct(every[every > 1]).tolist():
            rows = where(every == step)
            kept = ordered[rows, self._random.integers(step) :: step]
            ordered[rows, : kept.shape[1]], ordered[rows, kept.shape[1] :] = kept, np.nan

    def _merge(self) -> Reals:
        new, merged = self._numbers[:, self._merged : self._used], self._numbers[:, : self._used]
        if (self._weight > 1).any():
            new.sort()
            self._thin(new, self._weight)
        merged.sort()
        self._merged = self._used
        return merged

    def tails(self, share: float) -> Distributions:
        """Each group's distribution, in which quantiles are right up to that share from either end."""
        merged = self._merge()
        count = merged.shape[1] - np.isnan(merged).sum(1)
        end = np.minimum(np.ceil(share * count).astype(int) + 1, count)
        low, high = Ragged.counting(end), Ragged.counting(np.minimum(end, count - end), np.maximum(count - end, end))
        group, place = np.append(low.owners, high.owners), np.append(low.data, high.data)
        order = np.argsort(group, kind="stable")
        group, place = group[order], place[order]
        weight = np.where(np.diff(group, prepend=-1), 1.0, np.diff(place, prepend=0))
        return Distributions(ints(group), merged[group, place], weight, len(merged), is_sorted=True)
