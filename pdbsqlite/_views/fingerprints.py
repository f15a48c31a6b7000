"""Splits a compiled question into independent units, each named by a hash of all that its answer depends on.

A unit is a set of components that the query joins, with their factors, terms and answer rows. Variables enter the hash
by their place within the unit, so it is the same however the rest of the model changes, and whatever the rowids are.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._errors import Declined
from pdbsqlite._evaluation.compiled import CompiledEvaluator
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
from pdbsqlite._questions.question import Question
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sql.values import Coded, Collation

Hashes = NDArray[np.uint64]


def _mixed(*columns: Array) -> Hashes:
    """Hashes each row of the columns, with a round of SplitMix64 for each."""
    state = np.full(len(columns[0]), len(columns), np.uint64)
    for column in columns:
        state += np.uint64(0x9E3779B97F4A7C15)
        state ^= column.astype(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return state


def _of_sets(owner: Array, hashes: Hashes, count: int) -> Hashes:
    total = np.zeros(count, np.uint64)
    np.add.at(total, owner, hashes)
    return total


def _of_sequences(rows: Ragged, *items: Array) -> Hashes:
    return _of_sets(rows.owners, _mixed(Ragged.counting(rows.lengths).data, *items), len(rows))


def _of_values(column: Coded) -> Hashes:
    codes, used = compact(column.codes)
    return np.array([derive(column.values[code]) for code in used.tolist()], np.uint64)[codes]


def _places(owner: Array, count: int) -> Ints:
    """Each item's place among those of its owner."""
    grouped, place = Ragged.grouping(owner, count), np.empty(len(owner), np.int32)
    place[grouped.data] = Ragged.counting(grouped.lengths).data
    return place


class Fingerprints:
    """An *output* is a gate or, without gates, a cell as one unit feeds it. A row that is certain is a unit alone."""

    def __init__(self, question: Question) -> None:
        evaluator, graph = question.evaluator, question.prepared.subgraph.graph
        self._question, self._evaluator = question, _suitable(question)
        circuit = self._evaluator.circuit
        assert evaluator.fixed_rows is not None
        self._component_unit, self._output_unit, self._output_row, self._slot_cell, count = (
            _gated_units(graph, circuit) if circuit.gated else _plain_units(graph, circuit)
        )
        variable_unit = self._component_unit[graph.component]
        place = _places(variable_unit, count)
        outputs = _mixed(self._of_outputs(place), *(_of_values(c)[self._output_row] for c in evaluator.fixed_rows))
        hashes = _mixed(_of_graph(graph, variable_unit, place, count), _of_sets(self._output_unit, outputs, count))
        self._count = count
        _, first = number([self._output_unit], len(self._output_unit))
        self._used, self._example = self._output_unit[first], self._output_row[first]
        # Units that are alike in every way still count separately.
        hashes = hashes[self._used]
        self.ids = _mixed(hashes, _places(np.unique(hashes, return_inverse=True)[1], len(hashes))).view(np.int64)

    def tags(self) -> Coded:
        """Each unit's value in the question's last column, where it has just one."""
        assert self._evaluator.fixed_rows is not None
        column = self._evaluator.fixed_rows[-1]
        codes = column.equal_codes(Collation(None))[self._output_row]
        if len(number([self._output_unit, codes], len(codes))[1]) > len(self._used):
            raise Declined("its partitions are not independent")
        return column.take(self._example)

    def _of_outputs(self, place: Ints) -> Hashes:
        circuit, decide = self._evaluator.circuit, self._evaluator.decide
        entries = _of_sets(
            circuit.effects.owners,
            _mixed(circuit.effects.data, circuit.effect_counter, circuit.effect_amount),
            len(circuit.effects),
        )
        tables = _of_sequences(Ragged(circuit.table_start, entries), entries)
        arguments = _of_sequences(circuit.arguments, place[circuit.arguments.data], circuit.pick)
        terms = _mixed(arguments, tables[circuit.term_table])
        slots = _mixed(terms[circuit.slots.owners], Ragged.counting(circuit.slots.lengths).data)
        if decide is None:
            return _of_sets(self._slot_cell, slots, len(self._output_unit))
        cells = _mixed(_of_sets(self._slot_cell, slots, circuit.cells), *circuit.initial.T)
        return _mixed(
            _of_sequences(circuit.inputs, cells[circuit.inputs.data], circuit.input_counter),
            np.full(len(circuit.inputs), derive(decide.totals), np.uint64),
            *(_of_values(column)[circuit.gate_class] for column in decide.class_keys),
        )

    def question_for(self, wanted: Flags, width: int) -> Question:
        """A question about these units alone, whose rows are `width` of the query's columns and then the unit's id."""
        prepared, evaluator = self._question.prepared, self._evaluator
        graph, circuit = prepared.subgraph.graph, evaluator.circuit
        is_wanted = flags_of(self._used[wanted], self._count)
        has_component = is_wanted[self._component_unit]
        subgraph = graph.whole() if has_component.all() else graph.subgraph(where(has_component))
        terms = where(has_component[graph.component[circuit.arguments.heads]])
        outputs = where(is_wanted[self._output_unit])
        if circuit.gated:
            circuit, _ = circuit.take(terms, outputs, subgraph.graph.size, subgraph.local)
            row, first = number([self._output_unit[outputs], self._output_row[outputs]], len(outputs))
            circuit, outputs = replace(circuit, gate_row=row), outputs[first]
        else:
            certain = outputs[outputs > self._slot_cell.max(initial=-1)]
            split = replace(
                circuit,
                slots=circuit.slots.holding(self._slot_cell),
                initial=np.zeros((len(self._output_unit), 1), np.int64),
            )
            circuit, fed = split.take(terms, indices(0), subgraph.graph.size, subgraph.local)
            outputs = chain([fed, certain])
            circuit = replace(circuit, initial=(np.arange(len(outputs)) >= len(fed)).astype(np.int64)[:, None])
        assert evaluator.fixed_rows is not None
        position = np.zeros(self._count, np.int32)
        position[self._used] = indices(len(self._used))
        rows = [column.take(self._output_row[outputs]) for column in evaluator.fixed_rows[:width]]
        rows.append(Coded(position[self._output_unit[outputs]], self.ids.tolist()))
        answers = replace(evaluator.answers, collations=[*evaluator.answers.collations[:width], Collation(None)])
        free = subgraph.local(prepared.free[has_component[graph.component[prepared.free]]])
        return replace(
            self._question,
            prepared=replace(prepared, subgraph=subgraph, free=free, stored=prepared.stored[subgraph.variables]),
            evaluator=replace(evaluator, circuit=circuit, answers=answers, fixed_count=len(outputs), fixed_rows=rows),
        )


