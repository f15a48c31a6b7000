"""Spends on only the variables that a question's open rows need."""

from dataclasses import dataclass, replace

from pdbsqlite._estimation.units import CircuitUnits
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._exact.collapsing import collapsed
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, flags_of, where

LEAST_COLLAPSED = 500  # variables; chosen: fewer are sampled before they could be summed out


@dataclass(frozen=True, eq=False)
class Focus:
    """A question's graph and circuit, perhaps with unread variables summed out."""

    graph: Graph
    evaluator: CompiledEvaluator
    is_kept: Flags | None = None  # for each of the question's own variables, unless all are

    def on(self, slots: Flags | None) -> "Focus":
        """None is for all. The circuit's other slots are of no use afterwards."""
        circuit = self.evaluator.circuit
        read = circuit.arguments if slots is None else circuit.arguments.take(circuit.terms_with(slots))
        found = (
            collapsed(self.graph, flags_of(read.data, len(self.graph))) if len(self.graph) >= LEAST_COLLAPSED else None
        )
        if found is None:
            return self
        is_kept = flags_of(found.variables, len(self.graph))
        arguments = circuit.arguments.holding(found.local(circuit.arguments.data))
        if self.is_kept is not None:
            is_kept = flags_of(where(self.is_kept)[found.variables], len(self.is_kept))
        circuit = replace(circuit, size=found.graph.size, arguments=arguments)
        return Focus(found.graph, replace(self.evaluator, circuit=circuit), is_kept)

    def units(self, wanted: Flags) -> CircuitUnits:
        return CircuitUnits(self.graph, self.evaluator, wanted, self.is_kept)
