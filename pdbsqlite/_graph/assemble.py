"""Merges potentials into a graph: one factor for each set of variables, one table for each distinct sum."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pdbsqlite._errors import Error, Impossible
from pdbsqlite._graph.circuit import Tallies
from pdbsqlite._graph.counts import CountTables
from pdbsqlite._graph.exact_sums import normalise_large
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import Entries, Groups, Potential, Tables, potentials_of
from pdbsqlite._graph.ragged import (
    Array,
    Ints,
    Ragged,
    Reals,
    chain,
    chosen,
    compact,
    indices,
    ints,
    number,
    starts,
)

# Up to this many members, a group's pairs cost no more than its counts, and they let trees hold the group.
SMALL_GROUP = 3
LARGEST_WEIGHT = 1e290  # 2**60 of them still add up to a finite double
BEYOND_ADDING = "log weights are too large to add up; keep them within 1e290, or use -9e999"


class TooLarge(Exception):
    """A factor's table would have more entries, the argument, than the limit allows."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """How a graph's table entries depend on trained weights: each gains multiplier * weights[parameter]."""

    entry: Ints
    parameter: Ints
    multiplier: Reals


class Assembler:
    """A *piece* is one of a potential's tables, reduced to distinct, sorted variables that have several values."""

    def __init__(self, size: Ints, small_group: int = SMALL_GROUP, max_table: int = 2**30) -> None:
        self._size = size
        self._small_group = small_group
        self._max_table = max_table
        self._pieces: list[Entries] = []
        self._piece_count = 0
        self._uses: dict[int, list[tuple[list[Ints], Ints]]] = defaultdict(list)  # arity -> scopes and their pieces
        self._groups: list[tuple[Groups, Ints]] = []
        self._tallies: list[Tallies] = []
        self._counts: list[CountTables] = []

    def add(self, potentials: Iterable[Potential]) -> "Assembler":
        for potential in potentials:
            if isinstance(potential, Tallies):
                self._tallies.append(potential)
            elif isinstance(potential, CountTables):
                self._counts.append(potential)
            elif isinstance(potential, Tables):
                self._add_tables(potential)
            else:
                self._add_groups(potential)
        return self

    def _add_pieces(self, entries: Entries) -> int:
        self._pieces.append(entries)
        self._piece_count += len(entries.cells)
        return self._piece_count - len(entries.cells)

    def _add_groups(self, groups: Groups) -> None:
        matters = groups.entries.cells.lengths[groups.table] > 0
        small = groups.members.lengths <= self._small_group
        self._add_tables(groups.only(matters & small).unrolled(self._size))
        large = groups.only(matters & ~small)
        if len(large.table):
            self._groups.append((large, large.table + self._add_pieces(large.entries)))

    def _add_tables(self, tables: Tables) -> None:
        matters = (tables.entries.cells.lengths > 0)[tables.table]
        if not matters.any():
            return
        kept = chosen(matters)
        table = tables.table[kept]
        variables = [column[kept] for column in (*tables.arguments, *(column for column, _ in tables.conditions))]
        picks = [pick[kept] for _, pick in tables.conditions]
        sizes = [self._size[column] for column in variables]
        ranks, arity = _ranks(variables, sizes, len(table))
        piece, first = number([table, *ranks, *picks, *sizes[len(tables.arguments) :]], len(table))
        entries = self._reduce(
            tables.entries, table[first], *([column[first] for column in part] for part in (ranks, sizes, picks))
        )
        forbidding = entries.cells.owners[entries.weight == -np.inf]
        if (arity[first][forbidding] == 0).any():
            raise Impossible
        arity[(entries.cells.lengths == 0)[piece]] = 0
        piece += self._add_pieces(entries)
        for width in set(np.flatnonzero(np.bincount(arity)).tolist()) - {0}:
            rows = chosen(arity == width)
            scope = [np.empty(len(piece[rows]), np.int32) for _ in range(width)]
            for column, rank in zip(variables, ranks):
                for place, out in enumerate(scope):
                    np.copyto(out, column[rows], where=rank[rows] == place)
            self._uses[width].append((scope, piece[rows]))

    def _reduce(
        self, entries: Entries, table: Ints, ranks: list[Array], sizes: list[Array], picks: list[Array]
    ) -> Entries:
        """Each piece's entries, moved to the cells of its own table."""
        pieces = len(table)
        shape = np.ones((len(ranks) + 1, pieces))
        for rank, size in zip(ranks, sizes):
            shape[rank, np.arange(pieces)] = size  # rank -1, a single value, lands in the spare last row
        after = np.cumprod(shape[::-1], 0)[::-1]
        if after[0].max() > self._max_table:
            raise TooLarge(after[0].max())
        source = entries.cells.positions(table)
        piece, rest = source.owners, entries.cells.data[source.data]
        digits = [pick[piece] for pick in picks]
        for size in reversed(sizes[: len(sizes) - len(picks)]):
            rest, digit = np.divmod(rest, size[piece])
            digits.insert(0, digit)
        cell, valid = np.zeros(len(piece), np.int32), np.ones(len(piece), bool)
        for k, digit in enumerate(digits):
            stride = ints(after[ranks[k] + 1, np.arange(pieces)]) * (ranks[k] >= 0)
            valid &= digit < sizes[k][piece]
            for j in range(k):
                repeats = (ranks[j] == ranks[k]) & (ranks[k] >= 0)
                if repeats.any():
                    valid &= ~repeats[piece] | (digits[j] == digit)
                    stride[repeats] = 0
            cell += digit * stride[piece]
        return entries.rearranged(source.data[valid], piece[valid], pieces, cell[valid])

    def _merge(self, arity: int) -> tuple[Array, Ints, Ragged, Array]:
        """The distinct scopes of one arity, the table of each, and each table's pieces and area."""
        uses = self._uses.pop(arity, [])
        columns = [chain([scope[k] for scope, _ in uses]) for k in range(arity)]
        if arity == 1:
            owner, scopes = columns[0], indices(len(self._size))[:, None]
        else:
            owner, first = number(columns, len(columns[0]))
            scopes = np.stack([column[first] for column in columns], 1)
        grouped = Ragged.grouping(owner, len(scopes))
        pieces = grouped.holding(chain([piece for _, piece in uses])[grouped.data])
        del uses, columns, owner, grouped
        table, first = pieces.numbered()
        if arity == 1:  # variables with no piece differ only in size
            table, first = number([table, self._size], len(table))
        return scopes, table, pieces.take(first), self._size[scopes[first]].prod(1)

    def build(self, normalise: bool = False) -> tuple[Graph, Parameters]:
        """Unless it is to `normalise`, a table's entries are the plain sums, so that total weights can be compared."""
        merged = [self._merge(arity) for arity in sorted({1, *self._uses})]
        table_pieces, areas = [part[2] for part in merged], [part[3] for part in merged]
        group_tables = []
        for groups, piece in self._groups:
            local, used = compact(piece)
            group_tables.append(local + sum(map(len, areas)))
            table_pieces.append(Ragged.rectangle(used[:, None]))
            areas.append(np.full(len(used), groups.labels**2))
        tables, parameters = self._add_up(Ragged.stack(table_pieces), starts(chain(areas, np.int64)), normalise)

        # A table that is the same everywhere would only join components.
        matters = np.ones(len(tables), bool)
        if len(tables):
            lowest = np.minimum.reduceat(tables.data, tables.start[:-1])
            matters = (lowest < np.maximum.reduceat(tables.data, tables.start[:-1])) | (lowest == -np.inf)
            matters[np.searchsorted(tables.start, parameters.entry, "right") - 1] = True
        scopes, factor_tables = [Ragged.empty()] * (len(merged) == 1), []
        for (scope, table, _, _), offset in zip(merged[1:], np.cumsum([len(area) for area in areas])):
            kept = matters[table + offset]
            scopes.append(Ragged.rectangle(scope if kept.all() else scope[kept]))
            factor_tables.append(table[kept] + offset)
        first_labels = starts(np.array([len(groups.label) for groups, _ in self._groups], int))
        graph = Graph(
            size=self._size,
            unary_table=merged[0][1],
            scopes=Ragged.stack(scopes),
            factor_table=chain(factor_tables),
            members=Ragged.stack([groups.members for groups, _ in self._groups]),
            member_labels=chain(
                [groups.member_labels + first for (groups, _), first in zip(self._groups, first_labels)]
            ),
            label=chain([groups.label for groups, _ in self._groups]),
            group_table=chain(group_tables),
            tables=Ragged.stack([tables, *(own.tables for own in self._counts)], np.float64),
            counts=CountTables.combine(self._counts, len(tables)),
            tallies=Tallies.combine(self._tallies),
        )
        return graph, parameters

    def _add_up(self, table_pieces: Ragged, start: Ints, normalise: bool) -> tuple[Ragged, Parameters]:
        cells = Ragged.stack([entries.cells for entries in self._pieces])
        source = cells.positions(table_pieces.data)
        entry = cells.data[source.data] + np.repeat(start[table_pieces.owners], source.lengths)
        weight = chain([entries.weight for entries in self._pieces], np.float64)[source.data]
        parameter = chain(
            [np.full(len(part.weight), -1) if part.parameter is None else part.parameter for part in self._pieces]
        )[source.data]
        fixed = parameter < 0
        addends = entry[fixed], weight[fixed]
        tables = Ragged(start, np.bincount(*addends, start[-1]).astype(np.float64, copy=False))
        if not (np.abs(tables.data[tables.data != -np.inf]) < LARGEST_WEIGHT).all():
            raise Error(f"a factor's {BEYOND_ADDING}")
        if normalise:
            normalise_large(tables, *addends)
        return tables, Parameters(entry[~fixed], parameter[~fixed], weight[~fixed])


def _ranks(variables: list[Ints], sizes: list[Ints], rows: int) -> tuple[list[Array], Array]:
    """Each argument's place among its row's distinct variables with several values, or -1, and how many those are."""
    counted = []
    for k, column in enumerate(variables):
        is_new = sizes[k] > 1
        for earlier in variables[:k]:
            is_new &= earlier != column
        counted.append(is_new)
    ranks = []
    for column, size in zip(variables, sizes):
        rank = np.zeros(rows, np.int8)
        for other, is_new in zip(variables, counted):
            rank += is_new & (other < column)
        rank[size == 1] = -1
        ranks.append(rank)
    return ranks, sum(counted, np.zeros(rows, np.int8))


def extended(graph: Graph, more: Iterable[Potential] = (), small_group: int = SMALL_GROUP) -> Graph:
    """The graph with more factors, and with groups of up to `small_group` members turned into pairs."""
    return Assembler(graph.size, small_group).add(potentials_of(graph)).add(more).build()[0]


def unrolled(graph: Graph, members: int) -> Graph:
    """The same distribution, with groups of up to this many members turned into pairs."""
    return extended(graph, (), members) if (graph.members.lengths <= members).any() else graph
