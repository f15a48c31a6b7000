"""A grouping's log weight as a linear function of the features' weights."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, ints
from pdbsqlite._kinds.clusters.clustering import FIXED, Clustering, Terms
from pdbsqlite._training.sparse import Sparse

# Stands for the number of factors that forbid, so that every multiplier is finite and differences are defined.
BROKEN = -2


class Linear(NamedTuple):
    """A sum of multiplier * weights[parameter]. A parameter may come more than once."""

    parameter: Ints
    multiplier: Reals

    @staticmethod
    def of(terms: Iterable[Terms], times: float = 1) -> "Linear":
        flat = [(BROKEN, 1) if value == -math.inf else (own, value) for part in terms for own, value in part]
        return Linear(ints([own for own, _ in flat]), times * np.array([value for _, value in flat], float))

    @staticmethod
    def total(added: Sequence["Linear"], taken: Sequence["Linear"] = ()) -> "Linear":
        """With each parameter once, and none whose terms cancel."""
        parameter, place = np.unique(chain([part.parameter for part in (*added, *taken)]), return_inverse=True)
        values = chain([*(part.multiplier for part in added), *(-part.multiplier for part in taken)], np.float64)
        multiplier = np.bincount(place, values)
        kept = abs(multiplier) > 1e-12 * np.bincount(place, abs(values))
        return Linear(parameter[kept], multiplier[kept].astype(np.float64))

    @property
    def is_forbidden(self) -> bool:
        return bool(self.multiplier[self.parameter == BROKEN].sum() > 0)

    @property
    def constant(self) -> float:
        return float(self.multiplier[self.parameter == FIXED].sum())

    def below(self, count: int) -> "Linear":
        """The terms of the first `count` parameters."""
        kept = (self.parameter >= 0) & (self.parameter < count)
        return Linear(self.parameter[kept], self.multiplier[kept])


class ClusterFamily:
    """Speaks of nodes. `cluster` is an array in which nodes that are together have equal numbers."""

    def __init__(self, clustering: Clustering) -> None:
        self.clustering = clustering
        self.rows_of: list[list[int]] = [clustering.members[node].tolist() for node in range(len(clustering.members))]
        edge, parameter, multiplier = clustering.edge_terms()
        is_hard, self._edges = multiplier == -np.inf, len(clustering.partners.data) // 2
        self._terms = Ragged.grouping(edge, self._edges)
        order = self._terms.data
        self._linear = Linear(
            ints(np.where(is_hard, BROKEN, parameter))[order], np.where(is_hard, 1, multiplier)[order]
        )
        learnt = parameter >= 0
        self._matrix = Sparse.of(edge[learnt], parameter[learnt], multiplier[learnt])
        self._ends = np.empty((2, self._edges), np.int32)
        self._ends[:, clustering.partner_edge] = clustering.partners.owners, clustering.partners.data

    def pair_weights(self, weights: Reals) -> Reals:
        learnt = self._matrix.add_product(np.zeros(self._edges), weights)
        return np.asarray(self.clustering.pair_weights + learnt[self.clustering.partner_edge])

    def mean_features(self, clusters: Sequence[Array], count: int) -> Reals:
        """What multiplies each of the first `count` weights, on average over these groupings."""
        together = np.zeros(self._edges)
        for cluster in clusters:
            together += cluster[self._ends[0]] == cluster[self._ends[1]]
        total = self._matrix.transposed().add_product(np.zeros(count), together)
        asked = Linear.total([part for cluster in clusters for part in self._asked(cluster)]).below(count)
        total[asked.parameter] += asked.multiplier
        return total / len(clusters)

    def whole(self, cluster: Array) -> Linear:
        together = np.flatnonzero(cluster[self._ends[0]] == cluster[self._ends[1]])
        return Linear.total([self._of_edges(together), *self._asked(cluster)])

    def joining(self, node: int, others: Sequence[int], cluster: Array, clusters: int) -> Linear:
        """What a node that is alone adds by joining the rest of a cluster, there being `clusters` before."""
        if not others:
            return Linear.of([])
        factors, partners = self.clustering.factors, self.clustering.partners
        span = slice(partners.start[node], partners.start[node + 1])
        edges = self.clustering.partner_edge[span][cluster[partners.data[span]] == cluster[others[0]]]
        own, theirs = self.rows_of[node], sorted(row for other in others for row in self.rows_of[other])
        after = [*self._of_cluster(sorted(own + theirs)), *(ask(clusters - 1) for ask in factors.of_count)]
        after += [ask(*pair) for ask in factors.of_pair for pair in product(own, theirs)]
        if factors.keys and self.clustering.are_kept_apart(node, ints(others)).any():
            after.append([(FIXED, -math.inf)])
        before = [*self._of_cluster(own), *self._of_cluster(theirs), *(ask(clusters) for ask in factors.of_count)]
        return Linear.total([self._of_edges(edges), Linear.of(after)], [Linear.of(before)])

    def _of_edges(self, edges: Array) -> Linear:
        terms = self._terms.positions(edges).data
        return Linear(self._linear.parameter[terms], self._linear.multiplier[terms])

    def _of_cluster(self, rows: list[int]) -> list[Terms]:
        factors = self.clustering.factors
        return [*(ask(len(rows)) for ask in factors.of_size), *(ask(rows) for ask in factors.of_entity)]

    def _asked(self, cluster: Array) -> Iterable[Linear]:
        factors, of_row = self.clustering.factors, cluster[self.clustering.node]
        frequency = np.bincount(np.bincount(of_row))
        frequency[0] = 0
        yield Linear.of(ask(int(frequency.sum())) for ask in factors.of_count)
        for size in np.flatnonzero(frequency).tolist() if factors.of_size else ():
            yield Linear.of((ask(size) for ask in factors.of_size), frequency[size])
        if factors.asks_for_weights:
            grouped = Ragged.grouping(of_row, int(of_row.max()) + 1)
            entities = [grouped[own].tolist() for own in np.flatnonzero(grouped.lengths).tolist()]
            yield Linear.of(ask(rows) for ask in factors.of_entity for rows in entities)
            yield Linear.of(
                ask(*pair) for ask in factors.of_pair for rows in entities for pair in combinations(rows, 2)
            )


class Arrangement:
    """A grouping that says, as a `Linear`, what moving one node would change."""

    def __init__(self, family: ClusterFamily, cluster: Array) -> None:
        self._family, self.cluster = family, cluster.astype(np.int64)
        self.members: dict[int, list[int]] = {}
        for node, own in enumerate(self.cluster.tolist()):
            self.members.setdefault(own, []).append(node)
        self._unused = len(cluster)

    def others(self, node: int, target: int) -> list[int]:
        """The target cluster's nodes but this one. Cluster -1 has none."""
        return [other for other in self.members.get(target, ()) if other != node]

    def changes(self, node: int, targets: Iterable[int]) -> list[Linear]:
        left = self.others(node, int(self.cluster[node]))
        clusters, joining = len(self.members) + bool(left), self._family.joining
        lost = joining(node, left, self.cluster, clusters)
        gained = (joining(node, self.others(node, target), self.cluster, clusters) for target in targets)
        return [Linear.total([gain], [lost]) for gain in gained]

    def move(self, node: int, target: int) -> None:
        old = int(self.cluster[node])
        if target < 0:
            target = self._unused = self._unused + 1
        self.members.setdefault(target, []).append(node)
        self.members[old].remove(node)
        if not self.members[old]:
            del self.members[old]
        self.cluster[node] = target
