"""Chains over the partitions of a table's rows, and worlds for them to start from."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.clustering import Clustering
from pdbsqlite._graph.ragged import Array, Ints, Reals, connect, indices, ints, links
from pdbsqlite._native.base import Watch
from pdbsqlite._native.partition import NativePartition
from pdbsqlite._sampling.starts import NoWorld

SPLIT_MERGE = 0.2  # the default sampler's share of proposals that split or merge
_LARGEST_START = 500  # nodes in one cluster of a starting world
_SEARCH_PROPOSALS = 2_000_000


class PartitionChain:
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
        self.native = NativePartition(
            members.lengths, first, *pairs, clustering.askers(weights), clustering.node[world[first]], seed, watch
        )
        factors = clustering.factors
        if (factors.of_pair or factors.of_entity) and not factors.asks_for_weights:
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

    def log_weight(self) -> float:
        soft, broken = self.native.score()
        return -math.inf if broken else soft


def partition_starts(clustering: Clustering, stored: Ints, seed: int, control: Control) -> list[Ints]:
    """Possible worlds that are far apart: the stored one, everything apart, and whatever attracts together."""
    if clustering.forbids_its_own_nodes():
        raise NoWorld(proven=True)
    partners, nodes = clustering.partners, len(clustering.members)
    attracts = clustering.pair_weights > 0
    merged = connect(nodes, links(partners.owners[attracts], partners.data[attracts]))[0]
    merged = np.where(np.bincount(merged)[merged] > _LARGEST_START, indices(nodes) + nodes, merged)
    wanted = [clustering.apart(), clustering.world_of(merged)]
    if (
        len(stored)
        and (stored >= 0).all()
        and (stored[stored] == stored).all()
        and np.bincount(stored).max(initial=0) <= _LARGEST_START
    ):
        wanted.insert(0, clustering.world_of(stored[clustering.members.heads]))
    watch = control.watch()
    possible = [world for world in wanted if PartitionChain(clustering, world, 0, 0, watch).log_weight() > -math.inf]
    return possible or [_search(clustering, seed, watch)]


def _search(clustering: Clustering, seed: int, watch: Watch) -> Ints:
    nodes = len(clustering.members)
    if nodes <= 8:
        for world in all_partitions(clustering):
            if PartitionChain(clustering, world, 0, 0, watch).log_weight() > -math.inf:
                return world
        raise NoWorld(proven=True)
    chain = PartitionChain(clustering, clustering.apart(), 0.5, seed, watch)
    # A forbidden count gives no hint of which way to go, so clusters are also merged one by one.
    for node in range(nodes if clustering.factors.of_count else 0):
        if chain.native.move(node, 0)[1] < 0 and chain.log_weight() > -math.inf:
            break
    for step in range(max(50, _SEARCH_PROPOSALS // 100 // nodes)):
        if chain.log_weight() > -math.inf:
            chain.changes()
            return chain.world
        chain.native.temper(0, -math.log(nodes) * (1 + step % 8 / 2))
        chain.advance(4 * nodes)
    raise NoWorld(proven=False)


def count_partitions(clustering: Clustering) -> float:
    """The Bell number, or infinity if it is huge."""
    row = [1]
    for _ in range(len(clustering.members)):
        row = list(np.cumsum([row[-1], *row]).tolist())
        if row[0] > 10**12:
            return math.inf
    return row[0]


def all_partitions(clustering: Clustering) -> Iterator[Ints]:
    found: list[list[int]] = [[]]
    for _ in range(len(clustering.members)):
        found = [[*clusters, new] for clusters in found for new in range(max(clusters, default=-1) + 2)]
    return (clustering.world_of(np.array(clusters, np.int32)) for clusters in found)
