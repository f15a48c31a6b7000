"""Hashes of many rows, sets and parts of a graph at once."""

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Array, Ints, Ragged, compact, number
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sql.values import Coded

Hashes = NDArray[np.uint64]


def mixed(*columns: Array) -> Hashes:
    """Hashes each row of the columns, with a round of SplitMix64 for each."""
    state = np.full(len(columns[0]), len(columns), np.uint64)
    for column in columns:
        state += np.uint64(0x9E3779B97F4A7C15)
        state ^= column.astype(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return state


def of_sets(owner: Array, hashes: Hashes, count: int) -> Hashes:
    total = np.zeros(count, np.uint64)
    np.add.at(total, owner, hashes)
    return total


def of_sequences(rows: Ragged, *items: Array) -> Hashes:
    return of_sets(rows.owners, mixed(Ragged.counting(rows.lengths).data, *items), len(rows))


def of_values(column: Coded) -> Hashes:
    codes, used = compact(column.codes)
    return np.array([derive(column.values[code]) for code in used.tolist()], np.uint64)[codes]


def places(owner: Array, count: int) -> Ints:
    """Each item's place among those of its owner."""
    grouped, place = Ragged.grouping(owner, count), np.empty(len(owner), np.int32)
    place[grouped.data] = Ragged.counting(grouped.lengths).data
    return place


def bits(reals: Array) -> Hashes:
    return np.ascontiguousarray(reals, np.float64).view(np.uint64)


def unit_ids(hashes: Hashes) -> NDArray[np.int64]:
    """Units that are alike in every way still count separately."""
    return mixed(hashes, places(np.unique(hashes, return_inverse=True)[1], len(hashes))).view(np.int64)


def of_graph(graph: Graph, unit: Ints, place: Ints, count: int) -> Hashes:
    tables = of_sequences(graph.tables, bits(graph.tables.data))
    variables = mixed(place, graph.size, tables[graph.unary_table])
    factors = mixed(of_sequences(graph.scopes, place[graph.scopes.data]), tables[graph.factor_table])
    sizes = graph.size[graph.members.data]
    kind, first = number([graph.member_labels, sizes], len(sizes))
    labels = Ragged.counting(sizes[first], graph.member_labels[first])
    members = of_sequences(labels, graph.label[labels.data])[kind]
    groups = mixed(of_sequences(graph.members, place[graph.members.data], members), tables[graph.group_table])
    hashes = mixed(
        of_sets(unit, variables, count),
        of_sets(unit[graph.scopes.heads], factors, count),
        of_sets(unit[graph.members.heads], groups, count),
    )
    if (counts := graph.counts) is None:
        return hashes
    terms = mixed(of_sequences(counts.literals, place[counts.literals.data], counts.value), counts.terms.data)
    each = mixed(of_sets(counts.terms.owners, terms, len(counts)), counts.base, counts.clash, tables[counts.table])
    return hashes + of_sets(unit[graph.counted.heads], each, count)
