"""The likeliest worlds in order, by Lawler's partition of each component's worlds.

What is left of a set of worlds without its best falls into one part for each variable: the worlds that first differ
from the best there. Each part's own best takes one elimination.
"""

import heapq
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import Declined
from pdbsqlite._exact.closed_form import COPIED_AT_ONCE
from pdbsqlite._exact.elimination import Budget, eliminable, planned
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, indices, ints, where


class Ranking:
    """Raises `Declined` unless elimination can hold every component, and `OutOfTime` at the deadline."""

    def __init__(self, graph: Graph, budget: Budget, control: Control) -> None:
        self._graph = graph = eliminable(graph, control)
        self._budget, self._control = budget, control
        exact = planned(graph, budget, control)
        if not replace(budget).choose(exact.entries, graph.components.lengths).all():
            raise Declined("elimination cannot hold the model")
        self._best, self._peaks = exact.best_with_weights(indices(len(graph.components)))
        self._values = Ragged.counting(graph.size)

    def _parts(self, components: Ints, places: Array, world: Ints, is_allowed: Flags) -> Iterator[tuple[Ragged, Reals]]:
        """The best of the allowed worlds that first differ from `world` at each of these places, and its loss."""
        graph = self._graph
        batch = np.cumsum(graph.components.lengths[components], dtype=np.int64) // COPIED_AT_ONCE
        for some in np.split(indices(len(batch)), np.flatnonzero(np.diff(batch)) + 1) if len(batch) else ():
            self._control.report("solving", None)
            if time.monotonic() > self._budget.deadline:
                raise OutOfTime
            copies = graph.subgraph(components[some])
            copy = Ragged(copies.first_variable, copies.variables).owners
            at = self._values.positions(copies.variables)
            kept = _in_part(
                self._values.data[at.data],
                *(
                    own[at.owners]
                    for own in (world[copies.variables], graph.rank[copies.variables] - places[some][copy])
                ),
            )
            own = copies.graph
            weights = np.where(kept & is_allowed[at.data], own.tables.take(own.unary_table).data, -np.inf)
            own = replace(
                own,
                unary_table=indices(len(own)) + len(own.tables),
                tables=Ragged.stack([own.tables, at.holding(weights)], float),
            )
            exact = planned(own, self._budget, self._control)
            if not np.isfinite(exact.entries).all():
                raise Declined("elimination cannot hold the model")
            best, peaks = exact.best_with_weights(indices(len(own.components)))
            loss = self._peaks[components[some]] - np.bincount(copy[own.components.heads], peaks, len(some))
            yield Ragged(copies.first_variable, best), np.maximum(np.nan_to_num(loss, nan=np.inf, posinf=np.inf), 0)

    def _of_component(self, component: int) -> Iterator[tuple[float, Ints]]:
        """Its worlds after the best, each with its loss."""
        graph, order, waiting = self._graph, count(), list[tuple[float, int, int, Ints, Ints, Flags]]()
        variables, world = graph.components[component], self._best.copy()
        at, is_allowed = self._values.positions(variables), np.ones(len(self._values.data), bool)
        while True:
            places, before = where(at.sums(is_allowed[at.data]) > 1), (world[variables], is_allowed[at.data])
            parts = self._parts(np.full(len(places), component), places, world, is_allowed)
            found = ((loss, worlds[k]) for worlds, losses in parts for k, loss in enumerate(losses.tolist()))
            for place, (loss, own) in zip(places.tolist(), found):
                if loss < np.inf:
                    heapq.heappush(waiting, (loss, next(order), place, ints(own), *before))
            if not waiting:
                return
            loss, _, place, own, parent, allowed = heapq.heappop(waiting)
            yield loss, own
            world[variables] = own
            is_allowed[at.data] = allowed & _in_part(self._values.data[at.data], parent[at.owners], at.owners - place)

    def worlds(self, most: int) -> Iterator[tuple[Ints, float]]:
        """Each with its log weight less the first's."""
        yield self._best, 0.0
        graph, free = self._graph, where(self._graph.size > 1)
        chosen = ints(np.unique(graph.component[free]))
        if len(chosen) >= most:  # only those whose second world loses least can take part
            parts = self._parts(
                graph.component[free], graph.rank[free], self._best, np.ones(len(self._values.data), bool)
            )
            second = np.full(len(graph.components), np.inf)
            np.minimum.at(second, graph.component[free], np.concatenate([loss for _, loss in parts]))
            chosen = ints(np.argsort(second, kind="stable")[: most - 1])
        sources = [self._of_component(own) for own in chosen.tolist()]
        known = [[(0.0, self._best[graph.components[own]])] for own in chosen.tolist()]
        # A world is the components that are not at their best, each as minus its place, and its rank.
        waiting, loss = list[tuple[float, tuple[tuple[int, int], ...]]](), 0.0
        changes: tuple[tuple[int, int], ...] = ()
        for _ in range(most - 1):
            last, last_rank = (-changes[-1][0], changes[-1][1]) if changes else (0, 0)
            for place in range(last, len(chosen)):
                rank = last_rank * (place == last)
                if rank + 1 == len(known[place]):
                    known[place].append(next(sources[place], (np.inf, self._best)))
                if (more := known[place][rank + 1][0] - known[place][rank][0]) < np.inf:
                    heapq.heappush(waiting, (loss + more, (*(changes[:-1] if rank else changes), (-place, rank + 1))))
            if not waiting:
                return
            (loss, changes), world = heapq.heappop(waiting), self._best.copy()
            for place, rank in changes:
                world[graph.components[chosen[-place]]] = known[-place][rank][1]
            yield world, 0 - loss


def _in_part(value: Array, best: Array, beyond: Array) -> Flags:
    """`beyond` is how far a value's variable is past the place where the part first differs."""
    return np.asarray((beyond > 0) | ((value == best) == (beyond < 0)))
