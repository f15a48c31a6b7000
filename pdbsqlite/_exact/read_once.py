"""Exact chances of a layered lineage's truths, wherever a gate's inputs share no component.

P(all) is then a product. A gate's *support* is the components that it reads.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.closed_numbers import ClosedNumbers, Compared, Intervals, chances_of, intersected
from pdbsqlite._graph.distributions import ROUNDING
from pdbsqlite._graph.layers import Layer, Layers, Operation
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    distinct,
    flags_of,
    indices,
    ints,
    number,
    where,
)
from pdbsqlite._native.sums import rank_chances
from pdbsqlite._sampling.independent import Masses

# Variables that one layer may gather, and more for each input in the lineage: about what sampling it all would cost.
_SPARE_SUPPORT, _SUPPORT_AN_INPUT = 1_000_000, 4
_MOST_RANKING = 500_000_000  # rows times their LIMIT: about half a second


@dataclass(frozen=True, eq=False)
class Product:
    """For each input of an ALL, its block's chance. Only the first of a quantity's intervals has one, and the ends."""

    holds: Reals
    quantity: Ints | None = None
    ends: Reals | None = None


@dataclass(frozen=True, eq=False)
class Ranked:
    """For each input of a FIRST, as ranks.h describes them."""

    chances: Reals
    left: Reals
    previous: Ints


class Chances:
    """`of[literal]` is NaN where it is not known. A literal and its opposite are each accurate when tiny."""

    def __init__(
        self,
        layers: Layers,
        masses: Masses,
        control: Control,
        numbers: ClosedNumbers | None = None,
        steps: dict[Layer, Product | Ranked | Compared] | None = None,
    ) -> None:
        """`steps` is filled with how each layer's were found."""
        self._intervals = None if numbers is None else Intervals(layers.truths)
        self.is_discrete = np.arange(layers.truths) <= len(masses.leaves.data)  # whether a truth reads no number
        self._masses, self._leaves = masses, len(masses.leaves.data)
        self._most_support = _SPARE_SUPPORT + _SUPPORT_AN_INPUT * sum(len(own.literals.data) for own in layers.layers)
        self.of = np.full(2 * layers.truths, np.nan)
        self._pairs = self.of.reshape(-1, 2)
        self._pairs[0] = 0, 1
        mass, variable = masses.leaves.data, masses.leaves.owners
        others = masses.rest[variable] + np.maximum(masses.leaves.sums(mass)[variable] - mass, 0)
        self._pairs[1 : 1 + self._leaves] = np.stack([mass, others], 1)
        # Supports are stretches of `_read`. The length -1 is for one that is not kept.
        self._variable = variable
        self._read, self._start, self._length = (
            masses.component[variable],
            np.arange(layers.truths) - 1,
            np.full(layers.truths, -1),
        )
        self._start[0], self._length[0], self._length[1 : 1 + self._leaves] = 0, 0, np.where(np.isnan(mass), -1, 1)
        for layer in layers.layers:
            control.check()
            step: Product | Ranked | Compared
            if layer.operation == Operation.ALL:
                step = self._all(layer)
            elif layer.operation == Operation.FIRST and layer.end * len(layer) <= _MOST_RANKING:
                step = self._first(layer)
            elif layer.operation in (Operation.LESS, Operation.EQUAL) and numbers is not None:
                self._compared(step := numbers.compared(layer))
            else:
                continue
            if steps is not None:
                steps[layer] = step

    def solve(self, literals: Ints, solver: Callable[[Ints], Reals]) -> None:
        """Asks another method for those that are not known."""
        if len(left := ints(distinct(literals[np.isnan(self.of[literals])]))):
            found = solver(left)
            self.of[left ^ 1] = np.where(np.isnan(found), self.of[left ^ 1], 1 - found)
            self.of[left] = np.where(np.isnan(found), self.of[left], found)

    def is_leaf(self, literals: Array) -> Flags:
        return np.asarray((literals > 1) & (literals < 2 * (1 + self._leaves)))

    def blocks(self, owner: Ints, literals: Array, joins: Flags, quantity: Ints | None = None) -> tuple[Ints, Ints]:
        """Numbers each owner's inputs, giving one number to the leaves of a variable that `joins` marks, and to
        the intervals of one quantity.
        """
        key = np.arange(len(literals)) + len(self._masses.rest)
        key[joins] = self._variable[(literals[joins] >> 1) - 1]
        key = key if quantity is None else np.where(quantity < 0, key, ~quantity)
        return number([owner, key], len(owner))

    def supports(self, owner: Ints, literals: Array, count: int) -> tuple[Flags, Ragged]:
        """The owners whose literals are known and share no component, and each one's support. Owners come in order."""
        gate = literals >> 1
        is_sound = ~flags_of(owner[self._length[gate] < 0], count)
        cost = np.bincount(owner, self._length[gate], count) * is_sound
        if cost.sum() > self._most_support:
            order = np.argsort(cost, kind="stable")
            is_sound[order] &= np.cumsum(cost[order]) <= self._most_support
        places = Ragged.counting(self._length[gate] * is_sound[owner], self._start[gate])
        reader, variable = owner[places.owners], self._read[places.data]
        sizes = np.bincount(reader, minlength=count)
        is_sound &= np.bincount(reader[number([reader, variable], len(reader))[1]], minlength=count) == sizes
        return is_sound, Ragged.of(sizes, variable)

    def _all(self, layer: Layer) -> Product:
        """Negated leaves of one variable are a block: P(none of them) = 1 - their sum."""
        owner, literals, masses = layer.literals.owners, layer.literals.data, self._masses
        joins = self.is_leaf(literals) & (literals & 1 == 1)
        quantity, tails = (None, None) if self._intervals is None else self._intervals.of(literals)
        block, first = self.blocks(owner, literals, joins, quantity)
        holds, fails = self.of[literals[first]], np.bincount(block, self.of[literals ^ 1], len(first))
        sizes = np.bincount(block, minlength=len(first))
        several = where((sizes > 1) & joins[first])
        variable = self._variable[(literals[first[several]] >> 1) - 1]
        is_whole = sizes[several] == masses.leaves.lengths[variable]
        holds[several] = np.where(is_whole, masses.rest[variable], np.maximum(1 - fails[several], 0))
        if self._intervals is not None and quantity is not None and tails is not None:
            at, tails = where(quantity[first] >= 0), intersected(block, tails, len(first))
            holds[at], fails[at] = chances_of(tails[at]).T
            at = at[np.bincount(owner[first])[owner[first[at]]] == 1]
            self._intervals.note(owner[first[at]] + np.int32(layer.first), quantity[first[at]], tails[at])
            self.is_discrete[layer.gates] = layer.literals.sums(~self.is_discrete[literals >> 1]) == 0
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.bincount(owner[first], np.where(fails < 0.5, np.log1p(-fails), np.log(holds)), len(layer))
        is_sound, supports = self.supports(owner[first], literals[first], len(layer))
        self._pairs[layer.gates] = np.where(is_sound[:, None], np.stack([np.exp(logs), 0 - np.expm1(logs)], 1), np.nan)
        self._start[layer.gates] = len(self._read) + supports.start[:-1]
        self._length[layer.gates] = np.where(is_sound, supports.lengths, -1)
        self._read = chain([self._read, supports.data])
        if quantity is None or tails is None:
            return Product(holds[block])
        is_later = (quantity >= 0) & ~flags_of(first, len(block))
        return Product(np.where(is_later, np.inf, holds[block]), quantity, tails[block, 4:])

    def _compared(self, found: Compared) -> None:
        assert self._intervals is not None
        self._intervals.note(found.gates, found.quantity, found.tails)
        self._pairs[found.gates] = chances_of(found.tails)
        self._start[found.gates] = len(self._read) + found.supports.start[:-1]
        self._length[found.gates], self._read = found.supports.lengths, chain([self._read, found.supports.data])

    def _first(self, layer: Layer) -> Ranked:
        """The supports would be quadratic, so what reads these gates is left to sampling, unless it is a sum."""
        owner, literals = layer.literals.owners, layer.literals.data
        block, first = self.blocks(owner, literals, self.is_leaf(literals) & (literals & 1 == 0) & (layer.end == 1))
        is_sound = self.supports(owner[first], literals[first], len(layer.literals))[0]
        is_repeat = ~flags_of(number([owner, literals], len(owner))[1], len(owner))
        is_sound = (is_sound & ~flags_of(owner[is_repeat], len(is_sound)))[owner]
        inputs: Reals = np.nan_to_num(np.stack([self.of[literals], self.of[literals ^ 1]], 1))
        ranked = _given_none_before(inputs, Ragged.grouping(block, len(first)))
        chance = rank_chances(ints(layer.literals.start), inputs, layer.skipped, layer.end)
        self._pairs[layer.gates] = np.where(is_sound[:, None], np.stack([chance, 1 - chance], 1), np.nan)
        return ranked


def _given_none_before(chances: Reals, blocks: Ragged) -> Ranked:
    """For the first of all, one variable's leaves count as independent, each with its chance if none before it holds.

    The chances (.5, .25) become (.5, .5).
    """
    blocks = blocks.take(where(blocks.lengths > 1))
    later, lengths = 1 - blocks.sums(chances[blocks.data, 0]), blocks.lengths
    later[later < ROUNDING] = 0
    own, ranked = indices(len(blocks)), Ranked(chances, np.ones(len(chances)), np.zeros(len(chances), np.int32))
    ranked.previous[blocks.data[1:]] = np.diff(blocks.data) * (np.diff(blocks.owners) == 0)
    for back in range(1, lengths.max(initial=0) + 1):
        own = own[lengths[own] >= back]
        at = blocks.data[blocks.start[own + 1] - back]
        left = later[own] + chances[at, 0]
        chances[at] = np.stack([chances[at, 0], later[own]], 1) / np.where(left > 0, left, 1)[:, None]
        chances[at[left == 0], 1], later[own], ranked.left[at] = 1, left, left
    return ranked
