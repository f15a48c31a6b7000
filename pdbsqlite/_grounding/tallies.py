"""Factors that are not a sum over matches: as gates over counters or, at worst, as their SQL run in full."""

import math
from contextlib import closing
from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np

from pdbsqlite._catalog.model import Factor
from pdbsqlite._control import current_control
from pdbsqlite._errors import Error, Impossible
from pdbsqlite._graph.circuit import Circuit, Tallies
from pdbsqlite._graph.potentials import Potential, dense_tables
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, distinct_pairs, flags_of, indices, ints, where
from pdbsqlite._grounding.weights import log_weight
from pdbsqlite._lineage.cells import identity_circuit
from pdbsqlite._lineage.gates import Decider
from pdbsqlite._lineage.terms import Context
from pdbsqlite._native.circuit import Counters
from pdbsqlite._sql.mirror import Mirror
from pdbsqlite._sql.watching import Stopwatch
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.reader import BadWeight
from pdbsqlite._variables.world_copy import WorldCopy

# Gates over at most this many settings become ordinary tables, which blocks and exact answers can hold.
_SMALL_GATE = 4096
_ALL_SMALL_GATES = 2**24  # entries, or 128 MB
_MAX_TERMS = 1024  # chosen to bound the time to find a gate's variables


@dataclass
class GateWeigher:
    factor: str
    decide: Decider
    per_row: bool

    def __call__(self, gate_class: int, counters: tuple[int, ...]) -> float:
        row = self.decide(gate_class, counters)
        try:
            return 0.0 if row is None else log_weight(row) * (counters[0] if self.per_row else 1)
        except BadWeight as error:
            raise BadWeight(f"{self.factor}: {error}") from None


class FullWeigher:
    """Runs a factor's SQL in a private world. `sql` returns the multiplicands of each row's log weight."""

    def __init__(self, context: Context, factor: Factor, sql: str, seen: Ints) -> None:
        self._name, self._sql, self._bindings = str(factor), sql, context.bindings
        self._variables: Variables = context.variables
        self._seen = seen
        self.free = seen[context.variables.can_change()[seen]]
        self.mirror = Mirror(context.reader.schema, context.reader.schema.reach(sql), context.reader.control.check)
        self._stopwatch = Stopwatch(f"{factor}: one run of it", self.mirror.fair_steps)
        self._world: WorldCopy | None = None
        self._lock = Lock()

    @property
    def on_caller(self) -> bool:
        return self.mirror.on_caller

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_world": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=Lock())

    def __call__(self, _gate_class: int, values: tuple[int, ...]) -> float:
        """As a gate whose counters are the values of `free`."""
        return self.weigh(ints(values))

    def weigh(self, values: Ints, numbers: tuple[Ints, Reals] | None = None) -> float:
        """`numbers` are variables that the graph does not hold, with their values."""
        with self._lock:
            current_control().check()
            if self._world is None:
                start = np.zeros_like(self._seen)
                self._world = WorldCopy(self.mirror, self._variables, self._seen, start, self._stopwatch.check)
            world, self._world = self._world, None  # a write that is interrupted leaves the world unknown
            world.write(self.free, values)
            if numbers is not None:
                world.write_numbers(*numbers)
            self._world = world
            try:
                with self._stopwatch, closing(world.db.cursor()) as cursor:
                    return math.fsum(map(log_weight, cursor.execute(self._sql, self._bindings)))
            except BadWeight as error:
                raise BadWeight(f"{self._name}: {error}") from None
            except OverflowError:
                raise Error(f"{self._name}: its log weights are too large to add up") from None


def in_full(context: Context, weigher: FullWeigher) -> list[Potential]:
    count = len(weigher.free)
    if not count:
        if weigher(0, ()) == -math.inf:
            raise Impossible
        return []
    circuit = identity_circuit(context.variables.size, weigher.free)
    circuit = circuit.with_gates(indices(count)[None, :], [0] * count, np.zeros(1), np.zeros(1))
    return as_potentials(context, Tallies(circuit, (weigher,), on_caller=weigher.on_caller))


def as_potentials(context: Context, tallies: Tallies) -> list[Potential]:
    circuit = tallies.circuit
    gates, scopes, areas = _small_gates(circuit)
    world = np.zeros(len(circuit.size), np.int32)
    counters = Counters(circuit.native, world, tallies.weigh, context.reader.control.watch())
    tables = Ragged.of(areas, counters.tabulate(gates, scopes.start, scopes.data, int(areas.sum())))
    if (tables.heads[areas == 1] == -np.inf).any():
        raise Impossible
    varying = where(areas > 1)
    tables = tables.take(varying)
    table, first = Ragged(tables.start * np.int32(2), tables.data.view(np.int32)).numbered()
    found = dense_tables(scopes.take(varying), table, tables.take(first))
    return [*found, *tallies.only(where(~flags_of(gates, len(circuit.gate_class))))]


def _small_gates(circuit: Circuit) -> tuple[Ints, Ragged, Ints]:
    """The gates to tabulate, their variables, and their numbers of settings."""
    count = len(circuit.gate_class)
    feeding = Ragged.grouping(circuit.slots.data, circuit.cells)
    cells = distinct_pairs(circuit.inputs.owners, circuit.inputs.data, count)
    term_counts = cells.sums(feeding.lengths[cells.data])
    gates = where(term_counts <= (_MAX_TERMS if term_counts.sum() < 10**8 else 12))
    cells = cells.take(gates)
    slots = feeding.take(cells.data)
    variables = circuit.arguments.take(circuit.slots.owners[slots.data])
    scopes = distinct_pairs(cells.owners[slots.owners][variables.owners], variables.data, len(gates))
    areas = np.rint(np.exp2(np.minimum(scopes.sums(np.log2(circuit.size[scopes.data])), 40)))
    order = np.argsort(areas, kind="stable")
    affordable = (areas[order] <= _SMALL_GATE) & ((np.cumsum(areas[order]) <= _ALL_SMALL_GATES) | (areas[order] == 1))
    small = np.sort(order[affordable])
    return gates[small], scopes.take(small), ints(areas[small])
