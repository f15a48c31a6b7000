"""Grounds a SELECT with aggregates or aggregate subqueries as a circuit with one gate for each group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.summary import Summary, limit_keeps_a_row, only_core, summarise
from pdbsqlite._analysis.syntax import Core, Expr, Source
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._errors import Declined
from pdbsqlite._graph.circuit import Circuit, side_by_side
from pdbsqlite._graph.ragged import Ints, indices, ints, number
from pdbsqlite._lineage.cells import Cells, Numbering, ground_cells
from pdbsqlite._lineage.finisher import Finisher
from pdbsqlite._lineage.terms import Context
from pdbsqlite._lineage.totals import Total
from pdbsqlite._sql.schema import Column
from pdbsqlite._sql.value_tables import as_table
from pdbsqlite._sql.values import Coded, Collation, Row, Type


@dataclass
class Decider:
    """Gives a gate's row from its class and counters, of which the first counts the group's rows."""

    finisher: Finisher
    class_keys: list[Coded]
    totals: list[Total]
    is_global: bool
    shows_keys: bool  # whether the outputs include every key, so that no two gates give one row

    def __call__(self, gate_class: int, counters: Sequence[int]) -> Row | None:
        if not counters[0] and not self.is_global:
            return None
        values, at = [], 1
        for total in self.totals:
            values.append(total.value(counters[at : at + len(total.counters)]))
            at += len(total.counters)
        return self.finisher([column.values[column.codes[gate_class]] for column in self.class_keys], values)


@dataclass
class Gates:
    circuit: Circuit
    decide: Decider
    own_rows: list[Coded] | None  # each gate's outputs, if they are its keys; `decide` then only says whether it passes


def ground_gates(
    context: Context, numbering: Numbering, uncertainty: Uncertainty, core: Core, outputs: list[Expr], count_rows: bool
) -> Gates:
    """With `count_rows`, the first counter is exact, and outputs always come from `decide`."""
    summary = summarise(core, outputs, uncertainty)
    db = context.reader.db
    collations = [
        Collation(type_of(key).collation, db) if k < len(core.group) else None for k, key in enumerate(summary.keys)
    ]
    groups = ground_cells(context, numbering, uncertainty, summary.core, summary.keys, collations, summary.aggregates)
    count = groups.circuit.cells
    parts, totals, nodes = [groups.circuit], list(groups.totals), list(summary.aggregates)
    counters = [0 if count_rows and not core.is_aggregate else ~0, *_counters(groups.totals)]
    cells = [indices(count)] * len(counters)
    for subquery in summary.subqueries:
        inner, own, cell = _ground_subquery(context, numbering, uncertainty, summary, groups, subquery)
        own_counters = [~0] if subquery.kind == "exists" else _counters(inner.totals)
        cells += [cell + sum(part.cells for part in parts)] * len(own_counters)
        parts.append(inner.circuit)
        counters += own_counters
        totals += inner.totals or [Total("count")]
        nodes += own

    are_keys = not count_rows and all(output.bare in summary.key_place for output in outputs)
    reader = context.reader
    finished = [] if are_keys else outputs
    finisher = Finisher(
        reader.schema, summary, nodes, summary.filters, finished, context.bindings, reader.control.check
    )
    keys = [groups.keys[k] for k in finisher.keys]
    classes, first = number([column.codes for column in keys], count)
    circuit = side_by_side(parts).with_gates(np.stack(cells, 1), counters, classes, indices(count))
    shows_keys = len({summary.key_place.get(output.bare) for output in outputs} - {None}) == len(summary.keys)
    decide = Decider(
        finisher=finisher,
        class_keys=[column.take(first) for column in keys],
        totals=totals,
        is_global=summary.is_global,
        shows_keys=shows_keys,
    )
    return Gates(
        circuit, decide, [groups.keys[summary.key_place[output.bare]] for output in outputs] if are_keys else None
    )


def _counters(totals: list[Total]) -> list[int]:
    counters: list[int] = []
    for total in totals:
        first = 1 + len(counters)
        counters += [counter + first if counter >= 0 else counter - first for counter in total.counters]
    return counters


def _ground_subquery(
    context: Context, numbering: Numbering, uncertainty: Uncertainty, summary: Summary, groups: Cells, subquery: Expr
) -> tuple[Cells, list[Expr], Ints]:
    """Its cells, the expressions that their totals stand for, and the cell that each group reads."""
    select = subquery.selects[0]
    core = only_core(select, not limit_keeps_a_row(select))
    if subquery.kind == "exists" and not core.is_aggregate:
        aggregates, nodes = [], [subquery]
    elif (
        subquery.kind == "subquery" and core.is_aggregate and not (core.group or core.having) and len(core.outputs) == 1
    ):
        aggregates = nodes = list(dict.fromkeys(node for node in core.outputs[0].walk() if node.kind == "aggregate"))
        if _reads_rows(core.outputs[0], core) or uncertainty.in_subquery(core.outputs[0]) or core.has_window:
            raise Declined("a subquery returns more than an expression of aggregates")
    else:
        raise Declined("it has a subquery over uncertain data that is neither EXISTS nor one aggregate")

    correlated = {signature(column): column for column in select.free_columns()}
    columns = [groups.keys[summary.key_place[column]] for column in correlated.values()]
    binding, first = number([column.codes for column in columns], groups.circuit.cells)
    types = [type_of(column) for column in correlated.values()]
    names = {name: kind.read(f"pdb_outer.c{k + 1}") for k, (name, kind) in enumerate(zip(correlated, types))}
    outer_sources = {column.source for column in correlated.values()}
    number_type = Type("INTEGER", "binary")
    key = Expr("column", source=Source(alias="pdb_outer"), column=Column("c0", number_type))
    data: list[Sequence[Any]] = [range(len(first)), *(column.take(first).tolist() for column in columns)]
    with as_table(context.reader.db, [number_type, *types], data) as table:
        cells = ground_cells(
            context,
            numbering,
            uncertainty.within(select),
            core,
            [key],
            [None],
            aggregates,
            f"{table} AS pdb_outer",
            lambda expr: names[signature(expr)] if expr.kind == "column" and expr.source in outer_sources else None,
        )
    # Groups for which the subquery can have no row share one cell that stays empty.
    cell_of = np.full(len(first), cells.circuit.cells, np.int32)
    cell_of[ints(cells.keys[0].tolist())] = indices(cells.circuit.cells)
    cells.circuit = replace(cells.circuit, initial=np.pad(cells.circuit.initial, ((0, 1), (0, 0))))
    return cells, nodes, cell_of[binding]


def _reads_rows(expr: Expr, core: Core) -> bool:
    if expr.kind == "aggregate":
        return False
    own = [column for select in expr.selects for column in select.free_columns()]
    return expr.source in core.sources or any(_reads_rows(part, core) for part in (*expr.children, *own))
