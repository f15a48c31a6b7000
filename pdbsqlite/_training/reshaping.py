"""Makes one family of another: with some variables given, with groups as pairs, or without its loops."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pdbsqlite._graph.assemble import SMALL_GROUP, Assembler
from pdbsqlite._graph.potentials import Entries, Groups, Potential, Tables
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, chain, compact, flags_of, indices, ints, number, where
from pdbsqlite._native.learning import spanning_forest
from pdbsqlite._training.family import Family


def conditioned(family: Family, given: Ints) -> Family:
    """The family where each variable has its given value, unless that is -1, less factors with no variable left.

    A given variable is left with one value, 0, unless a tally reads it; then its other values are forbidden.
    Raises `Impossible` if it notices that the given values are.
    """
    graph, tallies = family.graph, family.graph.tallies
    is_held = np.zeros(len(graph), bool)
    if tallies is not None:
        is_read = flags_of(tallies.circuit.arguments.data, len(graph))
        if (is_read & (given < 0)).any():
            is_held = is_read & (given >= 0)
        else:
            tallies = None
    slicer = _Slicer(family, ints(np.where(is_held, -1, given)))
    held = where(is_held)
    table, first = number([graph.size[held], given[held]], len(held))
    values = Ragged.counting(graph.size[held[first]])
    forbidden = np.where(values.data == given[held[first]][values.owners], 0, -np.inf)
    more: list[Potential] = [Tables([held], table, Entries.dense(values.holding(forbidden)))]
    if tallies is not None:
        more.append(replace(tallies, circuit=replace(tallies.circuit, size=slicer.size)))
    return slicer.assembled(1, more)


def with_pairs(family: Family, members: int = SMALL_GROUP) -> Family:
    """The same distributions, with groups of up to this many members turned into pairs."""
    graph = family.graph
    if not (graph.members.lengths <= members).any():
        return family
    return _Slicer(family, np.full(len(graph), -1, np.int32)).assembled(
        members, [graph.tallies] if graph.tallies else []
    )


def without_groups(family: Family) -> Family:
    """Tallies go too."""
    none = np.empty(0, np.int32)
    graph = replace(family.graph, members=Ragged.empty(), member_labels=none, group_table=none, tallies=None)
    return replace(family, graph=graph)


def without_loops(family: Family, among: Flags) -> Family:
    """Leaves a forest of the factors on the flagged variables. The commonest tables are the last to go."""
    graph = family.graph
    order = ints(np.argsort(-np.bincount(graph.factor_table)[graph.factor_table], kind="stable"))
    kept = where(spanning_forest(graph.scopes.start, graph.scopes.data, order, len(graph)) | ~among[graph.scopes.heads])
    return replace(family, graph=replace(graph, scopes=graph.scopes.take(kept), factor_table=graph.factor_table[kept]))


class _Slicer:
    """Takes a family apart into potentials over the variables that are not given."""

    def __init__(self, family: Family, given: Ints) -> None:
        self._family, self._graph, self._given = family, family.graph, given
        self.size = ints(np.where(given >= 0, 1, family.graph.size))

    def assembled(self, small_group: int, more: list[Potential]) -> Family:
        graph = self._graph
        assembler = Assembler(self.size, small_group)
        assembler.add(self._tables(Ragged.rectangle(indices(len(graph))[:, None]), graph.unary_table))
        assembler.add(self._tables(graph.scopes, graph.factor_table)).add(self._groups()).add(more)
        return Family(*assembler.build(), self._family.count)

    @cached_property
    def _terms(self) -> Entries:
        """What adds up to each of the graph's entries, as a table with one cell."""
        own, fixed = self._family.parameters, self._graph.tables.data
        entry = chain([indices(len(fixed)), own.entry])
        parameter = chain([np.full(len(fixed), -1), own.parameter])
        return Entries.of(
            entry, len(fixed), np.zeros_like(entry), chain([fixed, own.multiplier], np.float64), parameter
        )

    def _copied(self, tables: Ragged) -> Entries:
        """Tables whose cells are the graph's entries with these numbers."""
        found = self._terms.cells.positions(tables.data)
        cell, owner = Ragged.counting(tables.lengths).data, found.owners
        return self._terms.rearranged(found.data, tables.owners[owner], len(tables), cell[owner])

    def _is_open(self, rows: Ragged) -> Flags:
        return flags_of(rows.owners[self.size[rows.data] > 1], len(rows))

    def _tables(self, scopes: Ragged, table: Ints) -> Iterator[Tables]:
        is_open, graph = self._is_open(scopes), self._graph
        for arity in np.unique(scopes.lengths[is_open]):
            chosen = where(is_open & (scopes.lengths == arity))
            arguments = [scopes.data[scopes.start[chosen] + k] for k in range(arity)]
            piece, first = number([table[chosen], *(self._given[column] for column in arguments)], len(chosen))
            cells = Ragged.counting(np.prod([self.size[column[first]] for column in arguments], 0))
            example, rest, stride = first[cells.owners], cells.data, np.ones(len(cells.data), np.int32)
            entry = graph.tables.start[table[chosen][example]]
            for column in reversed(arguments):
                variable = column[example]
                rest, digit = np.divmod(rest, self.size[variable])
                entry += stride * np.maximum(digit, self._given[variable])
                stride *= graph.size[variable]
            yield Tables(arguments, piece, self._copied(cells.holding(entry)))

    def _groups(self) -> Iterator[Groups]:
        graph = self._graph
        is_open, areas = self._is_open(graph.members), graph.tables.lengths[graph.group_table]
        # Members that begin at one place in `label` must have one size, so the given ones point into a copy.
        value = self._given[graph.members.data]
        member_labels = ints(graph.member_labels + np.where(value >= 0, len(graph.label) + value, 0))
        for area in np.unique(areas[is_open]):
            chosen = where(is_open & (areas == area))
            table, used = compact(graph.group_table[chosen])
            positions = graph.members.positions(chosen)
            members = positions.holding(graph.members.data[positions.data])
            entries = self._copied(graph.tables.positions(used))
            labels = round(area**0.5)
            yield Groups(
                members=members,
                member_labels=member_labels[positions.data],
                label=np.tile(graph.label, 2),
                labels=labels,
                table=table,
                entries=entries,
            )
