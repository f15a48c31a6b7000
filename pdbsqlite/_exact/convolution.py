"""Exact distributions of aggregates, by adding up the independent contributions to each group."""

import time
from collections import defaultdict

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._evaluation.answer_rows import AnswerRows, Known
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._exact.elimination import Budget, eliminable, joints, marginals, planned
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    Reals,
    connect,
    distinct_pairs,
    flags_of,
    ints,
    links,
    number,
    where,
)

_MOST_SETTINGS = 4096  # of one contribution
_MOST_STATES = 100_000  # chosen to bound memory; wider distributions are sampled
# Costs, in table entries, of the steps that run in Python.
_TERM_COST, _STATE_COST, _DECISION_COST = 15_000, 10, 2000


class Convolution:
    """`known` is what it finds exactly, and `left` the gates that are left to sampling."""

    def __init__(
        self, graph: Graph, evaluator: CompiledEvaluator, rows: AnswerRows, budget: Budget, control: Control
    ) -> None:
        self._evaluator, self._rows, circuit = evaluator, rows, evaluator.circuit
        self.circuit, self.left, graph = circuit, np.ones(len(circuit.gate_class), bool), eliminable(graph, control)
        feeding = Ragged.grouping(circuit.slots.data, circuit.cells)
        cells = distinct_pairs(circuit.inputs.owners, circuit.inputs.data, len(self.left))
        term_counts = cells.sums(feeding.lengths[cells.data])
        gates = where(_stands_alone(graph, evaluator) | (term_counts == 0))
        self.gates = gates = gates[budget.choose(_TERM_COST * term_counts[gates], term_counts[gates])]
        cells = cells.take(gates)
        slots = feeding.take(cells.data)
        terms = distinct_pairs(cells.owners[slots.owners], circuit.slots.owners[slots.data], len(gates))
        self.parts = _Contributions(graph, circuit, terms, budget, control)
        self.known = self._solved(budget, control)

    def outcome(self, gate: int, counters: list[int]) -> int:
        """The row that these totals give, or -1."""
        row = self._evaluator.decision(int(self.circuit.gate_class[gate]), tuple(counters))
        if row is None:
            return -1
        return self._rows.number(row) if self._evaluator.fixed_count is None else int(self.circuit.gate_row[gate])

    def _solved(self, budget: Budget, control: Control) -> Known:
        found: list[tuple[int, float, int]] = []
        for index in where(self.parts.is_solved).tolist():
            control.report("solving", index / len(self.gates))
            if time.monotonic() > budget.deadline:
                break
            gate = int(self.gates[index])
            distribution = _convolve(self.circuit, gate, self.parts, index, budget)
            if distribution is None:
                continue
            self.left[gate] = False
            chances: dict[int, float] = defaultdict(float)
            for counters, chance in zip(distribution[0].tolist(), distribution[1].tolist()):
                chances[self.outcome(gate, counters)] += chance
            found += [(row, chance if len(chances) > 1 else 1.0, gate) for row, chance in chances.items() if row >= 0]
        row_of, chance_of, gate_of = np.array(found, float).reshape(-1, 3).T
        return Known(ints(row_of), chance_of, ints(gate_of))


def _stands_alone(graph: Graph, evaluator: CompiledEvaluator) -> Flags:
    """Gates whose rows come from no other gate that depends on them."""
    circuit, components = evaluator.circuit, len(graph.components)
    arguments = circuit.arguments.holding(graph.component[circuit.arguments.data])
    feeds = links(arguments.heads[circuit.slots.owners], circuit.slots.data + components)
    is_fed = flags_of(circuit.slots.data, circuit.cells)
    own = circuit.inputs.owners[is_fed[circuit.inputs.data]]
    reads = links(circuit.inputs.data[is_fed[circuit.inputs.data]] + components, own + components + circuit.cells)
    unit = connect(components + circuit.cells + len(circuit.gate_class), arguments, feeds, reads)[0][
        components + circuit.cells :
    ]
    kind, _ = number([unit] if evaluator.fixed_count is None else [unit, circuit.gate_row], len(unit))
    return np.asarray(np.bincount(kind)[kind] == 1)


