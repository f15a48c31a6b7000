"""Takes the variables that zeros leave one value out of their factors, which can make a wide model narrow.

A grid whose every fourth row is observed falls into strips.
"""

from dataclasses import replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import dense_tables, potentials_of, unary_tables
from pdbsqlite._graph.ragged import Ints, Ragged, ints, where


def conditioned(graph: Graph, control: Control) -> Graph:
    """The same variables and distribution."""
    if not len(graph.scopes) or not graph.hard_tables.any():
        return graph
    ruled_out = Ragged.of(graph.size, np.zeros(int(graph.size.sum()), bool))
    if graph.native.search(np.zeros(len(graph), np.int32), ruled_out.data, 0, -1, control.watch(), None) is False:
        return graph
    fixed = where((graph.size > 1) & (ruled_out.sums(~ruled_out.data) == 1))
    bans, value = ruled_out.take(fixed), np.full(len(graph), -1, np.int32)
    value[fixed] = where(~bans.data) - bans.start[:-1]
    is_cut = graph.scopes.sums(value[graph.scopes.data] >= 0) > 0
    if not is_cut.any():
        return graph
    rest = replace(graph, scopes=graph.scopes.take(where(~is_cut)), factor_table=graph.factor_table[~is_cut])
    potentials = [*potentials_of(rest), unary_tables(fixed, bans.holding(np.where(bans.data, -np.inf, 0)))]
    return Assembler(graph.size).add([*potentials, *dense_tables(*_sliced(graph, where(is_cut), value))]).build()[0]


def _sliced(graph: Graph, factors: Ints, value: Ints) -> tuple[Ragged, Ints, Ragged]:
    """Their scopes without the variables that have a value, each one's table, and the tables."""
    scopes = graph.scopes.take(factors)
    given = scopes.holding(value[scopes.data])
    given.data[given.start[:-1][given.sums(given.data < 0) == 0]] = -1  # a factor needs one variable
    keys = np.insert(given.data, given.start[:-1], graph.factor_table[factors])
    table, first = Ragged.of(given.lengths + 1, keys).numbered()
    whole = graph.tables.take(graph.factor_table[factors[first]])
    owner, rest, is_kept = first[whole.owners], Ragged.counting(whole.lengths).data, np.ones(len(whole.data), bool)
    for back in range(1, scopes.lengths.max() + 1):
        own = where(scopes.lengths[owner] >= back)
        argument = scopes.start[owner[own] + 1] - back
        rest[own], digit = np.divmod(rest[own], graph.size[scopes.data[argument]])
        is_kept[own] &= (given.data[argument] < 0) | (given.data[argument] == digit)
    free = Ragged.of(ints(given.sums(given.data < 0)), scopes.data[given.data < 0])
    return free, table, Ragged.of(ints(whole.sums(is_kept)), whole.data[is_kept])
