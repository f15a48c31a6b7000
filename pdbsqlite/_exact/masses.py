"""The exact marginals of a lineage's leaves, if every component can be eliminated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.elimination import ORDERING_COST, Budget, eliminable, marginals, plan_for
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.layers import Layers
from pdbsqlite._graph.ragged import Ints, Ragged, chain, flags_of, indices, where
from pdbsqlite._graph.space import Remainder
from pdbsqlite._native.exact import MOST_DRAWN_VALUES, Exact
from pdbsqlite._sampling.independent import Ancestry, Masses
from pdbsqlite._sampling.numbers.direct import Direct
from pdbsqlite._sampling.thinning import Thinned


@dataclass(frozen=True, eq=False)
class Drawable:
    """A graph whose worlds can be drawn exactly."""

    graph: Graph
    exact: Exact | None = None  # unless no factor ties two variables
    plan: tuple[float, int, float] = (0, 0, 0)
    thinned: Sequence[Thinned] = ()  # for the variables whose factors it lacks
    unknown: Ints | None = None  # others whose factors it lacks, which the caller draws
    direct: Direct | None = None

    @staticmethod
    def of(graph: Graph, budget: Budget, control: Control) -> "Drawable | None":
        if graph.tallies is not None:
            return None
        if not (len(graph.scopes) or len(graph.members) or graph.counts):
            return Drawable(graph)
        if ORDERING_COST * len(graph) > budget.total or graph.size.max() > MOST_DRAWN_VALUES:
            return None
        if len((graph := eliminable(graph, control)).members):
            return None
        plan = plan_for(graph, budget)
        exact = Exact(graph.native, *plan, control.watch())
        return Drawable(graph, exact, plan) if budget.choose(exact.entries, graph.components.lengths).all() else None

    def masses(self, layers: Layers) -> Masses:
        graph, variables = self.graph, layers.variables
        log_weights = graph.tables.take(graph.unary_table[variables])
        owner = log_weights.owners
        peak = np.maximum.reduceat(log_weights.data, log_weights.start[:-1]) if len(owner) else np.empty(0)
        mass = np.exp(log_weights.data - peak[owner])
        mass /= log_weights.sums(mass)[owner]
        component, is_tied, ancestry = variables, np.zeros(len(variables), bool), None
        if self.exact is not None:
            component = graph.component[variables]
            is_tied = (graph.components.lengths[component] > 1) | flags_of(graph.counted.data, len(graph))[variables]
        if self.exact is not None and is_tied.any():
            tied = where(flags_of(component[is_tied], len(graph.components)))
            mass[is_tied[owner]] = marginals(graph, self.exact, tied)[0].take(variables[is_tied]).data
            leaves = Ragged.of(np.bincount(variables, layers.leaves.lengths, len(graph)), layers.leaves.data)
            ancestry = Ancestry(graph=graph, components=tied, leaves=leaves, plan=self.plan)
        at = log_weights.start[layers.leaves.owners] + layers.leaves.data
        chances = layers.leaves.holding(mass[at])
        mass[at] = 0
        rest, place = log_weights.sums(mass), np.full(len(graph), -1, np.int32)
        place[variables] = indices(len(variables))
        lacking = [
            *(own.remainder.variables for own in self.thinned),
            *([] if self.unknown is None else [self.unknown]),
        ]
        is_unknown = flags_of(chain(lacking), len(graph) + 1)[variables]
        chances.data[is_unknown[chances.owners]] = rest[is_unknown] = np.nan
        return Masses(
            leaves=chances,
            rest=rest,
            component=component,
            is_tied=is_tied | is_unknown,
            ancestry=ancestry,
            thinned=[(own, _leaves_of(own.remainder, np.append(place, -1), layers)) for own in self.thinned],
            numbers=None if self.direct is None else (self.direct, *layers.drawn),
        )


def _leaves_of(remainder: Remainder, place: Ints, layers: Layers) -> Ragged:
    """`place` says where each of the graph's variables is among those with leaves, or is -1."""
    own = place[remainder.variables]
    at = Ragged.counting(np.where(own < 0, 0, np.append(layers.leaves.lengths, 0)[own]), layers.leaves.start[own])
    values = remainder.values.data[remainder.values.start[at.owners] + layers.leaves.data[at.data]]
    return at.holding(np.stack([at.data + 1, values], 1))
