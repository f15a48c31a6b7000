"""Rules out values by the bounds that they put on a tally's totals.

Evidence that all of 30 bits add up to 30 leaves totals from 0 to 29 if one of them is 0, and the gate forbids each.
"""

import math
from itertools import product

import numpy as np

from pdbsqlite._graph.circuit import Tallies
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, distinct, distinct_pairs, where
from pdbsqlite._native.base import Watch

_MOST_SETTINGS = 4096  # of the variables that one term reads
_ASKS_A_TERM = 5  # a term's bounds cost about as much as asking SQLite about this many totals
_WORK_AN_ASK = 1 << 10  # as the watch counts work


def rule_out_by_bounds(tallies: Tallies, ruled_out: Ragged, suspects: Flags, asks: int, watch: Watch) -> None:
    """Flags values of the suspects in `ruled_out`, having asked about at most `asks` totals."""
    circuit, gates = tallies.circuit, _Gates(tallies, asks, watch)
    feeding = Ragged.grouping(circuit.slots.data, circuit.cells)
    has_suspect = circuit.arguments.sums(suspects[circuit.arguments.data]) > 0
    cell_has_suspect = np.bincount(circuit.slots.data, has_suspect[circuit.slots.owners], circuit.cells)
    feeding = feeding.holding(circuit.slots.owners[feeding.data])
    for gate in where(circuit.inputs.sums(cell_has_suspect[circuit.inputs.data]) > 0).tolist():
        terms = distinct(feeding.take(circuit.inputs[gate]).data)
        if gates.afford(_ASKS_A_TERM * len(terms)):
            _rule_out_by_gate(gates, gate, terms, ruled_out, suspects)


class _Gates:
    """Says whether a gate forbids every total in a box."""

    def __init__(self, tallies: Tallies, asks: int, watch: Watch) -> None:
        self.circuit, self._weigh, self._asks, self._watch = tallies.circuit, tallies.weigh, asks, watch
        self._allows: dict[tuple[int, tuple[int, ...]], bool] = {}
        self._boxes: dict[tuple[int, tuple[range, ...]], bool] = {}

    def afford(self, asks: int) -> bool:
        self._watch.spend(_WORK_AN_ASK * asks)
        if asks > self._asks:
            return False
        self._asks -= asks
        return True

    def forbids(self, gate: int, low: Array, high: Array) -> bool:
        kind, box = int(self.circuit.gate_class[gate]), tuple(map(range, low.tolist(), (high + 1).tolist()))
        if (kind, box) not in self._boxes:
            is_small = math.prod((high - low + 1).tolist()) <= self._asks + len(self._allows)
            self._boxes[kind, box] = is_small and not any(self._may_allow(kind, totals) for totals in product(*box))
        return self._boxes[kind, box]

    def _may_allow(self, kind: int, totals: tuple[int, ...]) -> bool:
        if (kind, totals) not in self._allows:
            self._allows[kind, totals] = not self.afford(1) or self._weigh(kind, totals) > -math.inf
        return self._allows[kind, totals]


def _rule_out_by_gate(gates: _Gates, gate: int, terms: Ints, ruled_out: Ragged, suspects: Flags) -> None:
    circuit = gates.circuit
    cells, counters, ceiling = circuit.inputs_of(gate)
    arguments = circuit.arguments.take(terms)
    scopes = distinct_pairs(arguments.owners, arguments.data, len(terms))
    scope_of, examples = scopes.numbered()
    together = Ragged.grouping(scope_of, len(examples))
    low = high = circuit.initial[cells, counters]
    narrowing: dict[tuple[int, int], Array] = {}  # variable and value -> what it adds to `low` and to `high`
    for number, example in enumerate(examples.tolist()):
        scope = scopes[example]
        if circuit.size[scope].prod(dtype=float) > _MOST_SETTINGS:
            return
        amounts = circuit.amounts(terms[together[number]], scope, cells, counters)
        values = np.array(np.unravel_index(np.arange(len(amounts)), circuit.size[scope]))
        is_open = ~ruled_out.data[ruled_out.start[scope][:, None] + values].any(0)
        bounds = np.array([amounts[is_open].min(0), amounts[is_open].max(0)])
        low, high = low + bounds[0], high + bounds[1]
        for variable, own in zip(scope.tolist(), values):
            for value in distinct(own[is_open]).tolist() if suspects[variable] else ():
                given = amounts[is_open & (own == value)]
                change = np.array([given.min(0), given.max(0)]) - bounds
                narrowing[variable, value] = narrowing.get((variable, value), 0) + change
    for (variable, value), (raised, lowered) in narrowing.items():
        if gates.forbids(gate, np.minimum(low + raised, ceiling), np.minimum(high + lowered, ceiling)):
            ruled_out[variable][value] = True
