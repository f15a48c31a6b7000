"""Turns a factor's layers into tallies, so that a change costs only the gates above it.

The layers are cut where a gate is an OR, or a whole sum, of ANDs of variables' values: that is a cell, which a chain
keeps up to date. Above the cut, a *step* is one row of a layer. A *root* is one of the factor's rows. For
`max(x) GROUP BY g`, the cells count each value in each group, and a group's steps find the first cell that is not 0.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdbsqlite._errors import Declined, Error
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.conjunctions import Conjunctions, Reading, counting_circuit
from pdbsqlite._graph.layers import CONSTANT, TRUE, Layers, Operation
from pdbsqlite._graph.magnitudes import COARSE
from pdbsqlite._graph.ragged import (
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    compact,
    connect,
    distinct_pairs,
    indices,
    ints,
    links,
    number,
    where,
)
from pdbsqlite._native.bundle import NativeBundle, NativeSteps

_MOST_READS = 10_000_000  # of gates by roots; chosen to bound memory


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Weighs the gates of a tally, each of which is some roots."""

    name: str
    layers: Layers
    inputs: Ragged  # gate -> for each cell, the literal that it is positive, or ~number
    steps: Ragged  # gate -> steps, in order
    roots: Ragged
    step_layer: Ints
    step_row: Ints
    literal: Ints  # of each root; its weight is then its coefficient times its operand
    operand: Ints
    coefficient: Reals

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @cached_property
    def _native(self) -> NativeSteps:
        return NativeSteps(NativeBundle(self.layers.truths, self.layers.numbers, True, True), self)

    def __call__(self, gate: int, totals: tuple[int, ...]) -> float:
        if math.isnan(weight := self._native.weigh(gate, totals)):
            raise Error(f"{self.name}: its arithmetic overflows in some world")
        return weight


class _Nodes:
    """Truths, and then numbers, in one numbering."""

    def __init__(self, layers: Layers) -> None:
        self.count, self._truths = layers.truths + layers.numbers, layers.truths
        self.step = np.full(self.count, -1, np.int32)  # that makes each
        owners, reads, layer_of, row_of, entangled, steps = [], [], [], [], [], 0
        for place, layer in enumerate(layers.layers):
            is_whole = layer.operation == Operation.REACH
            rows = 1 if is_whole else len(layer.literals)
            owner = layer.literals.owners * (not is_whole) + np.int32(steps)
            made = owner[:: max(layer.keys, 1)] if layer.is_entangled else indices(rows) + steps
            self.step[self._truths * layer.makes_numbers + layer.first :][: len(layer)] = steps if is_whole else made
            has_number = where(layer.operand >= 0) if layer.reads_numbers else indices(0)
            owners += [owner, owner[has_number]]
            reads += [layer.literals.data >> 1, layer.operand[has_number] + self._truths]
            layer_of.append(np.full(rows, place))
            row_of.append(indices(rows))
            entangled.append(np.full(rows, layer.is_entangled))
            steps += rows
        self.reads = distinct_pairs(chain(owners), chain(reads), steps)
        self.layer, self.row, self.is_entangled = chain(layer_of), chain(row_of), chain(entangled, bool)

    def below(self, owner: Ints, nodes: Ints, stops: Flags, count: int) -> tuple[Ragged, Ragged]:
        """For each owner, the nodes at which the way down from its own stops, and the steps on the way."""
        ends, taken, total = [], [], 0
        while len(nodes):
            is_end = stops[nodes]
            ends.append((owner[is_end], nodes[is_end]))
            steps = distinct_pairs(owner[~is_end], self.step[nodes[~is_end]], count)
            taken.append((steps.owners, steps.data))
            total += self.reads.lengths[steps.data].sum(dtype=float)
            if total > _MOST_READS:
                raise Declined("its rows depend on too much of each other")
            reads = self.reads.take(steps.data)
            owner, nodes = steps.owners[reads.owners], reads.data
        stopped, steps = (
            distinct_pairs(chain([own for own, _ in parts]), chain([own for _, own in parts]), count)
            for parts in (ends, taken)
        )
        return stopped, steps.holding(steps.data[np.lexsort((steps.data, steps.owners))])


