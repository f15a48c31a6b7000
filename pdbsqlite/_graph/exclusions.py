"""Finds all-different and forced equality among a graph's hard factors, and restates them for chains to cross."""

from dataclasses import replace

import numpy as np

from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.counts import at_most_one, pairs_among
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import Entries, Groups, Potential, potentials_of
from pdbsqlite._graph.ragged import (
    Flags,
    Ragged,
    compact,
    connect,
    flags_of,
    links,
    number,
    where,
)

_ELIMINABLE_BITS = 20  # variables with no more settings than this keep their tables, which elimination can hold
_MOST_CONFLICTS = 20_000_000  # chosen to bound memory


def with_exclusions_found(graph: Graph) -> Graph:
    """The same distribution over the same variables."""
    if not graph.hard_tables.any():
        return graph
    is_restated, found = _of_groups(graph)
    plain, cliques = _of_pairs(graph)
    if not (is_restated.any() or cliques):
        return graph
    members = graph.members.positions(where(~is_restated))
    plain = replace(
        plain,
        members=members.holding(graph.members.data[members.data]),
        member_labels=graph.member_labels[members.data],
        group_table=graph.group_table[~is_restated],
    )
    return Assembler(graph.size).add([*potentials_of(plain), *found, *cliques]).build()[0]


def _of_groups(graph: Graph) -> tuple[Flags, list[Potential]]:
    """A group that forbids every unequal pair becomes a chain, and one that forbids equal ones some at-most-ones."""
    is_restated, found = np.zeros(len(graph.members), bool), list[Potential]()
    is_wide = graph.members.sums(np.log2(graph.size[graph.members.data])) > _ELIMINABLE_BITS
    for table in set(graph.group_table[graph.hard_tables[graph.group_table]].tolist()):
        labels = round(len(graph.tables[table]) ** 0.5)
        square, is_same = graph.tables[table].reshape(labels, labels), np.eye(labels, dtype=bool)
        same, apart, own = square[is_same], square[~is_same], graph.group_table == table
        if (apart == -np.inf).all() and not same.any():
            found.append(_chains(graph, graph.members.positions(where(own)), table, labels))
        elif not apart.any() and not same[same > -np.inf].any() and (own := own & is_wide).any():
            found += _distinct(graph, graph.members.positions(where(own)), same == -np.inf)
        else:
            continue
        is_restated |= own
    return is_restated, found


def _chains(graph: Graph, members: Ragged, table: int, labels: int) -> Groups:
    later = members.data[Ragged.counting(members.lengths).data > 0]
    pairs = links(later - 1, later)
    return Groups(
        members=pairs.holding(graph.members.data[pairs.data]),
        member_labels=graph.member_labels[pairs.data],
        label=graph.label,
        labels=labels,
        table=np.zeros(len(pairs), np.int32),
        entries=Entries.dense(graph.tables.take(np.array([table]))),
    )


def _distinct(graph: Graph, members: Ragged, is_single: Flags) -> list[Potential]:
    variables = graph.members.data[members.data]
    values = Ragged.counting(graph.size[variables])
    label = graph.label[graph.member_labels[members.data][values.owners] + values.data]
    member, kept = values.owners[is_single[label]], is_single[label]
    count, _ = number([members.owners[member], label[kept]], len(member))
    return [*at_most_one(graph.size, count, variables[member], values.data[kept])]


def _of_pairs(graph: Graph) -> tuple[Graph, list[Potential]]:
    """Values that all forbid each other, and no others, become an at-most-one. Also gives what is left of the graph."""
    pairs = where((graph.scopes.lengths == 2) & graph.hard_tables[graph.factor_table])
    local, used = compact(graph.factor_table[pairs])
    tables = graph.tables.take(used)
    is_forbidden = tables.data == -np.inf
    cells = Ragged.of(tables.sums(is_forbidden), Ragged.counting(tables.lengths).data[is_forbidden])
    if not 0 < cells.lengths[local].sum(dtype=float) <= _MOST_CONFLICTS:
        return graph, []
    conflicts, values = cells.take(local), Ragged.counting(graph.size)
    one, other = (graph.scopes.data[graph.scopes.start[pairs] + k][conflicts.owners] for k in range(2))
    row, column = np.divmod(conflicts.data, graph.size[other])
    edges = links(values.start[one] + row, values.start[other] + column)
    clique, count = connect(len(values.data), edges)
    is_complete = np.bincount(clique[edges.heads], minlength=count) == pairs_among(np.bincount(clique))
    is_complete &= np.bincount(clique, np.log2(graph.size)[values.owners]) > _ELIMINABLE_BITS
    is_covered = conflicts.sums(~is_complete[clique[edges.heads]]) == 0
    literals = where(flags_of(clique[edges.heads[is_covered[conflicts.owners]]], count)[clique])
    if not len(literals):
        return graph, []
    factor_table = graph.factor_table.copy()
    factor_table[pairs[is_covered]] = local[is_covered] + len(graph.tables)
    cleared = Ragged.stack([graph.tables, tables.holding(np.where(is_forbidden, 0, tables.data))], np.float64)
    found = at_most_one(graph.size, compact(clique[literals])[0], values.owners[literals], values.data[literals])
    return replace(graph, factor_table=factor_table, tables=cleared), [*found]
