"""One chain over a graph and some spaces, with factors that span them, and optionally a user's own proposal.

Variables are numbered with the graph's first, then each space's.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Array, Ints, chain, ints, starts, where
from pdbsqlite._graph.space import Space
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._native.base import Watch
from pdbsqlite._native.chain import Chain
from pdbsqlite._sampling.kernel import Kernel
from pdbsqlite._sampling.seeds import derive


class Propose(Protocol):
    def __call__(self, world: Ints, rng: random.Random) -> tuple[Sequence[tuple[int, int]], float] | None:
        """Variables with their new values, and the log Hastings ratio."""


@dataclass(frozen=True, eq=False)
class Composite:
    graph: Graph
    spaces: list[Space]
    spanning: list[Spanning]
    sampler: str
    propose: Propose | None = None

    @cached_property
    def first(self) -> list[int]:
        """Where each space's variables begin; the last is the number of variables."""
        return list(starts(np.array([len(self.graph), *map(len, self.spaces)]))[1:].tolist())

    @property
    def sweep(self) -> int:
        return max(self.first[-1], 1)

    @property
    def on_caller(self) -> bool:
        return any(space.on_caller for space in self.spaces) or any(factor.on_caller for factor in self.spanning)

    def forbids(self, world: Ints) -> bool:
        """Whether a spanning factor does."""
        return any(factor.log_weight(world) == -math.inf for factor in self.spanning)

    def states(self, world: Ints) -> Ints:
        """Values that differ where a variable has moved."""
        own, *others, _ = np.split(world, self.first)
        return chain([own, *(space.states(values) for space, values in zip(self.spaces, others))])

    def chain(self, worlds: Ints, seed: int, watch: Watch, scale: float = 1) -> "CompositeChain":
        return CompositeChain(self, worlds[0], seed, watch, scale)


class CompositeChain:
    def __init__(self, model: Composite, world: Ints, seed: int, watch: Watch, scale: float = 1) -> None:
        """`scale` multiplies every log weight."""
        self._model, self._watch, self._scale, self._rng = model, watch, scale, random.Random(seed)
        self.world = world.copy()
        self._has_moved = np.zeros(len(world), bool)
        self._is_stepwise = bool(model.spanning or model.propose)
        graph, own = model.graph, np.ascontiguousarray(world[None, : len(model.graph)])
        sampler = "gibbs" if self._is_stepwise or not len(graph) else model.sampler
        self._graph = Kernel(graph, sampler).chain(own, seed, watch, scale)
        self._spaces = [
            space.chain(world[first:end], model.sampler, derive(seed, first), watch, scale)
            for space, first, end in zip(model.spaces, model.first, model.first[1:])
        ]
        self._spanning = self._spanning_weights()

    def _spanning_weights(self) -> list[float]:
        return [factor.log_weight(self.world) for factor in self._model.spanning]

    @property
    def broken(self) -> int:
        """How many spanning factors forbid the world. A chain never raises this number."""
        return self._spanning.count(-math.inf)

    def log_weight(self) -> float:
        """At scale 1, and without the graph's part."""
        return sum(self._spanning) + sum(walker.log_weight() for walker in self._spaces)

    def advance(self, updates: int) -> None:
        model = self._model
        if not self._is_stepwise:
            self._graph.advance(math.ceil(updates * len(model.graph) / model.sweep))
            for walker, space in zip(self._spaces, model.spaces):
                walker.advance(math.ceil(updates * len(space) / model.sweep))
            return
        for _ in range(updates):
            self._watch.spend(500)
            self._take_own() if model.propose is None else self._take_proposed(model.propose)

    def _collect(self) -> tuple[Array, Array]:
        """Brings `world` up to date. Returns the variables that changed, and what they were."""
        found = [self._graph.changes(), *(walker.changes() for walker in self._spaces)]
        variables = chain([own + first for (own, _), first in zip(found, [0, *self._model.first]) if len(own)])
        before = self.world[variables]
        after = chain([values for _, values in found])
        self.world[variables], differs = after, before != after
        self._has_moved[variables] = True
        return variables[differs], before[differs]

    def _undo(self, variables: Array, before: Array) -> None:
        first = self._model.first
        in_graph = variables < first[0]
        self._graph.assign(ints(variables[in_graph]), ints(before[in_graph]))
        for walker, begin, end in zip(self._spaces, first, first[1:]):
            inside = (variables >= begin) & (variables < end)
            walker.assign(variables[inside] - begin, before[inside])
        self._collect()

    def _settle(self, gain: float) -> None:
        """Keeps what has changed, or undoes it, by the Metropolis test on `gain` and the spanning factors."""
        variables, before = self._collect()
        if not len(variables):
            return
        if gain > -math.inf:
            weights = self._spanning_weights()
            mended = self.broken - weights.count(-math.inf)
            change = sum(new - old for new, old in zip(weights, self._spanning) if min(new, old) > -math.inf)
            if mended > 0 or (mended == 0 and math.log(1 - self._rng.random()) <= gain + self._scale * change):
                self._spanning = weights
                return
        self._undo(variables, before)

    def _take_own(self) -> None:
        """These steps are reversible for their own factors, so only the spanning ones are left to test."""
        values: dict[int, int] = {}
        # Two steps at once can pass through a world that a spanning factor forbids.
        for _ in range(1 + (self._rng.random() < 0.3)):
            variable = self._rng.randrange(self._model.sweep)
            part = sum(first <= variable for first in self._model.first)
            if part:
                self._spaces[part - 1].advance(1, at_random=True)
                continue
            own, value = ints([variable]), self._rng.randrange(self._model.graph.size[variable])
            if math.log(1 - self._rng.random()) <= self._graph.assign(own, ints([value])):
                values[variable] = value
            else:
                self._graph.assign(own, ints([values.get(variable, self.world[variable])]))
        self._settle(0)

    def _take_proposed(self, propose: Propose) -> None:
        proposed = propose(self.world, self._rng)
        if proposed is None:
            return
        (changes, gain), first, broken = proposed, self._model.first, 0
        plain = dict(change for change in changes if change[0] < first[0])
        if plain:
            gain += self._graph.assign(ints(list(plain)), ints(list(plain.values())))
        for walker, begin, end in zip(self._spaces, first, first[1:]):
            for variable, target in changes:
                if begin <= variable < end:
                    soft, hard = walker.move(variable - begin, target)
                    gain, broken = gain + self._scale * soft, broken + hard
        self._settle(-math.inf if broken > 0 else gain)

    def changes(self) -> tuple[Ints, Ints]:
        self._collect()
        moved = where(self._has_moved)
        self._has_moved[moved] = False
        return moved, self.world[moved]

    def worlds(self) -> Ints:
        self._collect()
        return self.world[None].copy()


Walking = Chain | CompositeChain
