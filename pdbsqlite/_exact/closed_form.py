"""Exact probabilities for the rows of a join, as far as they go.

A row is present if any of its terms yields it. Terms that share no component are independent, so they are split
into *atoms*, and each atom that is cheap enough is solved: from a marginal if it reads one variable, and otherwise
from the total weight of the worlds in which none of its terms yields the row.
"""

import time
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._evaluation.answer_rows import Known
from pdbsqlite._exact.elimination import ORDERING_COST, Budget, Copies, eliminable, marginals, planned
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
from pdbsqlite._lineage.single_variables import single_variable_values

COPIED_AT_ONCE = 500_000  # variables; chosen to bound memory
# Log totals so large that their difference is noisier than this are left to other means, unless it is beyond doubt.
_MOST_NOISE, _CERTAIN = 1e-7, 40  # 1 - exp(-40) rounds to 1
_ROUNDING = 2e-15  # of a log total, for each variable and each unit of its size: about ten units in the last place


def certain_rows(circuit: Circuit) -> tuple[Known, Flags]:
    """The rows that every world has, and the slots of the others."""
    is_certain = circuit.initial[:, 0] > 0
    return Known(where(is_certain), np.ones(int(is_certain.sum()))), ~is_certain[circuit.slots.data]


@dataclass(frozen=True, eq=False)
class _Atoms:
    of_slot: Ints  # or -1
    row: Ints
    components: Ragged

    def __len__(self) -> int:
        return len(self.row)


def solve_rows(graph: Graph, circuit: Circuit, budget: Budget, control: Control) -> tuple[Known, Flags]:
    """What is known exactly, and the slots that are left to sampling.

    P(row) = 1 - product over its atoms of (1 - P(atom)). This finds each P(atom); the tracker takes the product.
    """
    certain, wanted = certain_rows(circuit)
    graph = eliminable(graph, control)
    atoms = _atoms(graph, circuit, wanted)
    is_single, atom, variable, value = single_variable_values(circuit, atoms.of_slot, len(atoms))
    solved, mass, log_totals = _solved_components(graph, atoms, ~is_single, budget, control)
    is_known = atoms.components.sums(~solved[atoms.components.data]) == 0
    probability = _sum_of_marginals(mass, atom, variable, value, is_single)
    slots = Ragged.grouping(np.where(atoms.of_slot < 0, len(atoms), atoms.of_slot), len(atoms) + 1)
    for some in _in_batches(graph, atoms, where(is_known & ~is_single)):
        control.report("solving", None)
        if time.monotonic() > budget.deadline:
            is_known[some] = False
            continue
        absent = _log_weight_without(graph, circuit, slots.take(some), budget, control)
        is_known[some], probability[some] = _by_complement(graph, atoms.components.take(some), log_totals, absent)
    known = Known(
        chain([certain.row, atoms.row[is_known]]), chain([certain.probability, probability[is_known]], np.float64)
    )
    return known, ~np.append(is_known, True)[atoms.of_slot]


def _solved_components(
    graph: Graph, atoms: _Atoms, is_joint: Flags, budget: Budget, control: Control
) -> tuple[Flags, Ragged, Reals]:
    """Those that the budget allows, with their variables' marginals and their log total weights.

    A component is eliminated once for these, and is ordered and eliminated again for each joint atom that reads it.
    """
    exact, sizes = planned(graph, budget, control), graph.components.lengths
    repeats = np.bincount(atoms.components.data[is_joint[atoms.components.owners]], minlength=len(sizes))
    again = repeats * np.where(repeats, exact.entries + ORDERING_COST * sizes, 0)
    solved = budget.choose(exact.entries + again, sizes)
    return solved, *marginals(graph, exact, where(solved))


def _sum_of_marginals(mass: Ragged, atom: Ints, variable: Ints, value: Ints, is_single: Flags) -> Reals:
    """P(atom) = the sum of P(variable = value) over the values that yield it."""
    at, atoms = mass.start[variable] + value, len(is_single)
    probability = np.bincount(atom, mass.data[at], atoms).astype(np.float64, copy=False)
    # A sum over all the possible values is 1, whatever rounding says.
    is_possible, its_variable = mass.data > 0, np.zeros(atoms, np.int32)
    its_variable[atom] = variable
    covers_all = np.bincount(atom, is_possible[at], atoms) == mass.sums(is_possible)[its_variable]
    probability[is_single & covers_all] = 1
    return probability


