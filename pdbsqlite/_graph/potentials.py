"""Factors as grounding finds them, before those on the same variables are merged."""

from dataclasses import dataclass, field, replace

import numpy as np

from pdbsqlite._graph.circuit import Tallies
from pdbsqlite._graph.counts import CountTables
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, compact, indices, ints, number, where


@dataclass(frozen=True, eq=False)
class Entries:
    """Sparse tables. Entries on the same cell add up."""

    cells: Ragged  # table -> the cell of each entry
    weight: Reals
    parameter: Ints | None = None  # while training: the parameter that each weight multiplies

    @staticmethod
    def of(table: Array, tables: int, cell: Array, weight: Reals, parameter: Array | None = None) -> "Entries":
        kept = where(weight != 0)
        grouped = Ragged.grouping(table[kept], tables)
        order = kept[grouped.data]
        return Entries(
            grouped.holding(ints(cell[order])), weight[order], None if parameter is None else parameter[order]
        )

    @staticmethod
    def dense(tables: Ragged) -> "Entries":
        return Entries.of(tables.owners, len(tables), Ragged.counting(tables.lengths).data, tables.data)

    def rearranged(self, source: Array, table: Array, tables: int, cell: Array) -> "Entries":
        """New tables, made of the entries numbered in `source`."""
        parameter = None if self.parameter is None else self.parameter[source]
        return Entries.of(table, tables, cell, self.weight[source], parameter)


@dataclass(frozen=True, eq=False)
class Tables:
    """Factors with the same number of arguments. A variable may come twice, or have a single value."""

    arguments: list[Ints]  # the variables that index each factor's table, the last varying fastest
    table: Ints
    entries: Entries
    conditions: list[tuple[Ints, Ints]] = field(default_factory=list)  # variables, and values without which it adds 0


@dataclass(frozen=True, eq=False)
class Groups:
    """See `Graph`. All these tables are over the same number of labels."""

    members: Ragged
    member_labels: Ints
    label: Ints
    labels: int
    table: Ints
    entries: Entries

    def only(self, wanted: Flags) -> "Groups":
        positions = self.members.positions(where(wanted))
        members = positions.holding(self.members.data[positions.data])
        labels = self.member_labels[positions.data]
        return Groups(
            members=members,
            member_labels=labels,
            label=self.label,
            labels=self.labels,
            table=self.table[wanted],
            entries=self.entries,
        )

    def unrolled(self, size: Ints) -> Tables:
        """One ordinary factor for each pair."""
        place = Ragged.counting(self.members.lengths).data
        earlier_ones = Ragged.counting(place, indices(len(place)) - place)
        earlier, later = earlier_ones.data, earlier_ones.owners
        square = self.table[self.members.owners[later]]
        table, first = number([square, self.member_labels[earlier], self.member_labels[later]], len(later))
        a, b = earlier[first], later[first]
        columns = size[self.members.data[b]]
        cells = Ragged.counting(size[self.members.data[a]] * columns)
        owner = cells.owners
        row, column = np.divmod(cells.data, columns[owner])
        label_cell = self.label[self.member_labels[a][owner] + row] * self.labels
        label_cell += self.label[self.member_labels[b][owner] + column]
        area = self.labels**2
        by_cell = Ragged.grouping(
            self.entries.cells.owners * area + self.entries.cells.data, len(self.entries.cells) * area
        )
        found = by_cell.take(square[first][owner] * area + label_cell)
        entries = self.entries.rearranged(found.data, owner[found.owners], len(first), cells.data[found.owners])
        return Tables([self.members.data[earlier], self.members.data[later]], table, entries)


Potential = Tables | Groups | CountTables | Tallies


def unary_tables(variables: Ints, tables: Ragged) -> Tables:
    """A factor for each variable, given with its full table. Equal tables are kept once."""
    table, first = Ragged(tables.start * np.int32(2), tables.data.view(np.int32)).numbered()
    return Tables([variables], table, Entries.dense(tables.take(first)))


def dense_tables(scopes: Ragged, table: Ints, tables: Ragged) -> list[Potential]:
    """Factors of any arities, given with full tables."""
    found: list[Potential] = []
    lengths = scopes.lengths
    for arity in np.unique(lengths):
        chosen = where(lengths == arity)
        local, used = compact(table[chosen])
        arguments = [scopes.data[scopes.start[chosen] + k] for k in range(arity)]
        found.append(Tables(arguments, local, Entries.dense(tables.take(used))))
    return found


def potentials_of(graph: Graph) -> list[Potential]:
    """Takes a graph apart again, so that it can be put together with more."""
    found = dense_tables(Ragged.rectangle(indices(len(graph))[:, None]), graph.unary_table, graph.tables)
    found += dense_tables(graph.scopes, graph.factor_table, graph.tables)
    areas = graph.tables.lengths[graph.group_table]
    for area in np.unique(areas):
        local, used = compact(graph.group_table[areas == area])
        positions = graph.members.positions(where(areas == area))
        members = positions.holding(graph.members.data[positions.data])
        entries = Entries.dense(graph.tables.take(used))
        found.append(
            Groups(
                members=members,
                member_labels=graph.member_labels[positions.data],
                label=graph.label,
                labels=round(area**0.5),
                table=local,
                entries=entries,
            )
        )
    if graph.counts is not None:
        local, used = compact(graph.counts.table)
        found.append(CountTables(replace(graph.counts, table=local), graph.tables.take(used)))
    return found if graph.tallies is None else [*found, graph.tallies]
