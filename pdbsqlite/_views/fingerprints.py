"""Splits a compiled question into independent units, each named by a hash of all that its answer depends on.

A unit is a set of components that the query joins, with their factors, terms and answer rows. Variables enter the hash
by their place within the unit, so it is the same however the rest of the model changes, and whatever the rowids are.
"""

from dataclasses import replace

import numpy as np

from pdbsqlite._errors import Declined
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import (
    Flags,
    Ints,
    Ragged,
    chain,
    connect,
    flags_of,
    indices,
    ints,
    links,
    number,
    where,
)
from pdbsqlite._options import Options
from pdbsqlite._questions.question import Question
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sql.values import Coded, Collation
from pdbsqlite._views.hashing import Hashes, mixed, of_graph, of_sequences, of_sets, of_values, places, unit_ids


class Fingerprints:
    """An *output* is a gate or, without gates, a cell as one unit feeds it. A row that is certain is a unit alone."""

    total = None

    def __init__(self, question: Question) -> None:
        evaluator, graph = question.evaluator, question.prepared.subgraph.graph
        self._question, self._evaluator = question, _suitable(question)
        circuit = self._evaluator.circuit
        assert evaluator.fixed_rows is not None
        self._component_unit, self._output_unit, self._output_row, self._slot_cell, count = (
            _gated_units(graph, circuit) if circuit.gated else _plain_units(graph, circuit)
        )
        variable_unit = self._component_unit[graph.component]
        place = places(variable_unit, count)
        outputs = mixed(self._of_outputs(place), *(of_values(c)[self._output_row] for c in evaluator.fixed_rows))
        hashes = mixed(of_graph(graph, variable_unit, place, count), of_sets(self._output_unit, outputs, count))
        self._count = count
        _, first = number([self._output_unit], len(self._output_unit))
        self._used, self._example = self._output_unit[first], self._output_row[first]
        self.ids = unit_ids(hashes[self._used])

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
        entries = of_sets(
            circuit.effects.owners,
            mixed(circuit.effects.data, circuit.effect_counter, circuit.effect_amount),
            len(circuit.effects),
        )
        tables = of_sequences(Ragged(circuit.table_start, entries), entries)
        arguments = of_sequences(circuit.arguments, place[circuit.arguments.data], circuit.pick)
        terms = mixed(arguments, tables[circuit.term_table])
        slots = mixed(terms[circuit.slots.owners], Ragged.counting(circuit.slots.lengths).data)
        if decide is None:
            return of_sets(self._slot_cell, slots, len(self._output_unit))
        cells = mixed(of_sets(self._slot_cell, slots, circuit.cells), *circuit.initial.T)
        return mixed(
            of_sequences(circuit.inputs, cells[circuit.inputs.data], circuit.input_counter),
            np.full(len(circuit.inputs), derive(decide.totals), np.uint64),
            *(of_values(column)[circuit.gate_class] for column in decide.class_keys),
        )

    def question_for(self, wanted: Flags, width: int, options: Options) -> Question:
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
            options=options,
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
