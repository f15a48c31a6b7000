"""Splits a sampling problem into units: sets of components that are independent of each other, query and all.

An answer row is then present if any unit yields it. A row as one unit yields it is an *atom*.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pdbsqlite._evaluation.averages import Averaged
from pdbsqlite._evaluation.compiled import CompiledEvaluator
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
    where,
)
from pdbsqlite._lineage.single_variables import single_variable_values
from pdbsqlite._sampling.composite import Composite


@dataclass(frozen=True, eq=False)
class Shard:
    """Some units, with all that sampling them takes and no more."""

    graph: Graph
    variables: Ints | slice  # in the whole graph
    evaluator: Evaluator
    atoms: Ints | None  # ledger row -> atom, or -1 for none; None if the rows are not fixed
    averaged: Flags | None = None  # ledger row -> whether it is a mean of probabilities, not a count
    composite: Composite | None = None  # what is sampled, if not the graph alone


class Units(Protocol):
    sizes: Ints
    atom_row: Ints  # of the fixed atoms
    atom_unit: Ints
    variable_unit: Array  # one past the last for a variable that is not sampled
    entries: float  # of tables, for each variable
    may_share_rows: bool  # whether rows are found as they come, and a unit might yield one found elsewhere

    def shard(self, units: Ints) -> Shard: ...


class OneUnit:
    """Whole worlds, as the paper samples them."""

    def __init__(self, graph: Graph, evaluator: Evaluator, composite: Composite | None = None) -> None:
        rows = len(evaluator.fixed_rows[0]) if evaluator.fixed_rows is not None else 0
        self.sizes = ints([len(graph) if composite is None else composite.sweep])
        self.atom_row, self.atom_unit = indices(rows), np.zeros(rows, np.int32)
        self.variable_unit: Array = np.zeros(len(graph) if composite is None else composite.first[-1], np.int8)
        self.may_share_rows, self.entries = False, 0.0
        atoms = None if evaluator.fixed_rows is None else self.atom_row
        self._shard = Shard(graph, slice(None), evaluator, atoms, composite=composite)

    def shard(self, units: Ints) -> Shard:
        return self._shard


class CircuitUnits:
    """`wanted` marks the slots (or the gates, if there are any) that are still to be estimated.

    If the graph has only some of the variables that worlds hold, `is_kept` marks those.
    """

    def __init__(self, graph: Graph, evaluator: CompiledEvaluator, wanted: Flags, is_kept: Flags | None = None) -> None:
        self._kept = indices(len(graph)) if is_kept is None else where(is_kept)
        self._graph, self._evaluator = graph, evaluator
        own_pairs = graph.tables.lengths[flags_of(graph.factor_table, len(graph.tables))]
        self.entries = float(own_pairs.sum(dtype=float)) / max(len(graph), 1)
        circuit = evaluator.circuit
        if circuit.gated:
            is_read = flags_of(circuit.inputs.take(where(wanted)).data, circuit.cells)
            live_slots, gates = is_read[circuit.slots.data], where(wanted)
        else:
            live_slots, gates = wanted, indices(0)
        terms = circuit.terms_with(live_slots)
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
        unit = np.where(used, np.cumsum(used) - 1, used.sum())  # the rest go to one more, which is never sampled
        units = int(used.sum())
        self._components = Ragged.grouping(unit[sets[:components]], units + 1)
        self.sizes = ints(self._components.sums(graph.components.lengths[self._components.data])[:-1])
        self.variable_unit: Array = np.full(len(graph) if is_kept is None else len(is_kept), units, np.int32)
        self.variable_unit[self._kept] = unit[sets[graph.component]]
        self.may_share_rows = evaluator.fixed_count is None and not evaluator.rows_name_gates
        term_unit, gate_unit = unit[sets[term_component]], unit[gate_sets]
        self._gates = _by_unit(gate_unit, gates, units)
        self._averaged: tuple[Ragged, Ints, Ints, Ints] | None = None
        self._classes: tuple[Array, Array] | None = None
        if not circuit.gated:
            self._circuit, terms = self._split_cells(circuit, live_slots, term_unit, units)
        elif evaluator.fixed_count is not None:
            self._circuit = replace(circuit, gate_row=self._number_atoms(circuit.gate_row, wanted, gate_unit))
        else:
            self._number_atoms(indices(0), np.zeros(0, bool), indices(0))
            gate_class = np.zeros(len(wanted), np.int32)
            gate_class[gates], first = number([circuit.gate_class[gates], gate_unit], len(gates))
            self._circuit, self._classes = (
                replace(circuit, gate_class=gate_class),
                (circuit.gate_class[gates][first], gate_unit[first]),
            )
        self._terms = _by_unit(term_unit[terms], terms, units)

    def _number_atoms(self, rows: Ints, wanted: Flags, unit: Array) -> Ints:
        atom = np.full(len(rows), -1, np.int32)
        atom[wanted], first = number([rows[wanted], unit], len(unit))
        self.atom_row, self.atom_unit = rows[wanted][first], ints(unit[first])
        return atom

    def _split_cells(self, circuit: Circuit, wanted: Flags, term_unit: Array, units: int) -> tuple[Circuit, Ints]:
        """Makes each atom a cell; one more takes what is not counted. Also gives the terms that are still needed."""
        owners = circuit.slots.owners
        atom = self._number_atoms(circuit.slots.data, wanted, term_unit[owners[wanted]])
        atoms = len(self.atom_row)
        if self._graph.tallies is None:  # their moves are not draws from a conditional
            # Alternating paths credit a variable apart from its draws.
            is_averaged, *triples = single_variable_values(circuit, atom, atoms, or_any=self._graph.counts is None)
            self._averaged = (
                Ragged.grouping(self.atom_unit[triples[0]], units),
                triples[0],
                triples[1],
                triples[2],
            )
            atom[np.append(is_averaged, False)[atom]] = -1
        slots = circuit.slots.holding(ints(np.where(atom < 0, atoms, atom)))
        counted = replace(circuit, slots=slots, initial=np.zeros((atoms + 1, 1), np.int64))
        return counted, circuit.terms_with(atom >= 0)

    def shard(self, units: Ints) -> Shard:
        subgraph = self._graph.subgraph(self._components.take(units).data)
        variables = self._kept[subgraph.variables]
        terms, gates = self._terms.take(units).data, self._gates.take(units).data
        circuit, cells = self._circuit.take(terms, gates, subgraph.graph.size, subgraph.local)
        evaluator = replace(self._evaluator, circuit=circuit, fixed_rows=None)
        if self._classes is not None:
            circuit.gate_class[:], used = compact(circuit.gate_class)
            evaluator.classes = (self._classes[0][used], self._classes[1][used])
            return Shard(subgraph.graph, variables, evaluator, None)
        if circuit.gated:
            circuit.gate_row[:], cells = compact(circuit.gate_row)
        atoms, is_averaged = ints(np.where(cells < len(self.atom_row), cells, -1)), None
        if self._averaged is not None:
            listed = self._averaged[0].take(units).data
            atom, variable, value = (column[listed] for column in self._averaged[1:])
            row, more = compact(atom)
            evaluator.averaged = Averaged.of(
                subgraph.graph.size, row + np.int32(len(atoms)), subgraph.local(variable), value, len(atoms) + len(more)
            )
            is_averaged, atoms = np.arange(len(atoms) + len(more)) >= len(atoms), chain([atoms, more])
        evaluator.fixed_count = len(atoms)
        return Shard(graph=subgraph.graph, variables=variables, evaluator=evaluator, atoms=atoms, averaged=is_averaged)


def _by_unit(unit: Array, items: Ints, units: int) -> Ragged:
    grouped = Ragged.grouping(unit, units)
    return grouped.holding(items[grouped.data])
