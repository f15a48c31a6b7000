"""A chain over the groupings of a table's rows."""

import math
from collections.abc import Sequence

from pdbsqlite._graph.ragged import Array, Ints, Reals, ints
from pdbsqlite._kinds.clusters.clustering import Clustering
from pdbsqlite._native.base import Watch
from pdbsqlite._native.clustering import NativeClustering

SPLIT_MERGE = 0.2  # the default sampler's share of proposals that split, merge or swap


class ClusterChain:
    """Speaks of rows, where the kernel speaks of nodes."""

    def __init__(
        self,
        clustering: Clustering,
        world: Ints,
        split_merge: float,
        seed: int,
        watch: Watch,
        pair_weights: Reals | None = None,
        weights: Sequence[float] = (),
    ) -> None:
        """Training gives the parameters' `weights`, and the `pair_weights` that follow from them."""
        self.clustering, self._split_merge = clustering, split_merge
        members = clustering.members
        first = ints(members.heads)
        pairs = clustering.partners, clustering.pair_weights if pair_weights is None else pair_weights
        self.native = NativeClustering(
            members.lengths, first, *pairs, clustering.askers(weights), clustering.node[world[first]], seed, watch
        )
        factors = clustering.factors
        if factors.keys:
            self.native.keep_apart(*clustering.keys)
        if (factors.keys or factors.of_pair or factors.of_entity) and not factors.asks_for_weights:
            self.native.ask_last()
        self.world = world.copy()  # as of the last call of `changes`

    def advance(self, proposals: int, at_random: bool = False) -> None:
        self.native.advance(proposals, self._split_merge, at_random)

    def changes(self) -> tuple[Ints, Ints]:
        nodes, labels = self.native.changes()
        members = self.clustering.members
        if len(members) == self.clustering.rows:
            rows = members.data[nodes]
        else:
            found = members.take(nodes)
            rows, labels = found.data, labels[found.owners]
        self.world[rows] = labels
        return rows, labels

    def assign(self, rows: Array, labels: Array) -> None:
        """Goes to another world, given all the rows whose values differ there."""
        nodes, targets = self.clustering.node[rows].tolist(), self.clustering.node[labels].tolist()
        for node in nodes:
            self.native.move(node, -1, False)
        for node, target in zip(nodes, targets):
            self.native.move(node, target, False)

    def move(self, row: int, target: int) -> tuple[float, int]:
        """To the target row's cluster or, for -1, to one of its own."""
        node = self.clustering.node
        return self.native.move(node[row], node[target] if target >= 0 else -1)

    def log_weight(self) -> float:
        soft, broken = self.native.score()
        return -math.inf if broken else soft
