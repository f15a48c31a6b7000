"""A SELECT as counters: terms read a few variables and add to cells, and gates turn a few cells into an outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    starts,
    where,
)
from pdbsqlite._native.circuit import NativeCircuit

NO_ROW, OWN_ROW = -1, -2


def _no_ints() -> Ints:
    return np.empty(0, np.int32)


@dataclass(frozen=True, eq=False, kw_only=True)
class Circuit:
    """Without gates, a cell has one counter, and stands for an answer row that is present while it is positive."""

    size: Ints  # variable -> number of values
    arguments: Ragged  # term -> variables
    pick: Ints  # argument -> -1 if its value indexes the term's table, or the value it must have for the term to count
    term_table: Ints
    slots: Ragged  # term -> the cells that its table's slots stand for
    table_start: Ints  # table -> its first entry; entries are settings of the indexing arguments, last one fastest
    effects: Ragged  # entry -> the slots it adds to
    effect_counter: Ints  # effect -> which of the cell's counters
    effect_amount: NDArray[np.int64]
    initial: NDArray[np.int64]  # cell, counter -> what no variable changes
    gated: bool = False
    inputs: Ragged = field(default_factory=Ragged.empty)  # gate -> cells
    input_counter: Ints = field(
        default_factory=_no_ints
    )  # input -> counter, or ~counter to read only whether it is positive
    gate_class: Ints = field(default_factory=_no_ints)  # gates of one class give one outcome for the same totals
    gate_row: Ints = field(default_factory=_no_ints)  # the answer row that the outcome OWN_ROW stands for

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @cached_property
    def native(self) -> NativeCircuit:
        return NativeCircuit(self)

    @property
    def cells(self) -> int:
        return len(self.initial)

    def wiring(self, first_cell: int) -> list[Ragged]:
        """Rows that connect what shares a term or a gate, with cells numbered from `first_cell`."""
        feeds = links(self.arguments.heads[self.slots.owners], self.slots.data + first_cell)
        return [self.arguments, feeds, self.inputs.holding(self.inputs.data + first_cell)]

    def gate_variables(self) -> Ints:
        """For each gate, a variable that is connected to it, or -1."""
        variables = len(self.size)
        sets, count = connect(variables + self.cells, *self.wiring(variables))
        example = np.full(count, -1, np.int32)
        example[sets[self.arguments.data]] = self.arguments.data
        return ints(example[sets[self.inputs.heads + variables]])

    def inputs_of(self, gate: int) -> tuple[Ints, Ints, Array]:
        """The cell and counter of each of a gate's inputs, and the most that the gate is told of it."""
        inputs = slice(self.inputs.start[gate], self.inputs.start[gate + 1])
        counters = self.input_counter[inputs]
        ceiling = np.where(counters < 0, 1, np.iinfo(np.int64).max)
        return self.inputs.data[inputs], np.where(counters < 0, ~counters, counters), ceiling

    def amounts(self, terms: Ints, scope: Ints, cells: Array, counters: Array) -> Array:
        """What the terms add to each of these counters, in each setting of their variables, the last fastest."""
        sizes = self.size[scope]
        settings = indices(int(sizes.prod()))
        values = dict(zip(scope.tolist(), np.unravel_index(settings, sizes)))
        amounts = np.zeros((len(settings), len(cells)), np.int64)
        for term in terms.tolist():
            entry, counts = np.zeros_like(settings), np.ones(len(settings), bool)
            for k in range(self.arguments.start[term], self.arguments.start[term + 1]):
                variable = int(self.arguments.data[k])
                if self.pick[k] < 0:
                    entry = entry * self.size[variable] + values[variable]
                else:
                    counts &= values[variable] == self.pick[k]
            effects = self.effects.positions(entry[counts] + self.table_start[self.term_table[term]])
            cell = self.slots[term][self.effects.data[effects.data]]
            hits = (cell[:, None] == cells) & (self.effect_counter[effects.data][:, None] == counters)
            np.add.at(amounts, settings[counts][effects.owners], hits * self.effect_amount[effects.data][:, None])
        return amounts

    def take(self, terms: Array, gates: Array, size: Ints, renumber: Callable[[Array], Ints]) -> tuple["Circuit", Ints]:
        """These terms and gates over renumbered variables. Also gives the old number of each cell that is left."""
        arguments, slots, inputs = self.arguments.positions(terms), self.slots.take(terms), self.inputs.positions(gates)
        cell, cells = compact(chain([slots.data, self.inputs.data[inputs.data]]))
        term_table, tables = compact(self.term_table[terms])
        entries = Ragged(self.table_start, self.effects.start).positions(tables)
        effects = self.effects.positions(entries.data)
        part = Circuit(
            size=size,
            arguments=arguments.holding(renumber(self.arguments.data[arguments.data])),
            pick=self.pick[arguments.data],
            term_table=term_table,
            slots=slots.holding(cell[: len(slots.data)]),
            table_start=entries.start,
            effects=effects.holding(self.effects.data[effects.data]),
            effect_counter=self.effect_counter[effects.data],
            effect_amount=self.effect_amount[effects.data],
            initial=self.initial[cells],
            gated=self.gated,
            inputs=inputs.holding(cell[len(slots.data) :]),
            input_counter=self.input_counter[inputs.data],
            gate_class=self.gate_class[gates],
            gate_row=self.gate_row[gates],
        )
        return part, cells

    def terms_with(self, slots: Flags) -> Ints:
        return where(flags_of(self.slots.owners[slots], len(self.term_table)))

    def effects_of(self, tables: Array) -> tuple[Ints, Ints, Ints]:
        """For each effect of these tables: the table's place among them, the slot, and the entry within the table."""
        effects = Ragged(self.effects.start[self.table_start], self.effects.data).positions(tables)
        entry = self.effects.owners[effects.data] - self.table_start[tables][effects.owners]
        return effects.owners, self.effects.data[effects.data], entry

    def with_gates(self, cells: Array, counters: Sequence[int], classes: Array, rows: Array) -> "Circuit":
        """Gate i reads counters[k] of cells[i, k], for each k."""
        return replace(
            self,
            gated=True,
            inputs=Ragged.rectangle(cells),
            input_counter=np.tile(ints(counters), len(cells)),
            gate_class=ints(classes),
            gate_row=ints(rows),
        )