def _suitable(question: Question) -> CompiledEvaluator:
    evaluator, prepared = question.evaluator, question.prepared
    assert isinstance(evaluator, CompiledEvaluator)
    if evaluator.fixed_rows is None:
        raise Declined("its rows hold totals, which any part of the model may change")
    if prepared.subgraph.graph.tallies is not None:
        raise Declined("a factor is too wide to tabulate")
    assert prepared.select is not None and prepared.uncertainty is not None
    subqueries = [own for expr in prepared.select.expressions() for node in expr.walk() for own in node.selects]
    while evaluator.decide is not None and subqueries:
        # A gate's decision could read tables that the circuit knows nothing of. Only the restriction to rows is safe.
        select = subqueries.pop()
        if not prepared.uncertainty.in_select(select) and any(
            source.relation is not None and source.relation.kind != "function" for source in select.all_sources()
        ):
            raise Declined("it has both totals and a subquery over certain data")
        subqueries += select.subselects()
    return evaluator


def _plain_units(graph: Graph, circuit: Circuit) -> tuple[Ints, Ints, Ints, Ints, int]:
    """Each component's unit; each output's unit and row; each slot's output; and the number of units."""
    unit, count = connect(len(graph.components), circuit.arguments.holding(graph.component[circuit.arguments.data]))
    slot_unit = unit[graph.component[circuit.arguments.heads]][circuit.slots.owners]
    output, first = number([slot_unit, circuit.slots.data], len(slot_unit))
    certain = where(circuit.initial[:, 0] > 0)
    units = chain([slot_unit[first], count + indices(len(certain))])
    return unit, units, chain([circuit.slots.data[first], certain]), output, count + len(certain)


def _gated_units(graph: Graph, circuit: Circuit) -> tuple[Ints, Ints, Ints, Ints, int]:
    """Likewise, with each slot's cell. A cell that no term feeds joins nothing."""
    first_cell = len(graph.components)
    first_gate = first_cell + circuit.cells
    arguments = circuit.arguments.holding(graph.component[circuit.arguments.data])
    feeds = links(arguments.heads[circuit.slots.owners], circuit.slots.data + first_cell)
    is_fed = flags_of(circuit.slots.data, circuit.cells)[circuit.inputs.data]
    reads = links(circuit.inputs.data[is_fed] + first_cell, circuit.inputs.owners[is_fed] + first_gate)
    unit, count = connect(first_gate + len(circuit.inputs), arguments, feeds, reads)
    return unit[:first_cell], unit[first_gate:], circuit.gate_row, ints(circuit.slots.data), count


def _of_graph(graph: Graph, unit: Ints, place: Ints, count: int) -> Hashes:
    tables = _of_sequences(graph.tables, np.ascontiguousarray(graph.tables.data, np.float64).view(np.uint64))
    variables = _mixed(place, graph.size, tables[graph.unary_table])
    factors = _mixed(_of_sequences(graph.scopes, place[graph.scopes.data]), tables[graph.factor_table])
    sizes = graph.size[graph.members.data]
    kind, first = number([graph.member_labels, sizes], len(sizes))
    labels = Ragged.counting(sizes[first], graph.member_labels[first])
    members = _of_sequences(labels, graph.label[labels.data])[kind]
    groups = _mixed(_of_sequences(graph.members, place[graph.members.data], members), tables[graph.group_table])
    hashes = _mixed(
        _of_sets(unit, variables, count),
        _of_sets(unit[graph.scopes.heads], factors, count),
        _of_sets(unit[graph.members.heads], groups, count),
    )
    if (counts := graph.counts) is None:
        return hashes
    terms = _mixed(_of_sequences(counts.literals, place[counts.literals.data], counts.value), counts.terms.data)
    each = _mixed(_of_sets(counts.terms.owners, terms, len(counts)), counts.base, counts.clash, tables[counts.table])
    return hashes + _of_sets(unit[graph.counted.heads], each, count)
