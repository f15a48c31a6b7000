"""Huge log weights on clusters: `_graph/magnitudes.py` says what makes one huge."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.exact_sums import exact_sums
from pdbsqlite._graph.hardening import Hardener
from pdbsqlite._graph.magnitudes import HUGE, HUGE_IF_SAMPLED, Bounded, largest
from pdbsqlite._graph.ragged import Ints, chain, ints, number
from pdbsqlite._kinds.clusters.chain import ClusterChain
from pdbsqlite._kinds.clusters.clustering import FIXED, ClusterFactors, Clustering, ListedPairs, Terms

_MOST_ROWS_LISTED = 16  # the groupings of more are only ever sampled
_ASKED = ("of_pair", "of_size", "of_entity", "of_count")


class BoundedTerms(Bounded):
    def __call__(self, *arguments: Any) -> Terms:
        terms: Terms = self.weigh(*arguments)
        if all(abs(value) < 1e6 for _, value in terms):
            return terms
        fixed = self._bounded(math.fsum(value for own, value in terms if own == FIXED))
        return [(FIXED, fixed), *(term for term in terms if term[0] != FIXED)]


def with_askers(factors: ClusterFactors, change: Callable[[Any], Callable[..., Terms]]) -> ClusterFactors:
    changed: dict[str, Any] = {kind: list(map(change, getattr(factors, kind))) for kind in _ASKED}
    return replace(factors, **changed)


def cluster_limit(rows: int) -> float:
    return HUGE if rows <= _MOST_ROWS_LISTED else HUGE_IF_SAMPLED


def with_pairs_summed(factors: ClusterFactors) -> ClusterFactors:
    """Where fixed weights are large, each listed pair gets one, which is their exact sum."""
    if all(largest(pairs.multiplier) < 1e6 for pairs in factors.listed):
        return factors
    first, second, parameter = (
        chain([getattr(pairs, name) for pairs in factors.listed]) for name in ("first", "second", "parameter")
    )
    low, high = np.minimum(first, second), np.maximum(first, second)
    term, heads = number([low, high, parameter], len(low))
    total = exact_sums(term, chain([pairs.multiplier for pairs in factors.listed], np.float64), len(heads))
    return replace(factors, listed=[ListedPairs(low[heads], high[heads], ints(parameter[heads]), total)])


def meets_huge(clustering: Clustering, world: Ints, control: Control) -> bool:
    if largest(clustering.pairs.multiplier) > HUGE:
        return True
    return clustering.is_asked and ClusterChain(clustering, world, 0, 0, control.watch()).log_weight() < -HUGE / 2


def hardened(clustering: Clustering, hardener: Hardener) -> Clustering:
    """With huge penalties forbidding."""
    own = joined(clustering, hardener)
    pairs = own.pairs
    is_huge = (pairs.parameter == FIXED) & (pairs.multiplier < -cluster_limit(clustering.rows))
    listed = [replace(pairs, multiplier=np.where(is_huge, -np.inf, pairs.multiplier))]
    return Clustering(clustering.rows, replace(with_askers(own.factors, hardener.forbidding), listed=listed))


def joined(clustering: Clustering, hardener: Hardener) -> Clustering:
    """Rows with a huge reward for being together must be. A grouping has no peak that could be subtracted."""
    pairs, limit = clustering.pairs, cluster_limit(clustering.rows)
    is_huge = (pairs.parameter == FIXED) & (pairs.multiplier > limit)
    if not is_huge.any():
        return clustering
    if 2 * abs(pairs.multiplier[abs(pairs.multiplier) <= limit]).sum() > pairs.multiplier[is_huge].min():
        raise hardener.refusal()
    together = [*clustering.factors.together, (pairs.first[is_huge], pairs.second[is_huge])]
    listed = [replace(pairs, multiplier=np.where(is_huge, 0, pairs.multiplier))]
    return Clustering(clustering.rows, replace(clustering.factors, listed=listed, together=together))
