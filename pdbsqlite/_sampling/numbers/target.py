"""Components that must be sampled, and the terms of their log density. It can be sent to another process.

Their variables are numbered with the numbers first, and then those of their part of the graph. A *state* has a row for
each, with an entry for each chain.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdbsqlite._graph.assemble import unrolled
from pdbsqlite._graph.graph import Graph, Subgraph
from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    connect,
    distinct,
    flags_of,
    indices,
    ints,
    where,
)
from pdbsqlite._grounding.densities import Densities, InSql

LARGEST_GROUP = 32  # members, whose pairs are listed; chosen


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledPart:
    densities: Densities
    numbers: Ints  # sorted
    subgraph: Subgraph
    stored: Ints  # a possible world of that

    @property
    def nodes(self) -> Ints:
        return chain([self.numbers, self.subgraph.variables + np.int32(len(self.densities.laws))])

    @property
    def terms(self) -> Ints:
        return where(flags_of(self.nodes, len(self.densities.component))[self.densities.reads.heads])

    @property
    def in_sql(self) -> list[InSql]:
        nodes = self.nodes
        return [own for own in self.densities.in_sql if own.nodes[0] in nodes]

    @property
    def on_caller(self) -> bool:
        tallies = self.subgraph.graph.tallies
        return any(own.weigher.on_caller for own in self.in_sql) or (tallies is not None and tallies.on_caller)

    def only(self, is_kept: Flags) -> tuple["SampledPart", Ints]:
        """Some of its variables, which are whole components. Also the place here of each variable of that part."""
        whole, count = self.subgraph, len(self.numbers)
        subgraph = whole.parent.subgraph(distinct(whole.parent.component[whole.variables[is_kept[count:]]]))
        numbers, others = where(is_kept[:count]), whole.local(subgraph.variables)
        part = replace(self, numbers=self.numbers[numbers], subgraph=subgraph, stored=self.stored[others])
        return part, chain([numbers, others + np.int32(count)])


def summing(owner: Array, items: Array, count: int, width: int) -> Any:
    """A sparse matrix that adds up each owner's items."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(items)), (ints(owner), ints(items))), (count, width))


def strides(scopes: Ragged, size: Ints) -> Array:
    """Of each variable in its scope's table, where the last varies fastest."""
    stride = np.ones(len(scopes.data), np.int64)
    for back in range(2, scopes.lengths.max(initial=0) + 1):
        at = scopes.start[1:][scopes.lengths >= back] - back
        stride[at] = stride[at + 1] * size[scopes.data[at + 1]]
    return stride


class Target:
    """Its terms are those with gates, then the numbers' priors, the graph's tables, and those without gates."""

    def __init__(self, part: SampledPart) -> None:
        self.become(part)

    def become(self, part: SampledPart) -> None:
        """Moves that hold this target can carry on, if each term still reads the same variables."""
        densities, terms, nodes, first = part.densities, part.terms, part.nodes, len(part.numbers)
        self.laws: Laws = densities.laws.take(part.numbers)
        self.graph, self.stored, self._names = part.subgraph.graph, part.stored, densities.names
        local = np.zeros(len(densities.component), np.int32)
        local[nodes] = indices(len(nodes))
        self.layers, self.roots, self.forbidding = densities.layers_for(terms, part.numbers)
        self.gates = np.empty(first, np.int32)  # of the numbers
        self.gates[local[self.layers.drawn[1]]] = self.layers.drawn[0]
        self.with_leaves = local[self.layers.variables + len(densities.laws)]
        self.tables, in_sql, reads = Tables(self.graph), part.in_sql, densities.reads.take(terms)
        self.in_full = [InFull(own, densities, local) for own in in_sql]
        self.given = densities.moves_among(nodes)
        self.is_proposed = any(own.awaited is not None for own, _ in self.given)  # then nothing else moves the graph
        self.reads = Ragged.stack(
            [
                reads.holding(local[reads.data]),
                Ragged.rectangle(indices(first)[:, None]),
                self.tables.reads.holding(self.tables.reads.data + np.int32(first)),
                *(Ragged.rectangle(local[own.nodes][None]) for own in in_sql),
            ]
        )
        self.component, self.components = connect(len(nodes), self.reads)
        self.by_component = summing(
            self.component[self.reads.heads], indices(len(self.reads)), self.components, len(self.reads)
        )
        self._factor = chain(
            [
                densities.terms.factor[terms],
                np.full(first + len(self.tables.reads), -1),
                ints([own.factor for own in in_sql]),
            ]
        )

    def __len__(self) -> int:
        return len(self.component)

    def names_of(self, terms: Array) -> str:
        factors = dict.fromkeys(self._factor[terms].tolist())
        return " together with ".join(self._names[own] for own in factors if own >= 0)


class InFull:
    """A term that SQLite runs, or a function that is called, in each chain's world."""

    def __init__(self, term: InSql, densities: Densities, local: Ints) -> None:
        is_number, self._weigher = term.nodes < len(densities.laws), term.weigher
        numbers, others = term.nodes[is_number], term.nodes[~is_number]
        self._numbers, self._variables = local[numbers], densities.variable[numbers]
        self._others, self._places = local[others], np.searchsorted(term.weigher.free, others - len(densities.laws))

    def __len__(self) -> int:
        return len(self._numbers) + len(self._others)

    def weights(self, state: Reals) -> Reals:
        values, numbers = np.zeros((len(self._weigher.free), state.shape[1]), np.int32), state[self._numbers]
        values[self._places] = state[self._others]
        return np.array(
            [
                self._weigher.weigh(values[:, k], (self._variables, numbers[:, k])) if is_finite else -np.inf
                for k, is_finite in enumerate(np.isfinite(numbers.sum(0)))
            ]
        )


class Tables:
    """The graph's factors. Where tables cannot hold some, all are one term, and cannot be looked up."""

    def __init__(self, graph: Graph) -> None:
        from scipy.sparse import csr_array

        self.graph = graph = unrolled(graph, LARGEST_GROUP)
        self.are_one_term = bool(len(graph.members) or graph.counts or graph.tallies)
        if self.are_one_term:
            self.reads = Ragged.rectangle(indices(len(graph))[None])
            return
        self.reads = reads = Ragged.stack([Ragged.rectangle(indices(len(graph))[:, None]), graph.scopes])
        stride = strides(reads, graph.size).astype(float)
        self._strides = csr_array((stride, reads.data, reads.start), (len(reads), len(graph)))
        self._first = graph.tables.start[chain([graph.unary_table, graph.factor_table])][:, None]

    def look_up(self, values: Ints) -> Reals:
        return np.asarray(self.graph.tables.data[self._first + (self._strides @ values).astype(np.int64)])
