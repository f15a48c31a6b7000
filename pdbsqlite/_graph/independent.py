"""The chances of a lineage's leaves, where no factor ties two variables."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.layers import Layers
from pdbsqlite._graph.ragged import Ragged, Reals


def is_independent(graph: Graph) -> bool:
    return not (len(graph.scopes) or len(graph.members) or graph.tallies is not None)


@dataclass(frozen=True, eq=False)
class Masses:
    leaves: Ragged  # variable with leaves -> their chances
    rest: Reals  # the chance of its other values, summed so that it is accurate when it is tiny

    @staticmethod
    def of(graph: Graph, layers: Layers) -> "Masses":
        log_weights = graph.tables.take(graph.unary_table[layers.variables])
        owner = log_weights.owners
        peak = np.maximum.reduceat(log_weights.data, log_weights.start[:-1]) if len(owner) else np.empty(0)
        mass = np.exp(log_weights.data - peak[owner])
        mass /= log_weights.sums(mass)[owner]
        at = log_weights.start[layers.leaves.owners] + layers.leaves.data
        leaves = layers.leaves.holding(mass[at])
        mass[at] = 0
        return Masses(leaves, log_weights.sums(mass))
