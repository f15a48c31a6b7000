"""Makes huge penalties forbid, to find out whether any world avoids them all."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.clustering import FIXED, Clustering
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.magnitudes import HUGE, Bounded, cluster_limit, largest, too_large, with_askers
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._sampling.partitions import PartitionChain


class Hardener:
    """Knows whom to blame if nothing is possible then."""

    def __init__(self, grounding: Grounding) -> None:
        self._largest = grounding.largest
        self._met: set[str] = set()

    @property
    def has_met_any(self) -> bool:
        """Whether a factor that is not tabulated has given a huge penalty."""
        return bool(self._met)

    def graph(self, graph: Graph) -> Graph:
        weights, tallies = graph.tables.data, graph.tallies
        if tallies is not None:
            tallies = replace(tallies, weighers=tuple(map(self._forbidding, tallies.weighers)))
        return replace(
            graph, tables=graph.tables.holding(np.where(abs(weights) > HUGE, -np.inf, weights)), tallies=tallies
        )

    def _forbidding(self, bounded: Any) -> Any:
        return replace(bounded, forbidders=self._met)

    def spanning(self, factor: Spanning) -> Spanning:
        weigh = factor.weigh if isinstance(factor.weigh, Bounded) else Bounded(factor.name, factor.weigh)
        return replace(factor, weigh=self._forbidding(weigh), kept={})

    def clustering(self, clustering: Clustering) -> Clustering:
        joined = self.joined(clustering)
        pairs = joined.pairs
        is_huge = (pairs.parameter == FIXED) & (pairs.multiplier < -cluster_limit(clustering.rows))
        listed = [replace(pairs, multiplier=np.where(is_huge, -np.inf, pairs.multiplier))]
        return Clustering(clustering.rows, replace(with_askers(joined.factors, self._forbidding), listed=listed))

    def joined(self, clustering: Clustering) -> Clustering:
        """Rows with a huge reward for being together must be. A partition has no peak that could be subtracted."""
        pairs, limit = clustering.pairs, cluster_limit(clustering.rows)
        is_huge = (pairs.parameter == FIXED) & (pairs.multiplier > limit)
        if not is_huge.any():
            return clustering
        if 2 * abs(pairs.multiplier[abs(pairs.multiplier) <= limit]).sum() > pairs.multiplier[is_huge].min():
            raise self.refusal()
        together = [*clustering.factors.together, (pairs.first[is_huge], pairs.second[is_huge])]
        listed = [replace(pairs, multiplier=np.where(is_huge, 0, pairs.multiplier))]
        return Clustering(clustering.rows, replace(clustering.factors, listed=listed, together=together))

    def refusal(self, how: str = "conflict with each other or with a constraint") -> Error:
        names = {name for name, weight in self._largest.items() if weight > HUGE / 1000} | self._met
        return too_large(sorted(names) or ["a factor"], how)


def meets_huge(clustering: Clustering, world: Ints, control: Control) -> bool:
    if largest(clustering.pairs.multiplier) > HUGE:
        return True
    return clustering.is_asked and PartitionChain(clustering, world, 0, 0, control.watch()).log_weight() < -HUGE / 2