def tally_of(
    name: str, layers: Layers, size: Ints, literal: Ints, operand: Ints, coefficient: Reals, reach: Reals
) -> tuple[Circuit, Program]:
    """`reach` bounds each root's finite weights."""
    nodes, reading, roots = _Nodes(layers), Reading(layers, size), indices(len(literal))
    is_or, is_and = (reading.disjunctions(2 * indices(layers.truths) + negated)[0] for negated in (1, 0))
    is_cell = np.append(is_or | is_and, _whole_sums(layers, reading))
    is_cell[0] = True
    root = chain([roots, where(operand != CONSTANT)])
    top = chain([literal >> 1, operand[operand != CONSTANT] + layers.truths])
    gate, gates = _gates(nodes, root, top, is_cell, len(roots))
    if (reach[np.bincount(gate)[gate] > 1] > COARSE).any():
        raise Declined("its rows' weights may be too large to add up in turn")
    ends, steps = nodes.below(gate[root], top, is_cell, gates)
    ends = distinct_pairs(ends.owners[ends.data > 0], ends.data[ends.data > 0], gates)
    cell, node = compact(ends.data)
    is_truth = node < layers.truths
    meaning = ints(np.where(is_truth, 2 * node + is_or[node * is_truth], ~(node - layers.truths)))
    circuit = replace(
        _cells(layers, reading, size, meaning),
        gated=True,
        inputs=ends.holding(cell),
        input_counter=-ints(is_truth[cell]),
        gate_class=indices(gates),
        gate_row=np.zeros(gates, np.int32),
    )
    program = Program(
        name=name,
        layers=layers,
        inputs=ends.holding(meaning[cell]),
        steps=steps,
        roots=Ragged.grouping(gate, gates),
        step_layer=nodes.layer,
        step_row=nodes.row,
        literal=literal,
        operand=operand,
        coefficient=coefficient,
    )
    return circuit, program


def _whole_sums(layers: Layers, reading: Reading) -> Flags:
    found = np.zeros(layers.numbers, bool)
    for layer in (own for own in layers.layers if own.operation == Operation.SUM):
        inputs, coefficient = layer.literals, layer.coefficient
        is_plain = (reading.conjunctions(inputs.data).is_whole | (inputs.data == TRUE)) & (layer.operand == CONSTANT)
        is_exact = inputs.sums(abs(coefficient)) < 2.0**53
        found[layer.gates] = (inputs.sums(~is_plain | (coefficient != np.rint(coefficient))) == 0) & is_exact
    return found


def _gates(nodes: _Nodes, root: Ints, top: Ints, is_cell: Flags, roots: int) -> tuple[Ints, int]:
    """Each root is a gate. But those that each read a small part of one step, as under a LIMIT, go together."""
    is_part = np.append(nodes.is_entangled, False)[nodes.step]
    ends, _ = nodes.below(root, top, is_cell | is_part, roots)
    reader, step = ends.owners[is_part[ends.data]], nodes.step[ends.data[is_part[ends.data]]]
    pair, first = number([reader, step], len(step))
    width = np.bincount(nodes.step[is_part], minlength=len(nodes.layer))
    first = first[2 * np.bincount(pair, minlength=len(first)) <= width[step[first]]]
    sets, _ = connect(roots + len(nodes.layer), links(reader[first], step[first] + roots))
    gate, used = compact(sets[:roots])
    return gate, len(used)


def _cells(layers: Layers, reading: Reading, size: Ints, meaning: Ints) -> Circuit:
    truths, initial = where(meaning >= 0), np.zeros(len(meaning))
    _, owner, terms = reading.disjunctions(meaning[truths])
    parts, cell, amount = [terms], [truths[owner]], [np.ones(len(owner))]
    for layer in (own for own in layers.layers if own.operation == Operation.SUM):
        own = where((~meaning >= layer.first) & (~meaning < layer.gates.stop))
        inputs = layer.literals.positions(~meaning[own] - layer.first)
        literals, coefficient = layer.literals.data[inputs.data], layer.coefficient[inputs.data]
        initial[own] = inputs.sums(coefficient * (literals == TRUE))
        parts.append(reading.conjunctions(literals[literals != TRUE]))
        cell.append(own[inputs.owners[literals != TRUE]])
        amount.append(coefficient[literals != TRUE])
    return counting_circuit(size, Conjunctions.stack(parts), chain(cell), chain(amount, float), initial)
