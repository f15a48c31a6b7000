"""Sums out the variables that nothing reads, where that leaves no wider factor: leaves, and paths of pairs.

What is left has the same joint distribution. Chains over it are shorter, and mix sooner (Liu, Wong and Kong 1994).
Only soft factors are summed, so a world stays possible whatever values the other variables keep.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.counts import pairs_among
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import Entries, Groups, Potential, dense_tables, potentials_of
from pdbsqlite._graph.ragged import (
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    compact,
    connect,
    flags_of,
    indices,
    ints,
    number,
    where,
)

_STEEPEST = 100  # a table's range of log weights, so that a product of a few cannot underflow
_MOST_VALUES = 16  # along a path, which costs their cube for each variable; chosen
_MOST_SHAPES = 256  # distinct tables of leaves, each summed by itself; chosen
_LEAST_GROUP = 25  # members; fewer are cheap as pairs, and elimination may hold them


@dataclass(frozen=True, eq=False)
class Collapsed:
    graph: Graph
    variables: Ints  # variable here -> variable in the whole graph
    count: int  # of the whole graph's variables

    def local(self, variables: Ints) -> Ints:
        """0 for those that are not here."""
        place = np.zeros(self.count, np.int32)
        place[self.variables] = indices(len(self.variables))
        return place[variables]


def collapsed(graph: Graph, is_read: Flags) -> Collapsed | None:
    """None if it would spare less than a quarter of the variables."""
    if graph.tallies is not None or 4 * is_read.sum() > 3 * len(graph):
        return None
    count = len(graph)
    graph = _without_leaves(graph, _is_free(graph, is_read))
    is_inner = _is_free(graph, is_read) & (_degrees(graph) <= 2)
    is_awkward = (graph.scopes.lengths > 2) | (graph.scopes.sums(graph.size[graph.scopes.data] > _MOST_VALUES) > 0)
    is_inner[graph.scopes.take(where(is_awkward)).data] = False
    if 4 * is_inner.sum() < count:
        return None
    kept = where(~is_inner)
    return Collapsed(_renumbered(_without_paths(graph, is_inner), kept), kept, count)


def _degrees(graph: Graph) -> Ints:
    return ints(np.bincount(graph.scopes.data, minlength=len(graph)))


def _is_free(graph: Graph, is_read: Flags) -> Flags:
    """Unread, and only in tables that are neither hard nor steep."""
    data, heads = graph.tables.data, graph.tables.start[:-1]
    with np.errstate(invalid="ignore"):
        is_gentle = np.maximum.reduceat(data, heads) - np.minimum.reduceat(data, heads) <= _STEEPEST
    held = [graph.members.data, graph.counted.data, graph.scopes.take(where(~is_gentle[graph.factor_table])).data]
    return ~is_read & ~flags_of(chain(held), len(graph))


def _without_leaves(graph: Graph, is_free: Flags) -> Graph:
    """Sums one variable out of each factor of three or more that has one which is in no other."""
    scopes = graph.scopes
    at = where((is_free & (_degrees(graph) == 1))[scopes.data] & (scopes.lengths > 2)[scopes.owners])
    at = at[number([scopes.owners[at]], len(at))[1]]
    factor, leaf = scopes.owners[at], scopes.data[at]
    place = at - scopes.start[factor]
    shape, first = number([graph.factor_table[factor], graph.unary_table[leaf], place], len(at))
    if not 0 < len(first) <= _MOST_SHAPES:
        return graph
    summed: list[Reals] = []
    for own, variable, axis in zip(factor[first], leaf[first], place[first]):
        weights = np.moveaxis(graph.tables[graph.factor_table[own]].reshape(graph.size[scopes[own]]), axis, -1)
        unary = graph.tables[graph.unary_table[variable]]
        summed.append(np.logaddexp.reduce(weights + (unary - unary.max()), -1).ravel())
    others = scopes.take(factor)
    others = Ragged.of(others.lengths - 1, others.data[others.data != leaf[others.owners]])
    tables = Ragged.of(np.array(list(map(len, summed))), chain(summed, np.float64))
    rest = _with_factors(graph, where(~flags_of(factor, len(scopes))))
    return _with_groups(
        Assembler(graph.size).add([*potentials_of(rest), *dense_tables(others, shape, tables)]).build()[0]
    )


def _with_factors(graph: Graph, factors: Ints) -> Graph:
    return replace(graph, scopes=graph.scopes.take(factors), factor_table=graph.factor_table[factors])


def _with_groups(graph: Graph) -> Graph:
    """Where one table is on every pair of many variables, as summing out whether each pair is linked leaves it."""
    found, is_grouped = list[Potential](), np.zeros(len(graph.scopes), bool)
    uses = np.bincount(graph.factor_table[graph.scopes.lengths == 2], minlength=len(graph.tables))
    for table in np.argsort(-uses, kind="stable")[: min(int((uses >= pairs_among(np.array(_LEAST_GROUP))).sum()), 8)]:
        factors = where(graph.factor_table == table)
        pairs = graph.scopes.take(factors)
        labels, other = graph.size[pairs[0]]
        clique, count = connect(len(graph), pairs)
        sizes = np.bincount(clique, minlength=count)
        is_complete = (np.bincount(clique[pairs.heads], minlength=count) == pairs_among(sizes)) & (
            sizes >= _LEAST_GROUP
        )
        if labels == other and is_complete.any():
            members = Ragged.grouping(clique, count).take(where(is_complete))
            is_grouped[factors[is_complete[clique[pairs.heads]]]] = True
            groups = Groups(
                members=members,
                member_labels=np.zeros(len(members.data), np.int32),
                label=indices(labels),
                labels=int(labels),
                table=np.zeros(len(members), np.int32),
                entries=Entries.dense(graph.tables.take(table[None])),
            )
            found.append(groups)
    if not found:
        return graph
    return Assembler(graph.size).add([*potentials_of(_with_factors(graph, where(~is_grouped))), *found]).build()[0]


def _without_paths(graph: Graph, is_inner: Flags) -> Graph:
    """The inner variables are left in no factor."""
    ends, weights = graph.native.sum_paths(is_inner)
    is_pair = ends[:, 1] >= 0
    tables = Ragged.of(graph.size[ends[:, 0]] * np.where(is_pair, graph.size[ends[:, 1]], 1), weights)
    owner, changed = compact(ends[~is_pair, 0])
    unary, added = graph.tables.take(graph.unary_table[changed]), tables.take(where(~is_pair))
    np.add.at(unary.data, unary.positions(owner).data, added.data)
    unary_table, rest = graph.unary_table.copy(), where(graph.scopes.sums(is_inner[graph.scopes.data]) == 0)
    unary_table[changed] = len(graph.tables) + indices(len(changed))
    return replace(
        graph,
        unary_table=unary_table,
        scopes=Ragged.stack([graph.scopes.take(rest), Ragged.rectangle(ends[is_pair])]),
        factor_table=chain([graph.factor_table[rest], len(graph.tables) + len(changed) + indices(int(is_pair.sum()))]),
        tables=Ragged.stack([graph.tables, unary, tables.take(where(is_pair))], np.float64),
    )


def _renumbered(graph: Graph, kept: Ints) -> Graph:
    place, counts = np.zeros(len(graph), np.int32), graph.counts
    place[kept] = indices(len(kept))
    return replace(
        graph,
        size=graph.size[kept],
        unary_table=graph.unary_table[kept],
        scopes=graph.scopes.holding(place[graph.scopes.data]),
        members=graph.members.holding(place[graph.members.data]),
        counts=counts and replace(counts, literals=counts.literals.holding(place[counts.literals.data])),
    )
