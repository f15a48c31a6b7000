"""Particular groupings of a table's rows: ones to start from, and all of them."""

import math
from collections.abc import Iterator

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import NoWorld
from pdbsqlite._graph.ragged import Flags, Ints, connect, flags_of, indices, ints, links, where
from pdbsqlite._kinds.clusters.chain import ClusterChain
from pdbsqlite._kinds.clusters.clustering import Clustering
from pdbsqlite._native.base import Watch

_LARGEST_START = 500  # nodes in one cluster of a starting world
_MOST_IN_ONE = 200  # nodes that may start as one cluster, whose pairs a query may well list
_MOST_TRIES = 4  # clusters that a node is offered to
_SEARCH_PROPOSALS = 2_000_000  # chosen to bound the wait for an error


def starting_groupings(clustering: Clustering, stored: Ints, seed: int, control: Control) -> list[Ints]:
    """Possible worlds that are far apart: the stored one, everything apart, whatever attracts together, and all."""
    if clustering.forbids_its_own_nodes():
        raise NoWorld(proven=True)
    partners, nodes, watch = clustering.partners, len(clustering.members), control.watch()
    attracts = clustering.pair_weights > 0
    merged = connect(nodes, links(partners.owners[attracts], partners.data[attracts]))[0]
    merged = np.where(np.bincount(merged)[merged] > _LARGEST_START, indices(nodes) + nodes, merged)
    groupings = [merged] + [np.zeros(nodes, np.int32)] * (nodes <= _MOST_IN_ONE)
    wanted = [clustering.apart(), *(_as_far_as_allowed(clustering, grouping, watch) for grouping in groupings)]
    if (
        len(stored)
        and (stored >= 0).all()
        and (stored[stored] == stored).all()
        and np.bincount(stored).max(initial=0) <= _LARGEST_START
    ):
        wanted.insert(0, clustering.world_of(stored[clustering.members.heads]))
    distinct = {world.tobytes(): world for world in wanted}.values()
    possible = [world for world in distinct if _is_possible(clustering, world, watch)]
    return possible or [searched_grouping(clustering, seed, watch)]


def _is_possible(clustering: Clustering, world: Ints, watch: Watch) -> bool:
    return ClusterChain(clustering, world, 0, 0, watch).log_weight() > -math.inf


def _as_far_as_allowed(clustering: Clustering, grouping: Ints, watch: Watch) -> Ints:
    """Nodes with equal numbers together. Where that is forbidden, a node joins the latest that it may join."""
    world = clustering.world_of(grouping)
    if not clustering.can_forbid or _is_possible(clustering, world, watch):
        return world
    chain = ClusterChain(clustering, clustering.apart(), 0, 0, watch)
    heads: dict[int, list[int]] = {}
    for node, group in enumerate(grouping.tolist()):
        earlier = heads.setdefault(group, [])
        for head in earlier[: -_MOST_TRIES - 1 : -1]:
            if chain.native.move(node, head)[1] <= 0:
                break
            chain.native.move(node, -1, False)
        else:
            earlier.append(node)
    chain.changes()
    return chain.world


def lone_rows(clustering: Clustering, suspects: Flags, asks: int, watch: Watch) -> Flags:
    """The rows of the suspects' nodes that are proved unable to share a cluster with any other node."""
    nodes, partners = len(clustering.members), clustering.partners
    of_pair, of_size = clustering.askers()[:2]
    forbidden = partners.holding(clustering.pair_weights == -math.inf)
    is_lone = forbidden.sums(forbidden.data) == nodes - 1
    for node in where(flags_of(clustering.node[suspects], nodes) & ~is_lone).tolist():
        sizes = range(len(clustering.members[node]) + 1, clustering.rows + 1)
        others = np.setdiff1d(indices(nodes), [node, *partners[node][forbidden[node]]])
        others = others[~clustering.are_kept_apart(node, others)].tolist()
        is_lone[node] = not others
        for ask, questions in ((of_size, [[size] for size in sizes]), (of_pair, [[node, other] for other in others])):
            if ask is not None and len(questions) <= asks and not is_lone[node]:
                answered = next((k for k, items in enumerate(questions) if ask(items) > -math.inf), len(questions))
                is_lone[node], asks = answered == len(questions), asks - answered
        watch.spend(64 * nodes)
        if asks < nodes:
            break
    return np.asarray(is_lone[clustering.node])


def searched_grouping(clustering: Clustering, seed: int, watch: Watch) -> Ints:
    """Any possible world."""
    nodes = len(clustering.members)
    if nodes <= 8:
        worlds = list(all_groupings(clustering))
        for place in np.random.default_rng(seed).permutation(len(worlds)).tolist():
            if _is_possible(clustering, worlds[place], watch):
                return ints(worlds[place])
        raise NoWorld(proven=True)
    chain = ClusterChain(clustering, clustering.apart(), 0.5, seed, watch)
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


def count_groupings(clustering: Clustering) -> float:
    """The Bell number, or infinity if it is huge."""
    row = [1]
    for _ in range(len(clustering.members)):
        row = list(np.cumsum([row[-1], *row]).tolist())
        if row[0] > 10**12:
            return math.inf
    return row[0]


def groupings_of(nodes: int) -> list[list[int]]:
    """Each gives every node's cluster, numbered in order of appearance."""
    found: list[list[int]] = [[]]
    for _ in range(nodes):
        found = [[*clusters, new] for clusters in found for new in range(max(clusters, default=-1) + 2)]
    return found


def all_groupings(clustering: Clustering) -> Iterator[Ints]:
    return (clustering.world_of(ints(clusters)) for clusters in groupings_of(len(clustering.members)))
