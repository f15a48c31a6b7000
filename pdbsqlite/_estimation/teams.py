"""How much worse than independent the worlds of many chains are. The chains are dealt into *teams*, which are
independent of each other, so the spread of the teams' means is the error of the whole, whatever a chain remembers.
"""

import numpy as np

from pdbsqlite._graph.ragged import Array, Reals, padded

TEAMS = 32  # world k of a bundle is of team k % TEAMS


class Teams:
    def __init__(self, rows: int) -> None:
        self._worlds = np.zeros(TEAMS)
        self._counts, self._sums = np.zeros((2, rows, TEAMS))
        self._squares, self._origin = np.zeros(rows), np.full(rows, np.nan)

    def add(self, seen: Array) -> None:
        """For each row and world: whether it is present; or else its number, with NaN where it is absent."""
        rows, worlds = seen.shape
        if rows > len(self._counts):
            self._counts, self._sums, self._squares = (
                padded(own, rows) for own in (self._counts, self._sums, self._squares)
            )
            self._origin = padded(self._origin, rows, np.nan)
        self._worlds += _by_team(np.ones((1, worlds)))[0]
        self._counts += _by_team(seen if seen.dtype == bool else ~np.isnan(seen))
        if seen.dtype != bool:
            self._origin = np.where(np.isnan(self._origin), np.fmax.reduce(seen, 1), self._origin)
            deviations = np.nan_to_num(seen - self._origin[:, None])
            self._sums += _by_team(deviations)
            self._squares += (deviations**2).sum(1)

    @property
    def share(self) -> Reals:
        return np.asarray(self._counts.sum(1) / max(self._worlds.sum(), 1))

    def inflations(self) -> tuple[Reals, Reals]:
        """For each row's presence and for its number: the variance of the mean over that from independent worlds."""
        count, share, teams = self._counts.sum(1), self.share, max(int(np.count_nonzero(self._worlds)), 2)
        with np.errstate(all="ignore"):
            mean = self._sums.sum(1) / count
            of_presence = ((self._counts - share[:, None] * self._worlds) ** 2).sum(1) / (count * (1 - share))
            of_number = ((self._sums - mean[:, None] * self._counts) ** 2).sum(1) / (self._squares - count * mean**2)
        one, other = (
            np.maximum(np.nan_to_num(own, posinf=0) * teams / (teams - 1), 1) for own in (of_presence, of_number)
        )
        return one, other


def _by_team(values: Array) -> Reals:
    values = np.pad(values, ((0, 0), (0, -values.shape[1] % TEAMS))) if values.shape[1] % TEAMS else values
    return np.asarray(values.reshape(len(values), values.shape[1] // TEAMS, TEAMS).sum(1))
