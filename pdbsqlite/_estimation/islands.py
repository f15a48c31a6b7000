"""Splits a sampling problem into islands: sets of components that are independent of each other, query and all.

An answer row is then present if any island yields it. A row as one island yields it is an *atom*.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pdbsqlite._evaluation.compiled import Averaged, CompiledEvaluator
from pdbsqlite._evaluation.observer import Evaluator
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    chain,
    compact,
    connect,
    flags_of,
    indices,
    ints,
    links,
    number,
    starts,
    where,
)
from pdbsqlite._sampling.composite import Composite


@dataclass(frozen=True, eq=False)
class Shard:
    """Some islands, with all that sampling them takes and no more."""

    graph: Graph
    variables: Ints | slice  # in the whole graph
    evaluator: Evaluator
    atoms: Ints | None  # ledger row -> atom, or -1 for none; None if the rows are not fixed
    averaged: Flags | None = None  # ledger row -> whether it is a mean of probabilities, not a count
    composite: Composite | None = None  # what is sampled, if not the graph alone


class Islands(Protocol):
    sizes: Ints
    atom_row: Ints  # of the fixed atoms
    atom_island: Ints
    variable_island: Array  # one past the last for a variable that is not sampled
    may_share_rows: bool  # whether rows are found as they come, and an island might yield one found elsewhere

    def shard(self, islands: Ints) -> Shard: ...


class OneIsland:
    """Whole worlds, as the paper samples them."""

    def __init__(self, graph: Graph, evaluator: Evaluator, composite: Composite | None = None) -> None:
        rows = len(evaluator.fixed_rows[0]) if evaluator.fixed_rows is not None else 0
        self.sizes = ints([len(graph) if composite is None else composite.sweep])
        self.atom_row, self.atom_island = indices(rows), np.zeros(rows, np.int32)
        self.variable_island: Array = np.zeros(len(graph) if composite is None else composite.first[-1], np.int8)
        self.may_share_rows = False
        atoms = None if evaluator.fixed_rows is None else self.atom_row
        self._shard = Shard(graph, slice(None), evaluator, atoms, composite=composite)

    def shard(self, islands: Ints) -> Shard:
        return self._shard


def single_variable_values(circuit: Circuit, slot_atom: Ints, atoms: int) -> tuple[Flags, Ints, Ints, Ints]:
    """Which atoms read just one variable; and for those, each atom, variable and value that yields it."""
    term = circuit.slots.owners
    live = slot_atom >= 0
    variable = circuit.arguments.heads[term]
    example = np.zeros(atoms, np.int32)
    example[slot_atom[live]] = variable[live]
    is_other = (circuit.arguments.lengths[term] > 1)[live] | (variable[live] != example[slot_atom[live]])
    is_single = flags_of(slot_atom[live], atoms) & ~flags_of(slot_atom[live][is_other], atoms)
    terms = where(flags_of(term[live][is_single[slot_atom[live]]], len(circuit.term_table)))
    effects = Ragged(circuit.effects.start[circuit.table_start], circuit.effects.data).positions(
        circuit.term_table[terms]
    )
    term = terms[effects.owners]
    atom = slot_atom[circuit.slots.start[term] + circuit.effects.data[effects.data]]
    pick = circuit.pick[circuit.arguments.start[term]]
    value = np.where(
        pick < 0, circuit.effects.owners[effects.data] - circuit.table_start[circuit.term_table[term]], pick
    )
    kept = where(np.append(is_single, False)[atom])
    kept = kept[number([atom[kept], value[kept]], len(kept))[1]]
    return is_single, atom[kept], circuit.arguments.heads[term[kept]], ints(value[kept])


class CircuitIslands:
    """`wanted` marks the slots (or the gates, if there are any) that are still to be estimated."""

    def __init__(self, graph: Graph, evaluator: CompiledEvaluator, wanted: Flags) -> None:
        self._graph, self._evaluator = graph, evaluator
        circuit = evaluator.circuit
        if circuit.gated:
            is_read = flags_of(circuit.inputs.take(where(wanted)).data, circuit.cells)
            live_slots, gates = is_read[circuit.slots.data], where(wanted)
        else:
            live_slots, gates = wanted, indices(0)
        terms = where(flags_of(circuit.slots.owners[live_slots], len(circuit.term_table)))
        arguments, components = circuit.arguments.take(terms), len(graph.components)
        rows = [arguments.holding(graph.component[arguments.data])]
        term_component = graph.component[circuit.arguments.heads]
        if circuit.gated:
            inputs, fed = circuit.inputs.take(gates), where(live_slots)
            rows += [links(term_component[circuit.slots.owners[fed]], circuit.slots.data[fed] + components)]
            rows += [inputs.holding(inputs.data + components)]
        sets, count = connect(components + circuit.cells * circuit.gated, *rows)
        gate_sets = sets[circuit.inputs.heads[gates] + components]
        used = flags_of(chain([sets[term_component[terms]], gate_sets]), count)
        island = np.where(used, np.cumsum(used) - 1, used.sum())  # the rest go to one more, which is never sampled
        islands = int(used.sum())
        self._components = Ragged.grouping(island[sets[:components]], islands + 1)
        self.sizes = ints(self._components.sums(graph.components.lengths[self._components.data])[:-1])
        self.variable_island: Array = island[sets[graph.component]]
        self.may_share_rows = evaluator.fixed_count is None and not evaluator.rows_name_gates
        term_island, gate_island = island[sets[term_component]], island[gate_sets]
        self._gates = _by_island(gate_island, gates, islands)
        self._averaged: tuple[Ragged, Ints, Ints, Ints] | None = None
        self._classes: tuple[Array, Array] | None = None
        if not circuit.gated:
            self._circuit, terms = self._split_cells(circuit, live_slots, term_island, islands)
        elif evaluator.fixed_count is not None:
            self._circuit = replace(circuit, gate_row=self._number_atoms(circuit.gate_row, wanted, gate_island))
        else:
            self._number_atoms(indices(0), np.zeros(0, bool), indices(0))
            gate_class = np.zeros(len(wanted), np.int32)
            gate_class[gates], first = number([circuit.gate_class[gates], gate_island], len(gates))
            self._circuit, self._classes = (
                replace(circuit, gate_class=gate_class),
                (circuit.gate_class[gates][first], gate_island[first]),
            )
        self._terms = _by_island(term_island[terms], terms, islands)

    def _number_atoms(self, rows: Ints, wanted: Flags, island: Array) -> Ints:
        atom = np.full(len(rows), -1, np.int32)
        atom[wanted], first = number([rows[wanted], island], len(island))
        self.atom_row, self.atom_island = rows[wanted][first], ints(island[first])
        return atom

    def _split_cells(self, circuit: Circuit, wanted: Flags, term_island: Array, islands: int) -> tuple[Circuit, Ints]:
        """Makes each atom a cell; one more takes what is not counted. Also gives the terms that are still needed."""
        owners = circuit.slots.owners
        atom = self._number_atoms(circuit.slots.data, wanted, term_island[owners[wanted]])
        atoms = len(self.atom_row)
        if self._graph.tallies is None:  # their moves are not draws from a conditional
            is_single, *triples = single_variable_values(circuit, atom, atoms)
            self._averaged = (
                Ragged.grouping(self.atom_island[triples[0]], islands),
                triples[0],
                triples[1],
                triples[2],
            )
            atom[np.append(is_single, False)[atom]] = -1
        slots = circuit.slots.holding(ints(np.where(atom < 0, atoms, atom)))
        counted = replace(circuit, slots=slots, initial=np.zeros((atoms + 1, 1), np.int64))
        return counted, where(flags_of(owners[atom >= 0], len(circuit.term_table)))

    def shard(self, islands: Ints) -> Shard:
        part = self._graph.part(self._components.take(islands).data)
        terms, gates = self._terms.take(islands).data, self._gates.take(islands).data
        circuit, cells = self._circuit.take(terms, gates, part.graph.size, part.local)
        evaluator = replace(self._evaluator, circuit=circuit, fixed_rows=None)
        if self._classes is not None:
            circuit.gate_class[:], used = compact(circuit.gate_class)
            evaluator.classes = (self._classes[0][used], self._classes[1][used])
            return Shard(part.graph, part.variables, evaluator, None)
        if circuit.gated:
            circuit.gate_row[:], cells = compact(circuit.gate_row)
        atoms, is_averaged = ints(np.where(cells < len(self.atom_row), cells, -1)), None
        if self._averaged is not None:
            listed = self._averaged[0].take(islands).data
            atom, variable, value = (column[listed] for column in self._averaged[1:])
            row, more = compact(atom)
            variable = part.local(variable)
            is_watched = flags_of(variable, len(part.graph))
            mass_start = starts(part.graph.size * is_watched)
            places = ints(np.where(is_watched, mass_start[:-1], -1))
            evaluator.averaged = Averaged(
                places, int(mass_start[-1]), row + np.int32(len(atoms)), mass_start[variable] + value
            )
            is_averaged, atoms = np.arange(len(atoms) + len(more)) >= len(atoms), chain([atoms, more])
        evaluator.fixed_count = len(atoms)
        return Shard(part.graph, part.variables, evaluator, atoms, is_averaged)


def _by_island(island: Array, items: Ints, islands: int) -> Ragged:
    grouped = Ragged.grouping(island, islands)
    return grouped.holding(items[grouped.data])
