"""Window functions with the default frame: from a partition's first row to the last that ties with this one."""

from dataclasses import replace

import numpy as np

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import Operation
from pdbsqlite._graph.ragged import Array, Ints, Ragged, number
from pdbsqlite._lineage.builder import Builder, always
from pdbsqlite._lineage.choices import Choices, Values
from pdbsqlite._lineage.numbers import Numbers, added, ones
from pdbsqlite._lineage.operators.aggregates import Members, aggregate_inputs, aggregated_over, counted
from pdbsqlite._lineage.operators.candidates import equal_rows
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._lineage.operators.expressions import Evaluation
from pdbsqlite._lineage.operators.frames import Frame
from pdbsqlite._lineage.operators.ordering import keys_of_numbers, ordered, sort_key, sorted_by

_MOST_TERMS = 2_000_000  # chosen; running totals take a term for each pair of a row and a later value of the order


def windowed(compilation: Compilation, frame: Frame, outputs: list[Expr]) -> Frame:
    calls = {signature(node): node for expr in outputs for node in expr.walk() if node.clause("window")}
    values = [_window(compilation, frame, call) for call in calls.values()]
    return Frame(replace(frame.rows, columns=[*frame.rows.columns, *values]), [*frame.names, *calls])


def _window(compilation: Compilation, frame: Frame, call: Expr) -> Values:
    """Rows that tie are *peers*. Each set of peers is a group, whose members are the rows of its frame."""
    window, builder = call.clause("window"), compilation.builder
    function = compilation.context.reader.schema.function(call.op, len(call.arguments))
    assert window is not None
    if window.parts[-1] != ")" or function is None or function.is_own:
        raise Declined("it has a window with a frame or a function of its own")
    keys, clause = window.arguments, window.clause("order")
    partition, _ = equal_rows(
        frame.rows.binding, list(map(frame.certain, keys)), list(map(compilation.collation_of, keys))
    )
    terms, evaluation = clause.children if clause else [], Evaluation(compilation, frame)
    sorts: list[Array | Numbers] = []
    for term in terms:
        if isinstance(values := evaluation.values(term.children[0]), Numbers):
            sorts += keys_of_numbers(builder, values, frame.rows.present, term)
        else:
            expr = term.children[0]
            sorts.append(sort_key(compilation, frame.certain(expr), compilation.collation_of(expr), term))
    places = [partition, *(own for own in sorts if not isinstance(own, Numbers))]
    order = sorted_by(places, len(frame))
    peers, first = number([own[order] for own in places], len(frame))
    is_rank = call.op == "rank" or (call.op == "row_number" and len(first) == len(frame))
    if len(places) <= len(sorts):
        if not is_rank:
            raise Declined("it has a window in the order of an uncertain number, and ties or totals in it")
        return _ranks(builder, frame.rows.present, partition, sorts)
    begin = np.searchsorted(partition[order], partition[order][first])
    lengths = (first if is_rank else np.append(first[1:], len(frame))[: len(first)]) - begin
    if lengths.sum() > _MOST_TERMS:
        raise Declined("its windows hold too many rows")
    pairs = Ragged.counting(lengths, begin)
    taken = replace(frame, rows=frame.rows.take(order[pairs.data]))
    members = Members(pairs.owners, taken.rows.present, builder.any_of(pairs.owners, taken.rows.present, len(first)))
    if is_rank:
        found: Numbers | Choices = added(builder, counted(builder, members), ones(len(first)))
    else:
        aggregate_inputs(call)  # declines the other functions
        found = aggregated_over(compilation, taken, members, call)
        if found.defined is members.has_any:  # no member is NULL or filtered out, and a row is in its own frame
            found = replace(found, defined=always(len(found)))
    return found.take(peers[np.argsort(order)])


def _ranks(builder: Builder, present: Ints, partition: Ints, keys: list[Array | Numbers]) -> Numbers:
    sizes = np.bincount(partition)[partition].astype(float)
    gate = ordered(builder, Operation.RANK, partition, present, keys)
    return replace(ones(len(gate)), gate=gate, low=np.zeros(len(gate)), high=sizes, nonzero=present)