def side_by_side(parts: Sequence[Circuit]) -> Circuit:
    """One circuit over the same variables, with each part's cells after those of the parts before it."""
    if len(parts) == 1:
        return parts[0]
    counters = max(part.initial.shape[1] for part in parts)
    first_cell = starts(np.array([part.cells for part in parts]))
    first_table = starts(np.array([len(part.table_start) - 1 for part in parts]))
    return Circuit(
        size=parts[0].size,
        arguments=Ragged.stack([part.arguments for part in parts]),
        pick=chain([part.pick for part in parts]),
        term_table=chain([part.term_table + first for part, first in zip(parts, first_table)]),
        slots=Ragged.stack([part.slots.holding(part.slots.data + first) for part, first in zip(parts, first_cell)]),
        table_start=starts(chain([np.diff(part.table_start) for part in parts])),
        effects=Ragged.stack([part.effects for part in parts]),
        effect_counter=chain([part.effect_counter for part in parts]),
        effect_amount=chain([part.effect_amount for part in parts], np.int64),
        initial=np.concatenate(
            [np.pad(part.initial, ((0, 0), (0, counters - part.initial.shape[1]))) for part in parts]
        ),
        gated=any(part.gated for part in parts),
        inputs=Ragged.stack([part.inputs.holding(part.inputs.data + first) for part, first in zip(parts, first_cell)]),
        input_counter=chain([part.input_counter for part in parts]),
        gate_class=chain([part.gate_class for part in parts]),
        gate_row=chain([part.gate_row for part in parts]),
    )


Weigh = Callable[[int, tuple[int, ...]], float]


@dataclass(frozen=True, eq=False)
class Tallies:
    """Factors that are too wide for tables: gates whose outcomes are log weights."""

    circuit: Circuit
    weighers: tuple[Weigh, ...]
    first_class: tuple[int, ...] = (0,)  # of each weigher's gates
    on_caller: bool = False  # whether weighing uses the caller's connection, and so must stay on its thread

    def weigh(self, gate_class: int, totals: tuple[int, ...]) -> float:
        which = sum(first <= gate_class for first in self.first_class) - 1
        return self.weighers[which](gate_class - self.first_class[which], totals)

    def only(self, gates: Ints) -> "list[Tallies]":
        """These gates with the terms that feed them, unless there are none."""
        circuit = self.circuit
        is_read = flags_of(circuit.inputs.take(gates).data, circuit.cells)
        terms = where(circuit.slots.sums(is_read[circuit.slots.data]) > 0)
        return [replace(self, circuit=circuit.take(terms, gates, circuit.size, ints)[0])] if len(gates) else []

    @staticmethod
    def combine(parts: Sequence["Tallies"]) -> "Tallies | None":
        circuits: list[Circuit] = []
        first_class: list[int] = []
        offset = 0
        for part in parts:
            circuits.append(replace(part.circuit, gate_class=part.circuit.gate_class + np.int32(offset)))
            first_class += [offset + first for first in part.first_class]
            offset += max(int(part.circuit.gate_class.max(initial=0)), part.first_class[-1]) + 1
        if not circuits:
            return None
        weighers = tuple(weigher for part in parts for weigher in part.weighers)
        return Tallies(side_by_side(circuits), weighers, tuple(first_class), any(part.on_caller for part in parts))
