"""A distribution over the groupings of a table's rows. In a world, a row's value is the first row of its cluster."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations, islice

import numpy as np

from pdbsqlite._graph.magnitudes import largest
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    connect,
    distinct_pairs,
    flags_of,
    indices,
    ints,
    links,
    number,
    where,
)

_TRIED_SIZES, _TRIED_ROWS = 16, 2000  # by choice: each trial is a call into SQLite
FIXED = -1
# A log weight as a sum of multiplier * weights[parameter]. Only training has parameters other than FIXED.
Terms = list[tuple[int, float]]


@dataclass
class ListedPairs:
    """What two rows' being together adds, as terms. A pair may come more than once."""

    first: Ints
    second: Ints
    parameter: Ints
    multiplier: Reals


@dataclass
class ClusterFactors:
    """Everything but the listed pairs is asked for when a chain first needs it."""

    listed: list[ListedPairs] = field(default_factory=list)
    together: list[tuple[Ints, Ints]] = field(default_factory=list)  # rows that must be
    of_pair: list[Callable[[int, int], Terms]] = field(default_factory=list)  # any two rows in one cluster
    of_size: list[Callable[[int], Terms]] = field(default_factory=list)  # a cluster of this many rows
    of_entity: list[Callable[[list[int]], Terms]] = field(default_factory=list)  # a cluster of these rows, in order
    of_count: list[Callable[[int], Terms]] = field(default_factory=list)  # this many clusters
    keys: list[tuple[Ints, bool]] = field(default_factory=list)  # of each row or -1, and whether they are labels
    counts_pairs: list[bool] = field(default_factory=list)  # for each of `of_size`: whether that is all it does
    on_caller: bool = False
    asks_for_weights: bool = False  # whether any of `of_pair` and `of_entity` is more than a constraint

    def extend(self, other: "ClusterFactors") -> None:
        for name, value in vars(other).items():
            setattr(self, name, (getattr(self, name) or value) if type(value) is bool else getattr(self, name) + value)

    @property
    def largest(self) -> float:
        return max((largest(own.multiplier[own.parameter == FIXED]) for own in self.listed), default=0)

    def can_weigh(self, variables: int) -> bool:
        return bool(self.keys) or any(self._some_terms(variables))

    def _some_terms(self, rows: int) -> Iterator[Terms]:
        yield from (list(zip(pairs.parameter[:1], pairs.multiplier[:1])) for pairs in self.listed)
        few = range(1, min(rows, _TRIED_SIZES) + 1)
        yield from (ask(size) for ask in self.of_size for size in few)
        yield from (ask(count) for ask in self.of_count for k in few for count in (k, rows + 1 - k))
        yield from (ask([row]) for ask in self.of_entity for row in range(min(rows, _TRIED_ROWS)))
        for one, other in islice(combinations(range(min(rows, _TRIED_ROWS)), 2), _TRIED_ROWS):
            yield from (ask(one, other) for ask in self.of_pair)
            yield from (ask([one, other]) for ask in self.of_entity)


def _of_renumbered(ask: Callable[[int, int], Terms], rows: list[int], one: int, other: int) -> Terms:
    return ask(rows[one], rows[other])


