"""A factor graph over numbered variables, and parts of it."""

import os
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdbsqlite._graph.circuit import Tallies
from pdbsqlite._graph.counts import Counts
from pdbsqlite._graph.ragged import (
    Array,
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
    where,
)
from pdbsqlite._native.graph import NativeGraph


@dataclass(frozen=True, eq=False, kw_only=True)
class Graph:
    """A world gives variable v a value below size[v]; its log weight is the sum of the entries that it selects.

    A group stands for one factor on every pair of its members, earlier and later, with a square table over labels.
    """

    size: Ints
    unary_table: Ints
    scopes: Ragged  # factor -> two or more variables, the last varying fastest in its table
    factor_table: Ints
    members: Ragged  # group -> variables
    member_labels: Ints  # member -> where in `label` the labels of its values begin
    label: Ints
    group_table: Ints
    tables: Ragged  # log weights; a table has one shape, however many use it
    counts: Counts | None = None
    tallies: Tallies | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def __len__(self) -> int:
        return len(self.size)

    @cached_property
    def native(self) -> NativeGraph:
        return self.reweighted(self.tables.data)

    def reweighted(self, weights: Reals, tally_scale: float = 1, tally_penalty: float = -np.inf) -> NativeGraph:
        return NativeGraph(self, weights, tally_scale, tally_penalty, not os.environ.get("PDBSQLITE_PORTABLE"))

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """What later stages have worked out from this graph, kept for as long as it is."""
        return {}

    @cached_property
    def counted(self) -> Ragged:
        """Each count's variables, with repeats."""
        return Ragged.empty() if self.counts is None else self.counts.scopes

    @cached_property
    def clashing(self) -> Flags:
        """The variables of counts with clashes."""
        return flags_of(self.counted.take(where(self.counts.clash != 0)).data if self.counts else indices(0), len(self))

    @cached_property
    def component(self) -> Ints:
        """For each variable, its connected component."""
        ties = [self.scopes, self.members, self.counted]
        if self.tallies is None:
            return connect(len(self), *ties)[0]
        circuit = self.tallies.circuit
        return connect(len(self) + circuit.cells, *ties, *circuit.wiring(len(self)))[0][: len(self)]

    @cached_property
    def components(self) -> Ragged:
        return Ragged.grouping(self.component, int(self.component.max(initial=-1)) + 1)

    @cached_property
    def hard_tables(self) -> Flags:
        forbidden = np.flatnonzero(self.tables.data == -np.inf)
        return flags_of(np.searchsorted(self.tables.start, forbidden, "right") - 1, len(self.tables))

    @cached_property
    def constrained(self) -> Flags:
        """The variables that share a factor which may forbid a world."""
        hard = [self.scopes.take(where(self.hard_tables[self.factor_table])).data]
        hard.append(self.members.take(where(self.hard_tables[self.group_table])).data)
        hard += [self.counted.take(where(self.hard_tables[self.counts.table])).data] if self.counts else []
        hard += [self.tallies.circuit.arguments.data] if self.tallies else []
        return flags_of(chain(hard), len(self)) | self.clashing

    @cached_property
    def tally_gate_component(self) -> Ints:
        assert self.tallies is not None
        return self.component[self.tallies.circuit.gate_variables()]

    @cached_property
    def rank(self) -> Ints:
        """For each variable, its place within its component."""
        rank = np.empty(len(self), np.int32)
        rank[self.components.data] = Ragged.counting(self.components.lengths).data
        return rank

    @cached_property
    def _owned(self) -> list[Ragged]:
        """Each component's factors, groups, counts, and tally terms and gates."""
        owners = [self.component[own.heads] for own in (self.scopes, self.members, self.counted)]
        if self.tallies is not None:
            owners += [self.component[self.tallies.circuit.arguments.heads], self.tally_gate_component]
        return [Ragged.grouping(owner, len(self.components)) for owner in owners]

    def subgraph(self, components: Array) -> "Subgraph":
        """The given components as a graph of their own, in that order. One without tallies may be repeated."""
        variables = self.components.take(components)
        factors, groups, counted, *tallied = (owned.take(components) for owned in self._owned)

        def renumbered(rows: Ragged, owned: Ragged) -> Ragged:
            return rows.holding(self.rank[rows.data] + np.repeat(variables.start[owned.owners], rows.lengths))

        members = self.members.positions(groups.data)
        labels, first_labels = compact(self.member_labels[members.data])
        label_count = np.zeros(len(first_labels), np.int32)
        label_count[labels] = self.size[self.members.data[members.data]]
        label = Ragged.counting(label_count, first_labels)
        used = [self.unary_table[variables.data], self.factor_table[factors.data], self.group_table[groups.data]]
        counts = self.counts.take(counted.data) if self.counts and len(counted.data) else None
        table, tables = compact(chain(used + ([counts.table] if counts else [])))
        unary_table, factor_table, group_table, count_table = np.split(table, np.cumsum(list(map(len, used))))
        if counts is not None:
            literals = counts.literals.holding(renumbered(counts.scopes, counted).data)
            counts = replace(counts, literals=literals, table=count_table)
        graph = Graph(
            size=self.size[variables.data],
            unary_table=unary_table,
            scopes=renumbered(self.scopes.take(factors.data), factors),
            factor_table=factor_table,
            members=renumbered(members.holding(self.members.data[members.data]), groups),
            member_labels=label.start[labels],
            label=self.label[label.data],
            group_table=group_table,
            tables=self.tables.take(tables),
            counts=counts,
        )
        subgraph = Subgraph(
            parent=self,
            components=ints(components),
            first_variable=variables.start,
            variables=variables.data,
            graph=graph,
        )
        if self.tallies is not None and len(tallied[1].data):
            circuit, _ = self.tallies.circuit.take(tallied[0].data, tallied[1].data, graph.size, subgraph.local)
            subgraph = replace(subgraph, graph=replace(graph, tallies=replace(self.tallies, circuit=circuit)))
        return subgraph

    def around(self, variables: Array) -> "Subgraph":
        """The components that hold these variables."""
        wanted = flags_of(self.component.take(variables), len(self.components))
        unwanted = self.components.take(np.flatnonzero(~wanted)).data
        # Taking along a few variables that cannot change is cheaper than copying all the others.
        if 1000 * len(unwanted) < len(self) and (self.size[unwanted] == 1).all():
            return self.whole()
        return self.subgraph(np.flatnonzero(wanted))

    def whole(self) -> "Subgraph":
        return Subgraph(
            parent=self,
            components=None,
            first_variable=self.components.start,
            variables=np.arange(len(self), dtype=np.int32),
            graph=self,
        )


@dataclass(frozen=True, eq=False)
class Subgraph:
    """Some components of `parent`, as a graph of their own."""

    parent: Graph
    components: Ints | None  # None if `graph` is `parent` itself
    first_variable: Ints  # of each of those components
    variables: Ints  # variable here -> variable in the parent
    graph: Graph

    def world(self, whole: Ints) -> Ints:
        return whole if self.components is None else whole[self.variables]

    def local(self, variables: Array) -> Ints:
        """The numbers here of the parent's variables, which must be here once."""
        if self.components is None:
            return ints(variables)
        order = np.argsort(self.components)
        place = order[np.searchsorted(self.components[order], self.parent.component[variables])]
        return ints(self.first_variable[place] + self.parent.rank[variables])
