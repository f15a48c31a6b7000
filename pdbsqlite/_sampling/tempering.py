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
    if (counts := graph.counts) is not None:
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(abs(np.diff(data, append=0)), posinf=0)
        steps[graph.tables.start[1:] - 1] = 0
        steepest = np.maximum.reduceat(steps, heads)[counts.table][counts.terms.owners]
        by_count = np.zeros(len(graph))
        np.maximum.at(by_count, counts.literals.data, (steepest * abs(counts.terms.data))[counts.literals.owners])
        total += 2 * by_count
    return float(total.max(initial=0)) + (100.0 if graph.tallies else 0.0)


def flattened(graph: Graph, scale: float, penalty: float) -> NativeGraph:
    """Log weights times `scale`, and forbidden entries at minus `penalty`."""
    data = graph.tables.data
    forbidden = data == -np.inf
    return graph.reweighted(np.where(forbidden, -penalty, np.where(forbidden, 0, data) * scale), scale, -penalty)


def sloped(graph: Graph, scale: float, penalty: float) -> NativeGraph:
    """Like `flattened`, but a forbidden total costs more the more terms it is from one that is allowed."""
    data, tables = graph.tables.data, graph.tables
    forbidden, distance = data == -np.inf, np.ones(len(data))
    if (counts := graph.counts) is not None:
        at, owner, unit = np.arange(len(data), dtype=float), tables.owners, np.zeros(len(tables))
        before = np.maximum.accumulate(np.where(forbidden, -np.inf, at))
        after = np.minimum.accumulate(np.where(forbidden, np.inf, at)[::-1])[::-1]
        below = np.where(before >= tables.start[owner], at - before, np.inf)
        gap = np.minimum(below, np.where(after < tables.start[owner + 1], after - at, np.inf))
        unit[counts.table] = counts.terms.sums(abs(counts.terms.data)) / counts.terms.lengths
        is_sloped = (unit[owner] > 0) & (gap < np.inf)
        distance[is_sloped] = (1 + gap[is_sloped] / unit[owner[is_sloped]]) / 2
    return graph.reweighted(
        np.where(forbidden, -penalty * distance, np.where(forbidden, 0, data) * scale), scale, -penalty
    )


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