class Clustering:
    """Rows that must be together make one *node*. Nodes are numbered so that listed pairs are near each other."""

    def __init__(self, rows: int, factors: ClusterFactors) -> None:
        self.rows, self.factors = rows, factors
        names = ("first", "second", "parameter")
        first, second, parameter = (chain([getattr(part, name) for part in factors.listed]) for name in names)
        multiplier = chain([part.multiplier for part in factors.listed], np.float64)
        self.pairs = ListedPairs(first, second, parameter, multiplier)
        together = [links(*pairs) for pairs in factors.together]
        node, nodes = connect(rows, *together)
        nearby = connect(rows, *together, links(self.pairs.first, self.pairs.second))[0]
        order = np.argsort(nearby[Ragged.grouping(node, nodes).heads], kind="stable")
        self.node = ints(np.argsort(order)[node])  # of each row
        self.members = Ragged.grouping(self.node, nodes)
        first, second = self.node[self.pairs.first], self.node[self.pairs.second]
        self._terms = where(first != second)
        low, high = np.minimum(first, second)[self._terms], np.maximum(first, second)[self._terms]
        self._edge, distinct = number([low, high], len(low))
        grouped = Ragged.grouping(chain([low[distinct], high[distinct]]), nodes)
        self.partners = grouped.holding(chain([high[distinct], low[distinct]])[grouped.data])
        self.partner_edge = grouped.data % max(len(distinct), 1)

    @cached_property
    def keys(self) -> tuple[Ragged, Ints]:
        """Each node's keys, and each key's rule if it is a label, or else -1."""
        rows, keys, rules = list[Ints](), list[Ints](), list[Ints]()
        for rule, (key, are_labels) in enumerate(self.factors.keys):
            rows.append(where(key >= 0))
            keys.append(key[rows[-1]] + sum(map(len, rules)))
            rules.append(np.full(key.max(initial=-1) + 1, rule if are_labels else -1, np.int32))
        return distinct_pairs(self.node[chain(rows)], chain(keys), len(self.members)), chain(rules)

    def are_kept_apart(self, node: int, others: Array) -> Flags:
        keys, rule = self.keys
        own, theirs = keys[node], keys.take(others)
        is_same, their_rule = theirs.data[:, None] == own, rule[theirs.data][:, None]
        clashes = np.where(their_rule < 0, is_same, ~is_same & (their_rule == rule[own])).any(1)
        return flags_of(theirs.owners[clashes], len(others))

    @property
    def strangers(self) -> int:
        """The pairs of nodes that are not listed."""
        return (len(self.members) * (len(self.members) - 1) - len(self.partners.data)) // 2

    @cached_property
    def pair_weights(self) -> Reals:
        """What being together adds, for each of `partners`, while every parameter is 0."""
        edge, parameter, multiplier = self.edge_terms()
        return np.asarray(np.bincount(edge, np.where(parameter == FIXED, multiplier, 0))[self.partner_edge], np.float64)

    def edge_terms(self) -> tuple[Ints, Ints, Reals]:
        """The edge, parameter and multiplier of each term. An edge is a pair of nodes, and `partners` has it twice."""
        return self._edge, self.pairs.parameter[self._terms], self.pairs.multiplier[self._terms]

    def askers(self, weights: Sequence[float] = ()) -> list[Callable[[list[int]], float] | None]:
        """What the kernel calls about two nodes, a size, a cluster's nodes and a number of clusters.

        A parameter that `weights` does not reach is 0.
        """
        factors = self.factors

        def total(parts: Sequence[Terms]) -> float:
            terms = (term for part in parts for term in part)
            return sum(value if own == FIXED else value * weights[own] for own, value in terms if own < len(weights))

        def of_pair(nodes: list[int]) -> float:
            one, other = (self.members[node].tolist() for node in nodes)
            return total([ask(a, b) for ask in factors.of_pair for a in one for b in other])

        def of_entity(nodes: list[int]) -> float:
            rows = sorted(row for node in nodes for row in self.members[node].tolist())
            return total([ask(rows) for ask in factors.of_entity])

        return [
            of_pair if factors.of_pair else None,
            (lambda size: total([ask(*size) for ask in factors.of_size])) if factors.of_size else None,
            of_entity if factors.of_entity else None,
            (lambda count: total([ask(*count) for ask in factors.of_count])) if factors.of_count else None,
        ]

    def forbids_its_own_nodes(self) -> bool:
        """Whether a factor keeps apart two rows that must be together."""
        if (np.delete(self.pairs.multiplier, self._terms) == -np.inf).any():
            return True
        for key, are_labels in self.factors.keys:
            node, own = self.node[key >= 0], key[key >= 0]
            if len(number([node, own], len(own))[1]) != (len(number([node], len(own))[1]) if are_labels else len(own)):
                return True
        several = (self.members[node].tolist() for node in where(self.members.lengths > 1) if self.factors.of_pair)
        pairs = ((a, b) for rows in several for k, a in enumerate(rows) for b in rows[:k])
        return any(value == -math.inf for pair in pairs for ask in self.factors.of_pair for _, value in ask(*pair))

    def world_of(self, cluster: Array) -> Ints:
        """The world in which nodes with equal numbers in `cluster` are together."""
        own, first = number([cluster[self.node]], self.rows)
        return ints(first[own])

    def states(self, world: Ints) -> Ints:
        """The world with -1 for a node that is alone, since a cluster's first row keeps its value when others join."""
        return ints(np.where(np.bincount(world)[world] > self.members.lengths[self.node], world, -1))

    @property
    def is_asked(self) -> bool:
        factors = self.factors
        return bool(factors.of_pair or factors.of_size or factors.of_entity or factors.of_count)

    @property
    def can_forbid(self) -> bool:
        return bool(
            self.is_asked
            or self.factors.keys
            or len(self.members) < self.rows
            or (self.pairs.multiplier == -np.inf).any()
        )

    def among(self, rows: Ints) -> "Clustering":
        """For these sorted rows alone, which must be whole nodes. No factor may read a whole cluster's rows."""
        factors, place = self.factors, np.full(self.rows, -1, np.int32)
        place[rows] = indices(len(rows))
        pairs, first = self.pairs, self.members.heads[self.node[rows]]
        kept = where((place[pairs.first] >= 0) & (place[pairs.second] >= 0))
        listed = ListedPairs(
            place[pairs.first[kept]], place[pairs.second[kept]], pairs.parameter[kept], pairs.multiplier[kept]
        )
        own = replace(
            factors,
            listed=[listed],
            together=[(place[first], place[rows])],
            of_pair=[partial(_of_renumbered, ask, rows.tolist()) for ask in factors.of_pair],
            keys=[(key[rows], are_labels) for key, are_labels in factors.keys],
        )
        return Clustering(len(rows), own)

    def apart(self) -> Ints:
        return self.world_of(indices(len(self.members)))
