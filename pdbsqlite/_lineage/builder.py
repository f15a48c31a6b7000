"""Makes layers of gates, leaving out those whose outcome is plain. Every call works on whole arrays of them."""

import numpy as np

from pdbsqlite._graph.layers import FALSE, TRUE, Layer, Operation
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, distinct_pairs, flags_of, indices, ints, links, number


def always(count: int, literal: int = TRUE) -> Ints:
    return np.full(count, literal, np.int32)


class Builder:
    def __init__(self, size: Ints) -> None:
        self.settings = Ragged.counting(size)
        self.layers: list[Layer] = []
        self._size, self._gates = size, 1 + len(self.settings.data)

    def emit(
        self,
        operation: Operation,
        literals: Ragged,
        operand: Array | None = None,
        coefficient: Reals | None = None,
        ranks: tuple[int, int] = (0, 0),
        keys: int = 0,
    ) -> Ints:
        """Returns the new gates."""
        layer = Layer(
            operation=operation,
            first=self._gates,
            literals=literals.holding(ints(literals.data)),
            operand=ints([] if operand is None else operand),
            coefficient=np.ascontiguousarray([] if coefficient is None else coefficient, np.float64),
            skipped=ranks[0],
            end=ranks[1],
            keys=keys,
        )
        if len(layer):
            self.layers.append(layer)
        self._gates += len(layer)
        return indices(len(layer)) + np.int32(layer.first)

    def has_value(self, variables: Ints, values: Array) -> Ints:
        """A variable of two values has one leaf, so that its two literals are seen to be opposites."""
        is_negated = (self._size[variables] == 2) & (values == 0)
        return ints(2 * (1 + self.settings.start[variables] + values + is_negated) + is_negated)

    def both(self, left: Ints, right: Ints) -> Ints:
        low, high = np.minimum(left, right), np.maximum(left, right)
        found = np.where((low == FALSE) | (low ^ high == 1), np.int32(FALSE), high)
        new = np.flatnonzero((low > TRUE) & (low ^ high > 1))
        pair, first = number([low[new], high[new]], len(new))
        found[new] = 2 * self.emit(Operation.ALL, links(low[new[first]], high[new[first]]))[pair]
        return found

    def either(self, left: Ints, right: Ints) -> Ints:
        return self.both(left ^ 1, right ^ 1) ^ 1

    def any_of(self, owner: Array, literals: Ints, count: int) -> Ints:
        """For each owner below `count`, whether one of its literals holds."""
        is_sure = flags_of(owner[literals == TRUE], count)
        is_open = (literals > TRUE) & ~is_sure[owner]
        inputs = distinct_pairs(owner[is_open], literals[is_open], count)
        found, single, several = ints(is_sure), inputs.lengths == 1, np.flatnonzero(inputs.lengths > 1)
        found[single] = inputs.data[inputs.start[:-1][single]]
        inputs = inputs.take(several)
        found[several] = 2 * self.emit(Operation.ALL, inputs.holding(inputs.data ^ 1)) + 1
        return found

    def first(self, owner: Array, literals: Ints, order: Array, skipped: int, end: int) -> Ints:
        """Whether each literal holds, after `skipped` to `end` - 1 of its owner's that are earlier in `order`."""
        order = order[literals[order] != FALSE]
        lists = Ragged.grouping(owner[order], int(owner.max(initial=0)) + 1)
        found, order = always(len(literals), FALSE), order[lists.data]
        end = min(end, int(lists.lengths.max()))
        if skipped < end:
            found[order] = 2 * self.emit(Operation.FIRST, lists.holding(literals[order]), ranks=(skipped, end))
        return found

    def reach(self, origin: Array, target: Array, literals: Ints, count: int) -> Ints:
        """Whether each of `count` nodes is reached by edges whose literals hold. Paths begin at the origin -1."""
        edges = Ragged.grouping(origin + 1, count + 1)
        return 2 * self.emit(Operation.REACH, edges.holding(literals[edges.data]), target[edges.data] + 1)[1:]
