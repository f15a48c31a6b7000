"""The log density of the components that must be sampled, term by term, for several chains at once.

Their variables are numbered with the numbers first, and then those of their part of the graph. A *state* has a row for
each, with an entry for each chain.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.assemble import unrolled
from pdbsqlite._graph.graph import Graph, Subgraph
from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.layers import FALSE, FORBIDDEN
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, connect, flags_of, indices, ints, where
from pdbsqlite._grounding.densities import Densities, InSql
from pdbsqlite._sampling.kernel import Kernel
from pdbsqlite._sampling.numbers.tape import Tape

_FORBIDDING = FORBIDDEN * 1e-10  # what is left of it after any sensible multiplier
_MOST_ENTRIES = 2**27  # gates times chains: 2 GB with their derivatives
_CHAINS = ((600, 256), (5000, 64), (np.inf, 32))  # by gates; chosen, so that the interpreter's share stays small
_LARGEST_GROUP = 32  # members, whose pairs are listed; chosen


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


def summing(owner: Array, items: Array, count: int, width: int) -> Any:
    """A sparse matrix that adds up each owner's items."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(items)), (ints(owner), ints(items))), (count, width))


class Target:
    def __init__(self, part: SampledPart, control: Control) -> None:
        densities, terms, nodes = part.densities, part.terms, part.nodes
        self.laws: Laws = densities.laws.take(part.numbers)
        self.graph, self._part, self._in_sql, self._control = part.subgraph.graph, part, part.in_sql, control
        self._local = np.zeros(len(densities.component), np.int32)
        self._local[nodes] = indices(len(nodes))
        layers, self._roots, self._forbidding = densities.layers_for(terms, part.numbers)
        self.chains = next(chains for gates, chains in _CHAINS if layers.numbers + len(self.graph) <= gates)
        self.chains = _CHAINS[-1][1] if self._in_sql else self.chains
        if layers.numbers * self.chains > _MOST_ENTRIES:
            raise Error(f"the factors on {len(part.numbers):,} uncertain numbers are too many to sample together")
        self._tape, self._gates = Tape(layers, self._roots, self.chains), np.empty(len(part.numbers), np.int32)
        self._gates[self._local[layers.drawn[1]]] = layers.drawn[0]
        self._walls = self._forbidding[self._forbidding != FALSE]
        self._with_leaves = self._local[layers.variables + len(densities.laws)]
        self._tables = _Tables(self.graph, part.stored, self.chains, control)
        reads, first = densities.reads.take(terms), len(part.numbers)
        self.reads = Ragged.stack(
            [
                reads.holding(self._local[reads.data]),
                Ragged.rectangle(indices(first)[:, None]),
                self._tables.reads.holding(self._tables.reads.data + np.int32(first)),
                *(Ragged.rectangle(self._local[own.nodes][None]) for own in self._in_sql),
            ]
        )
        self.component = connect(len(nodes), self.reads)[0]
        self.components = int(self.component.max()) + 1
        self.by_component = summing(
            self.component[self.reads.heads], indices(len(self.reads)), self.components, len(self.reads)
        )
        self._factor = chain(
            [
                densities.terms.factor[terms],
                np.full(first + len(self._tables.reads), -1),
                ints([own.factor for own in self._in_sql]),
            ]
        )

    def __len__(self) -> int:
        return len(self.component)

    def names_of(self, terms: Array) -> str:
        factors = dict.fromkeys(self._factor[terms].tolist())
        return " together with ".join(self._part.densities.names[own] for own in factors if own >= 0)

    def _show(self, state: Reals) -> None:
        self._control.check()
        self._tape.numbers[self._gates] = state[: len(self._gates)]
        self._tape.show(state[self._with_leaves])
        self._tape.forward()

    def terms(self, state: Reals) -> Reals:
        """-inf for one that forbids the state, or has overflowed."""
        self._show(state)
        found = [self._tape.numbers[self._roots]]
        if len(self.graph):
            found.append(self._tables.terms(ints(state[len(self._gates) :])))
        found += [self._in_full(own, state)[None] for own in self._in_sql]
        terms = np.concatenate(found) if len(found) > 1 else found[0]
        terms[~(abs(terms) < -_FORBIDDING)] = -np.inf
        return terms

    def _in_full(self, term: InSql, state: Reals) -> Reals:
        densities, free = self._part.densities, term.weigher.free
        numbers, others = term.nodes[term.nodes < len(densities.laws)], term.nodes[term.nodes >= len(densities.laws)]
        values, own = np.zeros((len(free), self.chains), np.int32), state[self._local[numbers]]
        values[np.searchsorted(free, others - len(densities.laws))] = state[self._local[others]]
        variables, is_finite = densities.variable[numbers], np.isfinite(own.sum(0))
        return np.array(
            [
                term.weigher.weigh(values[:, k], (variables, own[:, k])) if is_finite[k] else -np.inf
                for k in range(self.chains)
            ]
        )

    def gradient(self, state: Reals) -> Reals:
        """By the numbers, of the terms that have gates."""
        self._show(state)
        return self._tape.backward()[self._gates]

    def normal(self) -> Reals | None:
        """In the state of the last `gradient`: the way further out of what constraints allow, if any chain is out."""
        if not self._tape.holds(self._walls).any():
            return None
        return self._tape.normals(self._walls ^ 1)[self._gates]

    def violations(self, state: Reals) -> Reals:
        """For each term, 0 if it allows the state, and otherwise more the further the numbers are from that."""
        found = np.isinf(self.terms(state)).astype(float)
        distance = self._tape.distances()[self._forbidding ^ 1]
        found[: len(distance)] *= np.where(np.isfinite(distance) & (distance > 0), distance, 1)
        return found


class _Tables:
    """The graph's factors. Where tables cannot hold some, all are one term, which a native chain keeps for each."""

    def __init__(self, graph: Graph, stored: Ints, chains: int, control: Control) -> None:
        self._graph = graph = unrolled(graph, _LARGEST_GROUP)
        self.reads, self._chains = Ragged.stack([Ragged.rectangle(indices(len(graph))[:, None]), graph.scopes]), None
        if len(graph.members) or graph.counts or graph.tallies:
            self.reads, kernel = Ragged.rectangle(indices(len(graph))[None]), Kernel(graph, "gibbs")
            self._chains = [kernel.chain(stored[None], 0, control.watch()) for _ in range(chains)]
            self._possible, self._weight = np.repeat(stored[:, None], chains, 1), np.zeros(chains)
            return
        from scipy.sparse import csr_array

        reads, stride = self.reads, np.ones(len(self.reads.data))
        for back in range(2, reads.lengths.max(initial=0) + 1):
            at = reads.start[1:][reads.lengths >= back] - back
            stride[at] = stride[at + 1] * graph.size[reads.data[at + 1]]
        self._strides = csr_array((stride, reads.data, reads.start), (len(reads), len(graph)))
        self._first = graph.tables.start[chain([graph.unary_table, graph.factor_table])][:, None]

    def terms(self, values: Ints) -> Reals:
        if self._chains is None:
            return np.asarray(self._graph.tables.data[self._first + (self._strides @ values).astype(np.int64)])
        found = np.empty(len(self._chains))
        for k, walker in enumerate(self._chains):
            changed = where(values[:, k] != self._possible[:, k])
            found[k] = self._weight[k] + walker.assign(changed, ints(values[changed, k]))
            if found[k] > -np.inf:
                self._weight[k], self._possible[:, k] = found[k], values[:, k]
            else:
                walker.assign(changed, ints(self._possible[changed, k]))
        return found[None]
