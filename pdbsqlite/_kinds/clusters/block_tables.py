"""Blocks of nodes as a factor graph. A row's value is the rank, in its block, of its cluster's first node."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.potentials import Entries, Tables
from pdbsqlite._graph.ragged import Ints, Ragged, chain, indices, ints, number, where
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._kinds.clusters.blocks import Blocks
from pdbsqlite._kinds.clusters.clustering import Terms
from pdbsqlite._kinds.clusters.sizes import by_pairs, for_each_cluster
from pdbsqlite._kinds.clusters.tables import followers
from pdbsqlite._kinds.clusters.worlds import groupings_of

_MOST_LISTED = 6  # nodes, whose 203 groupings take a table of 720 entries; chosen


def _total(parts: Iterator[Terms]) -> float:
    return math.fsum(value for terms in parts for _, value in terms)


@dataclass(frozen=True, eq=False)
class _OfClusters:
    """What the clusters of one block add."""

    members: list[list[int]]
    of_size: Sequence[Callable[[int], Terms]]
    of_entity: Sequence[Callable[[list[int]], Terms]]

    def __call__(self, values: Ints) -> float:
        clusters: dict[int, list[int]] = {}
        for value, rows in zip(values.tolist(), self.members):
            clusters.setdefault(value, []).extend(rows)
        by_size = _total(ask(len(rows)) for rows in clusters.values() for ask in self.of_size)
        return by_size + _total(ask(sorted(rows)) for rows in clusters.values() for ask in self.of_entity)


@dataclass(frozen=True, eq=False)
class _OfCount:
    ranks: Ints
    of_count: Sequence[Callable[[int], Terms]]

    def __call__(self, values: Ints) -> float:
        return _total(ask(int((values == self.ranks).sum())) for ask in self.of_count)


class BlockTables:
    def __init__(self, blocks: Blocks, first_variable: int, name: str, control: Control) -> None:
        self._blocks, clustering, nodes = blocks, blocks.clustering, blocks.nodes
        self._name, self._on_caller = f"the factors on {name}", clustering.factors.on_caller
        members, self._place = clustering.members, ints(np.argsort(nodes.data))
        # These two are by place in `nodes.data`.
        self._rank, self._variable = Ragged.counting(nodes.lengths).data, members.heads[nodes.data] + first_variable
        earlier = Ragged.counting(self._rank + 1, nodes.start[nodes.owners])
        self.domains = earlier.holding(members.heads[nodes.data[earlier.data]]).take(self._place)  # node -> first rows
        rows = members.holding(members.data + np.int32(first_variable))
        self.tables, self.called = [self._of_pairs(), followers(rows, self.domains.lengths)], list[Spanning]()
        self._add_clusters(control)
        self._add_count(control)

    def _of_pairs(self) -> Tables:
        """They also say that a cluster's first node is its own first."""
        earlier, later, together = self._blocks.earlier, self._blocks.later, self._blocks.together
        table, first = number([self._rank[earlier], self._rank[later], *together[:, None].view(np.int32).T], len(later))
        rank, width = self._rank[earlier[first]], self._rank[later[first]] + 1
        same, stray = Ragged.counting(rank + 1), Ragged.counting(rank)
        entries = Entries.of(
            chain([same.owners, stray.owners]),
            len(first),
            chain([same.data * (width[same.owners] + 1), stray.data * width[stray.owners] + rank[stray.owners]]),
            chain([together[first][same.owners], np.full(len(stray.data), -np.inf)], float),
        )
        return Tables([ints(self._variable[earlier]), ints(self._variable[later])], table, entries)

    def _add_clusters(self, control: Control) -> None:
        clustering, nodes = self._blocks.clustering, self._blocks.nodes
        of_size, of_entity = by_pairs(clustering, control.watch())[1], clustering.factors.of_entity
        for block in where(nodes.lengths > 1).tolist() if of_size or of_entity else ():
            control.check()
            weigh = _OfClusters([clustering.members[node].tolist() for node in nodes[block]], of_size, of_entity)
            variables = ints(nodes.holding(self._variable)[block])
            if len(variables) > _MOST_LISTED:
                self.called.append(Spanning(self._name, variables, weigh, self._on_caller))
                continue
            worlds = ints([list(map(own.index, own)) for own in groupings_of(len(variables))])
            cells = np.ravel_multi_index(tuple(worlds.T), range(1, len(variables) + 1))
            entries = Entries.of(0 * cells, 1, cells, np.array(list(map(weigh, worlds))))
            self.tables.append(Tables(list(variables[:, None]), indices(1), entries))

    def _add_count(self, control: Control) -> None:
        of_count, variables = self._blocks.clustering.factors.of_count, ints(self._variable)
        if (each := for_each_cluster(of_count, len(variables), control.watch())) is None:
            self.called.append(Spanning(self._name, variables, _OfCount(self._rank, of_count), self._on_caller))
        else:
            ranks = indices(self._rank.max(initial=0) + 1)
            entries = Entries.of(ranks, len(ranks), ranks, np.full(len(ranks), float(each)))
            self.tables.append(Tables([variables], self._rank, entries))

    def world_near(self, grouping: Ints) -> Ints:
        """The space's world, with its clusters split by blocks."""
        clustering, nodes = self._blocks.clustering, self._blocks.nodes
        cluster, first = number([grouping[clustering.members.heads[nodes.data]], nodes.owners], len(nodes.data))
        return ints(self._rank[first[cluster]][self._place[clustering.node]])
