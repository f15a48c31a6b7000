"""Exact probabilities for the rows of a join, as far as they go.

A row is present if any of its terms yields it. Terms that share no component are independent, so they are split
into *atoms*, and each atom that is cheap enough is solved: from a marginal if it reads one variable, and otherwise
from the total weight of the worlds in which none of its terms yields the row.
"""

import time

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.answer_rows import Known
from pdbsqlite._estimation.islands import single_variable_values
from pdbsqlite._graph.assemble import extended
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import Entries, Potential, Tables
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    connect,
    distinct_pairs,
    ints,
    number,
    where,
)
from pdbsqlite._sampling.elimination import ORDERING_COST, Budget, Copies, eliminable, marginals, planned

_COPIED_AT_ONCE = 500_000
# Log totals so large that their difference is noisier than this are left to other means, unless it is beyond doubt.
_MOST_NOISE, _CERTAIN = 1e-7, 40


def certain_rows(circuit: Circuit) -> tuple[Known, Flags]:
    """The rows that every world has, and the slots of the others."""
    is_certain = circuit.initial[:, 0] > 0
    return Known(where(is_certain), np.ones(int(is_certain.sum()))), ~is_certain[circuit.slots.data]


def solve_rows(graph: Graph, circuit: Circuit, budget: Budget, control: Control) -> tuple[Known, Flags]:
    """What is known exactly, and the slots that are left to sampling."""
    certain, wanted = certain_rows(circuit)
    graph = eliminable(graph)
    slot_atom, atom_row, atom_components = _atoms(graph, circuit, wanted)
    atoms, sizes = len(atom_row), graph.components.lengths
    is_single, atom, variable, value = single_variable_values(circuit, slot_atom, atoms)

    exact = planned(graph, budget, control)
    repeats = np.bincount(atom_components.data[~is_single[atom_components.owners]], minlength=len(sizes))
    solved = budget.choose(exact.entries + repeats * np.where(repeats, exact.entries + ORDERING_COST * sizes, 0), sizes)
    mass, log_totals = marginals(graph, exact, where(solved))
    del exact
    is_known = atom_components.sums(~solved[atom_components.data]) == 0
    probability = np.bincount(atom, mass.data[mass.start[variable] + value], atoms).astype(np.float64, copy=False)
    # A sum over all the possible values is 1, whatever rounding says.
    is_possible = mass.data > 0
    example = np.zeros(atoms, np.int32)
    example[atom] = variable
    covered = np.bincount(atom, is_possible[mass.start[variable] + value], atoms)
    probability[is_single & (covered == mass.sums(is_possible)[example])] = 1

    joint = where(is_known & ~is_single)
    copied = np.cumsum(atom_components.sums(sizes[atom_components.data])[joint]) // _COPIED_AT_ONCE
    slots = Ragged.grouping(np.where(slot_atom < 0, atoms, slot_atom), atoms + 1)
    for some in np.split(joint, np.flatnonzero(np.diff(copied)) + 1) if len(joint) else []:
        control.report("solving", None)
        if time.monotonic() > budget.deadline:
            is_known[some] = False
            continue
        own = atom_components.take(some)
        absent = _log_weight_without(graph, circuit, slots.take(some), budget, control)
        total = own.sums(log_totals[own.data])
        # A difference within rounding is an atom that cannot happen.
        noise = 2e-15 * (own.sums(sizes[own.data]) + np.abs(total))
        is_known[some] = (total - absent > _CERTAIN + noise) | (~np.isnan(absent) & (noise <= _MOST_NOISE))
        probability[some] = np.where(total - absent > noise, -np.expm1(absent - total), 0)
    known = Known(
        chain([certain.row, atom_row[is_known]]), chain([certain.probability, probability[is_known]], np.float64)
    )
    return known, ~np.append(is_known, True)[slot_atom]


def _atoms(graph: Graph, circuit: Circuit, wanted: Flags) -> tuple[Ints, Ints, Ragged]:
    """Each slot's atom, or -1; each atom's row; each atom's components."""
    slots = where(wanted)
    arguments = circuit.arguments.take(circuit.slots.owners[slots])
    row, component = circuit.slots.data[slots][arguments.owners], graph.component[arguments.data]
    node, first = number([row, component], len(row))
    node_atom, atoms = connect(len(first), arguments.holding(node))
    slot_atom = np.full(len(wanted), -1, np.int32)
    slot_atom[slots] = node_atom[node[arguments.start[:-1]]]
    atom_row = np.empty(atoms, np.int32)
    atom_row[node_atom] = row[first]
    return slot_atom, atom_row, distinct_pairs(node_atom, component[first], atoms)


def _log_weight_without(graph: Graph, circuit: Circuit, slots: Ragged, budget: Budget, control: Control) -> Reals:
    """For each row of slots, the log weight of the worlds in which none of them yields. NaN if that costs too much."""
    term = circuit.slots.owners[slots.data]
    arguments = circuit.arguments.positions(term)
    copies = Copies(graph, slots.owners[arguments.owners], circuit.arguments.data[arguments.data], len(slots))
    picks = circuit.pick[arguments.data]
    forbidding = _forbidding(
        circuit, term, slots.data - circuit.slots.start[term], arguments.holding(copies.variables), picks
    )
    if forbidding is None:
        return np.full(len(slots), np.nan)
    restricted = extended(copies.part.graph, forbidding)
    exact = planned(restricted, budget, control)
    owner = copies.owner[restricted.components.heads]
    variables = np.bincount(copies.owner, minlength=len(slots))
    chosen = budget.choose(np.bincount(owner, exact.entries, len(slots)), variables)
    components = where(chosen[owner])
    return np.where(chosen, np.bincount(owner[components], exact.totals(components), len(slots)), np.nan)


def _forbidding(circuit: Circuit, term: Array, slot: Array, arguments: Ragged, picks: Ints) -> list[Potential] | None:
    """Factors that forbid each term to yield its slot. None if their tables would be too large."""
    original = circuit.arguments.take(term)
    if np.exp2(np.minimum(original.sums(np.log2(circuit.size[original.data])), 60)).max() > 2**20:
        return None
    indexing = ints(arguments.sums(picks < 0))
    shape, first = number([arguments.lengths, indexing], len(term))
    potentials: list[Potential] = []
    for kind, example in enumerate(first):
        own = where(shape == kind)
        table, distinct = number([circuit.term_table[term[own]], slot[own]], len(own))
        tables, slots = circuit.term_table[term[own[distinct]]], slot[own[distinct]]
        effects = Ragged(circuit.effects.start[circuit.table_start], circuit.effects.data).positions(tables)
        hits = where(circuit.effects.data[effects.data] == slots[effects.owners])
        cell = circuit.effects.owners[effects.data[hits]] - circuit.table_start[tables][effects.owners[hits]]
        entries = Entries.of(effects.owners[hits], len(tables), cell, np.full(len(hits), -np.inf))
        places = [arguments.start[own] + k for k in range(arguments.lengths[example])]
        conditions = [(arguments.data[at], picks[at]) for at in places[indexing[example] :]]
        potentials.append(
            Tables([arguments.data[at] for at in places[: indexing[example]]], table, entries, conditions)
        )
    return potentials
