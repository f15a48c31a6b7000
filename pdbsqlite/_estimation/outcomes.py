"""Collects the rows that a divided lineage's pieces give in worlds that are listed or drawn."""

import numpy as np

from pdbsqlite._estimation.independent import RowEstimator
from pdbsqlite._graph.ragged import Array, Ints, Reals, chain, flags_of, indices, number, where
from pdbsqlite._lineage.divided import Divided


def equal_numbers(columns: list[Array], numbers: Reals) -> tuple[Ints, Ints]:
    """Like `number`, with a row of reals beside the columns. NaN equals NaN."""
    bits = np.ascontiguousarray(np.where(np.isnan(numbers), np.inf, numbers + 0.0)).view(np.int32)
    return number([*columns, *bits.T], len(numbers))


class Outcomes:
    """An outcome is a row that a unit yields: one of its pieces, with a number or NaN for each open column."""

    def __init__(self, pieces: Divided) -> None:
        self._kind, first = number([pieces.unit, pieces.key], len(pieces))
        self._may_repeat = len(first) < len(pieces)
        self.piece, self.numbers, self.weight = indices(0), np.empty((0, len(pieces.open))), np.empty(0)

    def add(self, piece: Ints, world: Ints, numbers: Reals, weight: Reals) -> None:
        """Takes all that some units yield in some worlds."""
        if self._may_repeat:
            once = equal_numbers([self._kind[piece], world], numbers)[1]
            piece, numbers, weight = piece[once], numbers[once], weight[once]
        piece, numbers = chain([self.piece, piece]), np.concatenate([self.numbers, numbers])
        outcome, first = equal_numbers([self._kind[piece]], numbers)
        self.piece, self.numbers = piece[first], numbers[first]
        self.weight = np.bincount(outcome, np.append(self.weight, weight), len(first)).astype(float)

    def add_unseen(self) -> None:
        """A piece that gave no row may still do so, and so has an error to pass on."""
        unseen = where(~flags_of(self._kind[self.piece], len(self._kind))[self._kind])
        self.add(unseen, 0 * unseen, np.full((len(unseen), self.numbers.shape[1]), np.nan), np.zeros(len(unseen)))


def yielded(numbers: Reals) -> tuple[Ints, Ints, Reals]:
    """The piece, world and numbers of each row, from arrays by piece and world for presence and each open column."""
    piece, world = np.nonzero(~np.isnan(numbers[0]))
    return piece.astype(np.int32), world.astype(np.int32), numbers[1:, piece, world].T


class OutcomeEstimator(RowEstimator):
    """Its rows are outcomes, found as worlds are drawn."""

    def __init__(self, pieces: Divided) -> None:
        super().__init__(np.full(len(pieces), np.nan))
        self.outcomes, self._shape = Outcomes(pieces), (1 + len(pieces.open), len(pieces))

    @property
    def groups(self) -> Ints:
        return indices(self._shape[0] * self._shape[1])

    def add(self, seen: Array, worlds: int) -> None:
        piece, world, numbers = yielded(seen.reshape(*self._shape, worlds))
        self.outcomes.add(piece, world, numbers, np.ones(len(piece)))
        if not self.worlds:
            self.outcomes.add_unseen()
        self._counts, self.worlds = self.outcomes.weight.astype(np.int64), self.worlds + worlds
        self._exact, self._is_sampled = np.full(len(self._counts), np.nan), np.ones(len(self._counts), bool)
