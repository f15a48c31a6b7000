"""Proposes a split, merger, transfer or swap in every block and chain at once, for the chains over numbers to test."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.families import special
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, connect, indices, ints, links, where
from pdbsqlite._kinds.clusters.blocks import Blocks

_LEAST_PICKED = 0.02  # chosen: the weight of a pair that the space keeps apart, where one that it joins has about 1
_SHARES = (0.15, 0.1, 0.35, 0.4)  # chosen: of transfers, swaps, and splits or mergers by coins and by bonds


@dataclass(frozen=True, eq=False, kw_only=True)
class Regrouping:
    """Values are those of `BlockTables`. A block's first node has only one, so its rows are in no part."""

    parts: Ragged
    ranks: Ragged  # the node of each of those variables
    earlier: Ragged  # block -> the first rank of each pair
    later: Ragged
    together: Ragged  # what the space's own factors give those pairs
    repeats, awaited = 2, None

    @staticmethod
    def of(blocks: Blocks, first_variable: int) -> "Regrouping":
        nodes, members = blocks.nodes, blocks.clustering.members
        rank = Ragged.counting(nodes.lengths).data
        rows = members.take(nodes.data[rank > 0])
        parts = Ragged.of(nodes.sums((rank > 0) * members.lengths[nodes.data]), rows.data + np.int32(first_variable))
        pairs = Ragged.of(nodes.lengths * (nodes.lengths - 1) // 2, blocks.together)
        whole = Regrouping(
            parts=parts,
            ranks=parts.holding(rank[rank > 0][rows.owners]),
            earlier=pairs.holding(rank[blocks.earlier]),
            later=pairs.holding(rank[blocks.later]),
            together=pairs,
        )
        return whole.among(where(nodes.lengths > 1))

    def among(self, parts: Ints) -> "Regrouping":
        return Regrouping(**{name: own.take(parts) for name, own in vars(self).items()})

    def propose(self, values: Reals, random: np.random.Generator) -> tuple[Reals, Reals]:
        nodes = Ragged.counting(np.maximum.reduceat(self.ranks.data, self.ranks.start[:-1]) + 1)
        node = nodes.start[self.ranks.owners] + self.ranks.data
        cluster = np.zeros((len(nodes.data), values.shape[1]), np.int32)
        cluster[node] = values
        step = _Step(self, nodes, cluster, random)
        ways = step.transfer, step.swap, step.by_coins, step.by_bonds
        cluster, log_ratio = ways[np.searchsorted(np.cumsum(_SHARES), random.random() * sum(_SHARES))]()
        return _by_first_nodes(nodes, cluster)[node].astype(float), log_ratio


class _Step:
    """Each way gives every node's cluster, and the log Hastings ratios. A block's size names a new cluster.

    They act on `one` and `other`, two ranks for each block and chain, which are picked whatever the world.
    """

    def __init__(self, moves: Regrouping, nodes: Ragged, cluster: Array, random: np.random.Generator) -> None:
        self._moves, self._nodes, self._cluster, self._random, self._block = moves, nodes, cluster, random, nodes.owners
        self._shape, pairs = (len(nodes), cluster.shape[1]), moves.together
        weight = special().expit(pairs.data) + _LEAST_PICKED
        so_far = np.cumsum(weight / pairs.sums(weight)[pairs.owners])
        at = np.searchsorted(so_far, indices(len(nodes))[:, None] + random.random(self._shape))
        at = np.clip(at, pairs.start[:-1, None], pairs.start[1:, None] - 1)
        pair = np.stack([moves.earlier.data[at], moves.later.data[at]])
        self._one, self._other = np.where(random.random(self._shape) < 0.5, pair, pair[::-1])
        self._own, self._theirs = self._at(cluster, self._one), self._at(cluster, self._other)

    def _at(self, values: Array, ranks: Array) -> Array:
        return np.take_along_axis(values, self._nodes.start[:-1, None] + ranks, 0)

    def _is(self, ranks: Array) -> Flags:
        return np.asarray(self._nodes.data[:, None] == ranks[self._block])

    def _is_in(self, clusters: Array) -> Flags:
        return np.asarray(self._cluster == clusters[self._block])

    def _count(self, flags: Flags) -> Array:
        return np.asarray(np.add.reduceat(flags, self._nodes.start[:-1], dtype=np.int32))

    def swap(self) -> tuple[Array, Reals]:
        new = np.where(self._is(self._other), self._own[self._block], self._cluster)
        return np.where(self._is(self._one), self._theirs[self._block], new), np.zeros(self._shape)

    def transfer(self) -> tuple[Array, Reals]:
        """To the cluster of any node of the block. One that is alone stays, since nothing would lead back."""
        target = self._at(self._cluster, self._random.integers(self._nodes.lengths[:, None], size=self._shape))
        left, joined = self._count(self._is_in(self._own)) - 1, self._count(self._is_in(target))
        moves = (left > 0) & (self._own != target)
        new = np.where(self._is(self._one) & moves[self._block], target[self._block], self._cluster)
        return new, np.log(np.where(moves, left / joined, 1))

    def _split_or_merged(self, leaves: Flags, log_chance: Reals) -> tuple[Array, Reals]:
        """`log_chance` is that of the split, over that of the merger that undoes it."""
        is_split = self._own == self._theirs
        target = np.where(is_split, self._nodes.lengths[:, None], self._theirs)
        return np.where(leaves, target[self._block], self._cluster), np.where(is_split, -log_chance, log_chance)

    def by_coins(self) -> tuple[Array, Reals]:
        """In a split, the rest follow `one` by a coin whose bias is uniform. So any split may be proposed."""
        is_own, is_merger = self._is_in(self._own), (self._own != self._theirs)[self._block]
        follows = self._random.random(self._cluster.shape) < self._random.random(self._shape)[self._block]
        leaves = is_own & (is_merger | self._is(self._one) | (follows & ~self._is(self._other)))
        count = self._count(leaves)
        return self._split_or_merged(
            leaves, special().betaln(count, self._count(is_own | self._is_in(self._theirs)) - count)
        )

    def by_bonds(self) -> tuple[Array, Reals]:
        """Pairs that attract hold on to each other, as in Swendsen and Wang (1987), so tight parts move as one."""
        pairs, cluster, chains = self._moves.together, self._cluster, self._shape[1]
        first, pull = self._nodes.start[pairs.owners], np.maximum(pairs.data, 0)[:, None]
        earlier, later = first + self._moves.earlier.data, first + self._moves.later.data
        holds = (cluster[earlier] == cluster[later]) & (self._random.exponential(size=(len(pull), chains)) < pull)
        pair, own = np.nonzero(holds)
        bonded = connect(cluster.size, links(earlier[pair] * chains + own, later[pair] * chains + own))[0]
        bonded = bonded.reshape(cluster.shape)
        leaves, is_own = bonded == self._at(bonded, self._one)[self._block], self._is_in(self._own)
        is_whole = self._count(leaves) == self._count(is_own)
        leaves &= np.where(self._own == self._theirs, ~self._at(leaves, self._other), is_whole)[self._block]
        stays = self._is_in(self._theirs) & ~leaves
        is_cut = (leaves[earlier] & stays[later]) | (stays[earlier] & leaves[later])
        return self._split_or_merged(leaves, -np.add.reduceat(pull * is_cut, pairs.start[:-1]))


def _by_first_nodes(nodes: Ragged, cluster: Array) -> Ints:
    chains = cluster.shape[1]
    name = ((nodes.start[nodes.owners] + nodes.owners)[:, None] + cluster) * chains + indices(chains)
    first = np.full((len(nodes.data) + len(nodes)) * chains, len(nodes.data), np.int32)
    np.minimum.at(first, name.ravel(), np.repeat(nodes.data, chains))
    return ints(first[name])