def _in_batches(graph: Graph, atoms: _Atoms, joint: Ints) -> list[Ints]:
    """Each atom gets a copy of its components, and a batch has about `COPIED_AT_ONCE` variables."""
    variables = atoms.components.sums(graph.components.lengths[atoms.components.data])[joint]
    batch = np.cumsum(variables) // COPIED_AT_ONCE
    return np.split(joint, np.flatnonzero(np.diff(batch)) + 1) if len(joint) else []


def _by_complement(graph: Graph, components: Ragged, log_totals: Reals, absent: Reals) -> tuple[Flags, Reals]:
    """P(atom) = 1 - Z(worlds without it) / Z, from the logs of both. First, whether rounding leaves that sound."""
    total = components.sums(log_totals[components.data])
    variables = components.sums(graph.components.lengths[components.data])
    gap, noise = total - absent, _ROUNDING * (variables + np.abs(total))
    is_sound = (gap > _CERTAIN + noise) | (~np.isnan(absent) & (noise <= _MOST_NOISE))
    return is_sound, np.where(gap > noise, -np.expm1(-gap), 0)  # a gap within rounding is an atom that cannot happen


def _atoms(graph: Graph, circuit: Circuit, wanted: Flags) -> _Atoms:
    """The connected sets of (row, component) pairs, where a term ties together the pairs that it reads."""
    slots = where(wanted)
    arguments = circuit.arguments.take(circuit.slots.owners[slots])
    row, component = circuit.slots.data[slots][arguments.owners], graph.component[arguments.data]
    node, first = number([row, component], len(row))
    node_atom, atoms = connect(len(first), arguments.holding(node))
    slot_atom = np.full(len(wanted), -1, np.int32)
    slot_atom[slots] = node_atom[node[arguments.start[:-1]]]
    atom_row = np.empty(atoms, np.int32)
    atom_row[node_atom] = row[first]
    return _Atoms(slot_atom, atom_row, distinct_pairs(node_atom, component[first], atoms))


def _log_weight_without(graph: Graph, circuit: Circuit, slots: Ragged, budget: Budget, control: Control) -> Reals:
    """For each row of slots, the log weight of the worlds in which none of them yields. NaN if that costs too much."""
    term = circuit.slots.owners[slots.data]
    arguments = circuit.arguments.positions(term)
    copies = Copies(graph, slots.owners[arguments.owners], circuit.arguments.data[arguments.data], len(slots))
    picks = circuit.pick[arguments.data]
    factors = forbidding(
        circuit, term, slots.data - circuit.slots.start[term], arguments.holding(copies.variables), picks
    )
    if factors is None:
        return np.full(len(slots), np.nan)
    restricted = extended(copies.subgraph.graph, factors)
    exact = planned(restricted, budget, control)
    owner = copies.owner[restricted.components.heads]
    variables = np.bincount(copies.owner, minlength=len(slots))
    chosen = budget.choose(np.bincount(owner, exact.entries, len(slots)), variables)
    components = where(chosen[owner])
    return np.where(chosen, np.bincount(owner[components], exact.totals(components), len(slots)), np.nan)


def forbidding(circuit: Circuit, term: Array, slot: Array, arguments: Ragged, picks: Ints) -> list[Potential] | None:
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
        owner, effect_slot, entry = circuit.effects_of(tables)
        hits = where(effect_slot == slots[owner])
        entries = Entries.of(owner[hits], len(tables), entry[hits], np.full(len(hits), -np.inf))
        places = [arguments.start[own] + k for k in range(arguments.lengths[example])]
        conditions = [(arguments.data[at], picks[at]) for at in places[indexing[example] :]]
        potentials.append(
            Tables([arguments.data[at] for at in places[: indexing[example]]], table, entries, conditions)
        )
    return potentials
