"""Keeps enough of many groups' sampled numbers for their quantiles, in bounded memory."""

import numpy as np

from pdbsqlite._graph.distributions import Distributions
from pdbsqlite._graph.ragged import Reals, ints

_MOST_KEPT = 2**24  # numbers in all: 128 MB
_LEAST_KEPT = 1024  # for a group; a share is then off by about 0.001


class Sketch:
    """A group that is full keeps every other number in their order, at twice the weight (Munro and Paterson 1980).

    One with room to spare keeps all, so a rare one loses nothing.
    """

    def __init__(self, groups: int) -> None:
        self._room = max(_MOST_KEPT // max(groups, 1), _LEAST_KEPT)
        self._kept, self._weight = np.empty((groups, 0)), np.ones(groups, np.int64)
        self._waiting: list[Reals] = []
        self._random = np.random.default_rng(0)

    def add(self, numbers: Reals) -> None:
        """A row for each group, with NaN for the worlds that lack it."""
        self._waiting.append(numbers)
        if 2 * sum(own.shape[1] for own in self._waiting) >= self._room:
            self._kept, self._waiting = self._merged(), []
            while len(full := np.flatnonzero(~np.isnan(self._kept[:, self._room :][:, :1]).all(1))):
                self._kept[full] = self._thinned(self._kept[full], np.full(len(full), 2))
                self._weight[full] *= 2
            self._kept = self._kept[:, : self._room]

    def _thinned(self, ordered: Reals, every: np.ndarray) -> Reals:
        """From a random start, which favours neither end."""
        for step in np.unique(every[every > 1]).tolist():
            rows = np.flatnonzero(every == step)
            kept = ordered[rows, self._random.integers(step) :: step]
            ordered[rows] = np.nan
            ordered[rows, : kept.shape[1]] = kept
        return ordered

    def _merged(self) -> Reals:
        new = np.hstack([self._kept[:, :0], *self._waiting])
        if (self._weight > 1).any():
            new = self._thinned(np.sort(new), self._weight)
        merged = np.hstack([self._kept, new])
        merged.sort()
        return merged

    def distributions(self) -> Distributions:
        """Of equal numbers, one stands for all."""
        self._kept, self._waiting = self._merged(), []
        kept, is_last = self._kept, ~np.isnan(self._kept)
        is_last[:, :-1] &= kept[:, :-1] != kept[:, 1:]
        group, place = np.nonzero(is_last)
        weight = np.where(np.diff(group, prepend=-1), place + 1, np.diff(place, prepend=0)).astype(float)
        return Distributions(ints(group), kept[is_last], weight, len(kept), is_sorted=True)
