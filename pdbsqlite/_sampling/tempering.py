"""Ladders of ever flatter graphs for parallel tempering."""

import numpy as np

from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Reals
from pdbsqlite._native.graph import NativeGraph

RUNGS = 12  # chosen: each costs as much as a chain
# A forbidden entry costs this much more than anything a variable can gain.
_PENALTY_MARGIN = 8.0


def local_range(graph: Graph) -> float:
    """A bound on how much one variable's value can change the finite part of the log weight."""
    data, heads = graph.tables.data, graph.tables.start[:-1]
    finite = np.isfinite(data)
    highest = np.maximum.reduceat(data, heads)
    span = np.maximum(highest - np.minimum.reduceat(np.where(finite, data, np.inf), heads), 0)
    total = span[graph.unary_table]
    total += np.bincount(graph.scopes.data, span[graph.factor_table][graph.scopes.owners], len(graph))
    by_group = span[graph.group_table] * (graph.members.lengths - 1)
    total += np.bincount(graph.members.data, by_group[graph.members.owners], len(graph))
    return float(total.max(initial=0)) + (100.0 if graph.tallies else 0.0)


def flattened(graph: Graph, scale: float, penalty: float) -> NativeGraph:
    """Log weights times `scale`, and forbidden entries at minus `penalty`."""
    data = graph.tables.data
    forbidden = data == -np.inf
    return graph.reweighted(np.where(forbidden, -penalty, np.where(forbidden, 0, data) * scale), scale, -penalty)


def first_ladder(graph: Graph) -> Reals:
    return np.geomspace(1, 1 / (local_range(graph) + _PENALTY_MARGIN), RUNGS)


def rung_graphs(graph: Graph, ladder: Reals) -> list[NativeGraph]:
    penalty = local_range(graph) + _PENALTY_MARGIN
    return [graph.native, *(flattened(graph, scale, scale * penalty) for scale in ladder[1:])]


def retuned(ladder: Reals, exchanges: Reals) -> Reals:
    """Spaces the rungs so that all reject equally often (Syed, Bouchard-Cote, Deligiannidis and Doucet 2022)."""
    rejection = exchanges[:, 0] / np.maximum(exchanges[:, 1], 1)
    barrier = np.append(0, np.cumsum(rejection + 0.01))
    return np.exp(np.interp(np.linspace(0, barrier[-1], len(ladder)), barrier, np.log(ladder)))
