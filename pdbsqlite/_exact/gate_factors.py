"""Truths of a layered lineage as factors. A gate is a chain of *spare* variables, each its count so far."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._errors import Declined
from pdbsqlite._exact.counters import MOST_INPUTS, Counters
from pdbsqlite._exact.elimination import cheapest
from pdbsqlite._graph.conjunctions import Reading
from pdbsqlite._graph.layers import Layers
from pdbsqlite._graph.potentials import Entries, Potential, Tables
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, chain, ints, number, where

_MOST_ENTRIES, _MOST_DISTINCT = 5e8, 2e7  # in all steps: some seconds; and in their distinct tables; chosen


@dataclass(frozen=True, eq=False, kw_only=True)
class _Steps:
    """One for each input of each gate that a function needs, and for each literal that must hold."""

    owner: Ints
    literal: Ints
    place: Ints  # in its gate; -1 for one that must hold
    weight: Ints
    states: Ints  # of its spare, the last being any count beyond its gate's range
    source: Ints  # the last step of its literal's gate; -1 for a leaf


class Gates:
    """The truths of a lineage, with the steps and the entries that each takes: infinite if it does not only count."""

    def __init__(self, layers: Layers, size: Ints) -> None:
        self.layers, self.size, self.reading, self.counters = layers, size, Reading(layers, size), Counters.of(layers)
        inputs, states = self.counters.inputs, np.maximum(self.counters.high, 0) + 2.0
        own = np.where(inputs.lengths > 0, inputs.lengths * states ** np.array([[0], [2]]), np.inf)
        own[:, 1 : 1 + len(layers.leaves.data)] = 0
        self._costs, before = own, 0 * states
        # Once for each level, since a product may come after its reader.
        while not np.array_equal(before, self._costs[0]):
            before, self._costs = self._costs[0], own + [inputs.sums(cost[inputs.data >> 1]) for cost in self._costs]

    def serves(self, literals: Ints) -> Flags:
        """If they are too costly together, the cheapest. A shared gate is then counted for each of its readers."""
        steps, entries = self._costs[:, literals >> 1]
        try:
            Failures(self, literals).reads(where(steps < np.inf))
        except Declined:
            return cheapest(steps + 1, MOST_INPUTS) & cheapest(entries + 1, _MOST_ENTRIES)
        return np.asarray(steps < np.inf)


class Failures:
    """Whether each of these literals fails."""

    def __init__(self, gates: Gates, literals: Ints) -> None:
        self._layers, self._size, self._literals = gates.layers, gates.size, literals
        self._reading, self._counters = gates.reading, gates.counters

    def _steps(self, some: Ints) -> _Steps:
        gates, required = self._counters, self._reading.flattened(self._literals[some] ^ 1)
        owner, literal, parts, done = required.owners, ints(required.data), [], 0
        rest: tuple[Array, ...] = np.full(len(owner), -1), 0 * owner, 0 * owner + 1
        while len(literal):
            gate, done = literal >> 1, done + len(literal)
            inner = where((gate == 0) | (gate > len(self._layers.leaves.data)))
            node, first = number([owner[inner], gate[inner]], len(inner))
            lengths = gates.inputs.lengths[own := gate[inner[first]]]
            if done + lengths.sum(dtype=float) > MOST_INPUTS:
                raise Declined("its gates are too many")
            at, source = gates.inputs.positions(own), np.full(len(literal), -1)
            source[inner] = done + at.start[1:][node] - 1
            parts.append((owner, literal, *rest, source))
            owner, literal = owner[inner[first]][at.owners], gates.inputs.data[at.data]
            rest = Ragged.counting(lengths).data, gates.weight[at.data], np.maximum(gates.high[own], 0)[at.owners] + 2
        steps = _Steps(**{name: chain([part[k] for part in parts]) for k, name in enumerate(_Steps.__annotations__)})
        if (steps.states.astype(float) ** 2).sum() > _MOST_ENTRIES:
            raise Declined("its gates count too far")
        return steps

    def _leaves(self, steps: _Steps, count: int) -> Ragged:
        """Each owner's steps that read one."""
        at = where(steps.source < 0)
        grouped = Ragged.grouping(steps.owner[at], count)
        return grouped.holding(at[grouped.data])

    def reads(self, some: Ints) -> Ragged:
        if not len(some):
            return Ragged.empty()
        steps, layers = self._steps(some), self._layers
        leaves = self._leaves(steps, len(some))
        return leaves.holding(layers.variables[layers.leaves.owners[(steps.literal[leaves.data] >> 1) - 1]])

    def factors(self, some: Ints, variables: Ragged, first_spare: int) -> tuple[Ints, list[Potential]]:
        steps, layers = self._steps(some), self._layers
        spare, at = ints(np.cumsum(steps.place >= 0) - 1 + first_spare), self._leaves(steps, len(some)).data
        read, size, gate = spare[steps.source], steps.states[steps.source], steps.literal >> 1
        low, high = self._counters.low[gate], self._counters.high[gate]
        read[at], size[at] = variables.data, self._size[layers.variables[layers.leaves.owners[gate[at] - 1]]]
        low[at] = high[at] = layers.leaves.data[gate[at] - 1]
        found: list[Potential] = []
        for spares in range(3):
            own = where(np.minimum(steps.place + 1, 2) == spares)
            shapes = [column[own] for column in (size, low, high, steps.literal & 1, steps.weight, steps.states)]
            table, first = number(shapes, len(own))
            arguments = [read[own], *(spare[own] - back for back in reversed(range(spares)))]
            found += [Tables(arguments, table, _step_tables([own[first] for own in shapes], spares))] * bool(len(own))
        return steps.states[steps.place >= 0], found


def _step_tables(shapes: list[Ints], spares: int) -> Entries:
    """Over the variable that is read, and then the spare before and the step's own, as far as there are any."""
    areas = shapes[0] * shapes[-1].astype(float) ** spares
    if areas.sum() > _MOST_DISTINCT:
        raise Declined("its gates count too far")
    cells = Ragged.counting(ints(areas))
    _, low, high, is_negated, weight, states = (own[cells.owners] for own in shapes)
    value, counts = np.divmod(cells.data, states**spares)
    holds, (before, after) = ((value >= low) & (value <= high)) != is_negated, np.divmod(counts, states)
    is_allowed = after == np.minimum(before + weight * holds, states - 1) if spares else holds
    return Entries.dense(cells.holding(np.where(is_allowed, 0, -np.inf)))
