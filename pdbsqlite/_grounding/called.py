"""A function of some variables as a term of the numbers' density."""

import numpy as np

from pdbsqlite._graph.ragged import Array, Ints, Reals, distinct, indices
from pdbsqlite._graph.spanning import Spanning


class CalledWeigher:
    """The function is given the numbers themselves among the other variables' choices."""

    def __init__(self, factor: Spanning) -> None:
        self.free: Ints = distinct(factor.variables)
        self.on_caller = factor.on_caller
        self._weigh, self._order = factor.weigh, np.searchsorted(self.free, factor.variables)
        self._remembering = Spanning(factor.name, indices(len(self._order)), factor.weigh)

    def weigh(self, values: Ints, numbers: tuple[Ints, Reals] | None = None) -> float:
        """`values` are those of `free`, and `numbers` some of those variables with theirs."""
        if numbers is None or not len(numbers[0]):
            return self._remembering.log_weight(values[self._order])
        mixed: Array = values.astype(float)
        mixed[self.free.searchsorted(numbers[0])] = numbers[1]
        return self._weigh(mixed[self._order])
