"""A sampler made ready for one graph."""

import math
from dataclasses import dataclass
from enum import IntEnum
from threading import Lock

import numpy as np

from pdbsqlite._graph.assemble import unrolled
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Ints, Reals
from pdbsqlite._native.base import Watch
from pdbsqlite._native.chain import Chain, Plan
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.tempering import RUNGS, flattened, rung_graphs

_BATCH_COMPONENTS, _BATCH_PROPOSALS = 5, 2000  # the paper's
_DIAGRAM_EDGES = 1e6  # for all shards together; a tenth of a second in each round
_planning = Lock()


class Effort(IntEnum):
    """How hard the block sampler tries to mix. Each step is taken only where chains still disagree."""

    TREES = 0  # and wider blocks where they hold a whole component or a hard factor
    WIDE = 1
    TEMPERED = 2

    @property
    def cost(self) -> int:
        return (1, 20, 2 * RUNGS)[self]


@dataclass(frozen=True, eq=False)
class Kernel:
    graph: Graph
    sampler: str
    effort: Effort = Effort.TREES
    ladder: Reals | None = None
    neighbours: int = 0  # variables being sampled in all, among which the budget for wide blocks is shared
    variant: int = 0  # another number gives other blocks

    @property
    def sweep(self) -> int:
        """Updates in which each variable gets about one; for Metropolis, also each component a batch."""
        graph = self.graph
        batches = math.ceil(len(graph.components) / _BATCH_COMPONENTS) if self.sampler == "metropolis" else 0
        return max(len(graph), batches * _BATCH_PROPOSALS if batches > 1 else 1)

    def states(self, world: Ints) -> Ints:
        """Values that differ where a variable has moved."""
        return world

    def chain(self, worlds: Ints, seed: int, watch: Watch, scale: float = 1) -> Chain:
        """`worlds` has a row for each rung; a single row serves for all. `scale` multiplies the finite log weights."""
        with _planning if len(self.graph) > 50_000 else Lock():
            graph, plan = (
                self._plan(watch, scale == 1 and self.ladder is None) if self.sampler == "block" else (self.graph, None)
            )
            if scale != 1:
                graphs = [flattened(graph, scale, math.inf)]
            else:
                graphs = [graph.native] if self.ladder is None else rung_graphs(graph, self.ladder)
        worlds = worlds if len(worlds) == len(graphs) else np.repeat(worlds[:1], len(graphs), 0)
        return Chain(graphs, self.sampler, plan, worlds, seed, watch)

    def _plan(self, watch: Watch, keeps_weights: bool) -> tuple[Graph, Plan]:
        variables = max(self.neighbours, len(self.graph), 1)
        is_wide = self.effort == Effort.WIDE
        budget = float(np.clip(1e6 / len(self.graph), 256, 4096) if is_wide else np.clip(1e5 / variables, 64, 1024))
        edges = (
            _DIAGRAM_EDGES * (1 + 3 * is_wide) * len(self.graph) / variables
            if keeps_weights and self.graph.counts
            else 0
        )
        key = (budget, is_wide, self.variant, edges)
        if self.graph.memo.get("plan", (None,))[0] != key:
            graph = unrolled(self.graph, 12) if is_wide or variables <= 64 else self.graph
            covers = 8 if len(graph) <= 2000 else 4 if len(graph) <= 50_000 else 2
            plan = Plan(
                graph.native,
                budget=budget,
                wide=is_wide,
                covers=covers,
                seed=derive("plan", self.variant),
                watch=watch,
                allowance=edges,
            )
            self.graph.memo["plan"] = (key, None if graph is self.graph else graph, plan)
        _, other, plan = self.graph.memo["plan"]
        return other or self.graph, plan
