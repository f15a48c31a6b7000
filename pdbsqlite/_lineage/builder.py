"""Makes layers of gates, leaving out those whose outcome is plain. Every call works on whole arrays of them."""

from copy import copy

import numpy as np

from pdbsqlite._graph.layers import FALSE, TRUE, Layer, Operation
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    distinct_pairs,
    flags_of,
    indices,
    ints,
    links,
    number,
    where,
)
from pdbsqlite._lineage.hubs import Hubs


def always(count: int, literal: int = TRUE) -> Ints:
    return np.full(count, literal, np.int32)


class Builder:
    def __init__(self, size: Ints, hubs: Hubs | None = None) -> None:
        self.settings = Ragged.counting(size)
        self.layers: list[Layer] = []
        self._size, self._gates = size, 1 + len(self.settings.data)
        # With hubs, the literals that only say that one variable has one of some values, and the leaves of those.
        self._hubs, self._sets, self._set_leaves = hubs, indices(0), Ragged.empty()

    def emit(
        self,
        operation: Operation,
        literals: Ragged,
        operand: Array | None = None,
        coefficient: Reals | None = None,
        ranks: tuple[int, int] = (0, 0),
        keys: int = 0,
        function: int = 0,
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
            function=function,
        )
        if len(layer):
            self.layers.append(layer)
        self._gates += len(layer)
        return indices(len(layer)) + np.int32(layer.first)

    def fork(self) -> "Builder":
        """One to which gates can be added while this one stays as it is."""
        own = copy(self)
        own.layers = list(self.layers)
        return own

    def has_value(self, variables: Ints, values: Array) -> Ints:
        found, hubs = self._leaves(variables, values), self._hubs
        if hubs is not None and len(at := where(hubs.hub[variables] >= 0)):
            same, first = number([found[at]], len(at))
            own = at[first]
            giving = hubs.values.take(hubs.first[variables[own]] + values[own])
            leaves = self._leaves(hubs.hub[variables[own]][giving.owners], giving.data)
            found[at] = self.any_of(giving.owners, leaves, len(own))[same]
        return found

    def parts_of(self, literals: Ints) -> Ragged:
        """For each, literals that exclude each other and of which one holds when it does."""
        at = np.minimum(np.searchsorted(self._sets, literals), len(self._sets) - 1)
        is_set = self._sets[at] == literals if len(self._sets) else np.zeros(len(literals), bool)
        choices = Ragged.stack([self._set_leaves, Ragged.rectangle(literals[:, None])])
        return choices.take(np.where(is_set, at, len(self._sets) + indices(len(literals))))

    @property
    def has_sets(self) -> bool:
        return len(self._sets) > 0

    def _is_of_one_variable(self, inputs: Ragged) -> tuple[Flags, Flags]:
        """For each row of distinct literals: whether they are values of one variable, and all of those."""
        leaf = np.minimum((inputs.data >> 1) - 1, len(self.settings.data) - 1)
        variable, example = self.settings.owners[leaf], np.zeros(len(inputs), np.int32)
        example[inputs.owners] = variable
        is_value = (inputs.data >> 1 == leaf + 1) & ((inputs.data & 1 == 0) | (self._size[variable] == 2))
        is_one = inputs.sums(~is_value | (variable != example[inputs.owners])) == 0
        return is_one, is_one & (inputs.lengths == self._size[example])

    def _leaves(self, variables: Ints, values: Array) -> Ints:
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
        if self.has_sets:
            parts = self.parts_of(literals)
            owner, literals = owner[parts.owners], parts.data
        is_sure = flags_of(owner[literals == TRUE], count)
        is_open = (literals > TRUE) & ~is_sure[owner]
        inputs = distinct_pairs(owner[is_open], literals[is_open], count)
        is_set, is_all = np.zeros((2, count), bool) if self._hubs is None else self._is_of_one_variable(inputs)
        found, single, several = ints(is_sure | is_all), inputs.lengths == 1, where((inputs.lengths > 1) & ~is_all)
        found[single] = inputs.data[inputs.start[:-1][single]]
        chosen = inputs.take(several)
        found[several] = 2 * self.emit(Operation.ALL, chosen.holding(chosen.data ^ 1)) + 1
        if len(sets := several[is_set[several]]):
            self._sets = chain([self._sets, found[sets]])
            self._set_leaves = Ragged.stack([self._set_leaves, inputs.take(sets)])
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
