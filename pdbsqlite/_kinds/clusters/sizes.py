"""The factors on clusters' sizes and number, in the form that lets components be solved apart."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.ragged import Reals
from pdbsqlite._kinds.clusters.clustering import Clustering, Terms
from pdbsqlite._native.base import Watch

_ROUNDING = 1e-13  # of the terms, within which a function of the number of clusters is linear


@dataclass(frozen=True, eq=False)
class Sizes:
    """A cluster of n rows adds each_pair * n (n - 1) / 2 + by_size[n]. The second is concave, so it never gains by a
    merger, and the first takes whatever could.
    """

    each_pair: float
    by_size: Reals


def sizes_of(clustering: Clustering, watch: Watch) -> Sizes | None:
    """None if strangers may attract each other, or if any factor but a listed pair reads the rows for a weight."""
    factors, rows = clustering.factors, clustering.rows
    if factors.of_entity or factors.asks_for_weights:
        return None
    each_pair, others = by_pairs(clustering, watch)
    each_cluster = for_each_cluster(factors.of_count, len(clustering.members), watch)
    # A few sizes show most of the factors that will not do.
    for largest in (min(rows, 3), rows):
        found = None if each_cluster is None else _concave(others, each_cluster, largest, watch)
        if found is None or (clustering.strangers and each_pair + found.each_pair > 0):
            return None
    assert found is not None
    is_allowed = np.isfinite(found.by_size[clustering.members.lengths]).all()
    return Sizes(each_pair + found.each_pair, found.by_size) if is_allowed else None


def by_pairs(clustering: Clustering, watch: Watch) -> tuple[float, list[Callable[[int], Terms]]]:
    """What the factors that only count a cluster's pairs add for each, and the other factors on its size."""
    factors = clustering.factors
    uniform, others = (
        [ask for ask, own in zip(factors.of_size, factors.counts_pairs) if own == flag] for flag in (1, 0)
    )
    return _total(uniform, 2, watch) if clustering.rows > 1 else 0, others


def _total(askers: Sequence[Callable[[int], Terms]], number: int, watch: Watch) -> float:
    watch.spend(1000)
    return math.fsum(value for ask in askers for _, value in ask(number))


def for_each_cluster(askers: Sequence[Callable[[int], Terms]], nodes: int, watch: Watch) -> float | None:
    """If the factors on their number are linear."""
    if not askers or nodes < 2:
        return 0
    first, last = (_total(askers, count, watch) for count in (1, nodes))
    slope, slack = (last - first) / (nodes - 1), _ROUNDING * (abs(first) + abs(last))
    errors = (_total(askers, count, watch) - first - slope * (count - 1) for count in range(2, nodes))
    return slope if math.isfinite(slope) and all(abs(error) <= slack for error in errors) else None


def _concave(askers: Sequence[Callable[[int], Terms]], each_cluster: float, largest: int, watch: Watch) -> Sizes | None:
    """None unless the sizes that are allowed run from 1 up."""
    weights = np.append(0, np.full(largest, float(each_cluster)))
    if askers:
        weights[1:] += [_total(askers, size, watch) for size in range(1, largest + 1)]
    allowed = int(np.isfinite(weights).sum())
    if not np.isfinite(weights[:allowed]).all():
        return None
    bend, size = float(np.diff(weights[:allowed], 2).max()) if allowed > 2 else 0.0, np.arange(largest + 1.0)
    return Sizes(bend, weights - bend * size * (size - 1) / 2)
