"""GROUP BY and HAVING."""

from dataclasses import replace

import numpy as np

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.syntax import Core, Expr
from pdbsqlite._errors import Declined
from pdbsqlite._lineage.operators.aggregates import Members, aggregate_inputs, aggregated_over
from pdbsqlite._lineage.operators.candidates import Candidates, equal_rows, shared
from pdbsqlite._lineage.operators.compilation import Bindings, Compilation
from pdbsqlite._lineage.operators.expressions import Evaluation, filtered
from pdbsqlite._lineage.operators.frames import Frame, early_parts, is_late
from pdbsqlite._lineage.operators.joins import derived_tables, joined, late_columns


def grouped(compilation: Compilation, core: Core, outputs: list[Expr], bindings: Bindings) -> Frame:
    """A row for each group that passes HAVING. Without GROUP BY, each binding has one, whatever rows there are."""
    finished, builder, derived = [*outputs, *core.having], compilation.builder, derived_tables(compilation, core)
    aggregates = {signature(node): node for expr in finished for node in expr.walk() if node.kind == "aggregate"}
    taken = [own for node in aggregates.values() for own in aggregate_inputs(node)]
    late = late_columns(compilation, core.sources, derived)
    shown = early_parts(finished, compilation.uncertainty, late)
    frame = joined(compilation, core, derived, [*taken, *core.group, *(shown if core.group else ())], bindings)
    if compilation.drawn is not None:
        keys = [key for key in core.group if is_late(key, compilation.uncertainty, late)]
        frame, shown = _with_keys_listed(compilation, frame, keys), [*keys, *shown]
    rows = frame.rows
    if core.group:
        collations = list(map(compilation.collation_of, core.group))
        group, first = equal_rows(rows.binding, list(map(frame.certain, core.group)), collations)
        members = Members(group, rows.present, builder.any_of(group, rows.present, len(first)))
        groups = Candidates(
            members.has_any, rows.binding[first], [shared(frame.certain(own), group, first) for own in shown]
        )
    else:
        if any(not own.sources().isdisjoint(core.sources) for own in shown):
            raise Declined("it uses a column that is neither grouped nor aggregated")
        members = Members(rows.binding, rows.present, builder.any_of(rows.binding, rows.present, bindings.count))
        groups = joined(compilation, Core(), {}, shown, bindings).rows
        groups = groups.take(np.argsort(groups.binding))
    totals = [aggregated_over(compilation, frame, members, node) for node in aggregates.values()]
    groups = replace(groups, columns=[*groups.columns, *totals])
    return filtered(compilation, Frame(groups, [*map(signature, shown), *aggregates]), core.having)


def _with_keys_listed(compilation: Compilation, frame: Frame, keys: list[Expr]) -> Frame:
    """A row for each value of these keys, such as a rounded number."""
    columns = [*map(Evaluation(compilation, frame).values, keys), *frame.rows.columns]
    rows = replace(frame.rows, columns=columns).listed(compilation.builder, range(len(keys)))
    return Frame(rows, [*map(signature, keys), *frame.names])