class _Contributions:
    """Each gate's terms, split into sets that share no component, with the distribution of each set's variables."""

    def __init__(self, graph: Graph, circuit: Circuit, terms: Ragged, budget: Budget, control: Control) -> None:
        arguments = circuit.arguments.take(terms.data)
        gate = terms.owners[arguments.owners]
        node, first = number([gate, graph.component[arguments.data]], len(gate))
        node_part, count = connect(len(first), arguments.holding(node))
        part_gate = np.empty(count, np.int32)
        part_gate[node_part] = gate[first]
        self.of_gate = Ragged.grouping(part_gate, len(terms))
        grouped = Ragged.grouping(node_part[node[arguments.start[:-1]]], count)
        self.terms = grouped.holding(terms.data[grouped.data])
        self.scopes = distinct_pairs(node_part[node], arguments.data, count)
        is_large = self.scopes.sums(np.log2(graph.size[self.scopes.data])) > np.log2(_MOST_SETTINGS) + 1e-9
        self.is_solved = ~flags_of(part_gate[is_large], len(terms))
        self.chances: dict[int, Reals] = {}
        single = where(self.is_solved[part_gate] & (self.scopes.lengths == 1))
        several = where(self.is_solved[part_gate] & (self.scopes.lengths > 1))
        if len(single):
            variables, exact = self.scopes.take(single).data, planned(graph, budget, control)
            needed = flags_of(graph.component[variables], len(graph.components))
            solved = needed & budget.choose(np.where(needed, exact.entries, 0), graph.components.lengths)
            mass = marginals(graph, exact, where(solved))[0]
            self.chances.update((part, mass[variable]) for part, variable in zip(single.tolist(), variables.tolist()))
            self.is_solved[part_gate[single[~solved[graph.component[variables]]]]] = False
        found = joints(graph, self.scopes.take(several), budget, control) if len(several) else None
        if found is None:
            self.is_solved[part_gate[several]] = False
        else:
            self.chances.update((part, found[k]) for k, part in enumerate(several.tolist()))


def _convolve(
    circuit: Circuit, gate: int, parts: _Contributions, index: int, budget: Budget
) -> tuple[Array, Reals] | None:
    """The distinct values of a gate's inputs, and their probabilities."""
    cells, counters, ceiling = circuit.inputs_of(gate)
    states, chances = np.minimum(circuit.initial[cells, counters], ceiling)[None], np.ones(1)
    own, cost = parts.of_gate[index].tolist(), 0.0
    for done, part in enumerate(own):
        steps, odds = _merged(
            circuit.amounts(parts.terms[part], parts.scopes[part], cells, counters), parts.chances[part]
        )
        size = len(states) * len(steps)
        ahead = _STATE_COST * size * (len(own) - done) + _DECISION_COST * len(states)
        if size > 10 * _MOST_STATES or cost + ahead > min(budget.total, budget.spare + budget.per_variable * len(own)):
            budget.total -= cost
            return None
        cost += _STATE_COST * size
        states, chances = added(states, chances, steps, odds, ceiling)
    cost += _DECISION_COST * len(states)
    return (
        (states, chances)
        if len(states) <= _MOST_STATES and budget.choose(np.array([cost]), np.array([len(own)]))[0]
        else None
    )


def added(
    states: Array, chances: Reals, steps: Array, odds: Reals, ceiling: Array, least: float = 0
) -> tuple[Array, Reals]:
    """The distribution of the sum of two that are independent, without the ways whose chance is at most `least`."""
    totals = np.minimum(states[:, None] + steps, ceiling).reshape(len(states) * len(steps), -1)
    return _merged(totals, np.outer(chances, odds).ravel(), least)


def _merged(states: Array, chances: Reals, least: float = 0) -> tuple[Array, Reals]:
    if chances.min() <= least:
        kept = where(chances > least)
        states, chances = states.take(kept, 0), chances[kept]
    state, first = numbered(states)
    return states.take(first, 0), np.bincount(state, chances).astype(np.float64, copy=False)


def numbered(states: Array) -> tuple[Ints, Ints]:
    return Ragged.rectangle(np.ascontiguousarray(states).view(np.int32)).numbered()
