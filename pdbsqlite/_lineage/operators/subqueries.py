"""EXISTS, IN and scalar subqueries. Each is compiled once, for all the outer values that it is run with."""

from dataclasses import replace

import numpy as np

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.summary import limit_keeps_a_row
from pdbsqlite._analysis.syntax import Expr, Select, literal
from pdbsqlite._analysis.typing_rules import comparison_type, result_types
from pdbsqlite._errors import Declined
from pdbsqlite._graph.ragged import Ints, ints, number
from pdbsqlite._lineage.choices import Values, listing, one_of
from pdbsqlite._lineage.numbers import Numbers, Truth
from pdbsqlite._lineage.operators.candidates import Candidates, equal_rows, stacked
from pdbsqlite._lineage.operators.compilation import Bindings, Compilation
from pdbsqlite._lineage.operators.frames import Frame
from pdbsqlite._sql.values import Coded, as_stored


def _run(compilation: Compilation, frame: Frame, select: Select) -> tuple[Candidates, Ints, int]:
    """The subquery's rows, each of the frame's rows' binding, and the number of bindings."""
    columns = list({signature(column): column for column in select.free_columns()}.values())
    values = list(map(frame.certain, columns))
    binding, first = number([own.codes for own in values], len(frame))
    bindings = Bindings(columns, [own.take(first) for own in values], len(first) if columns else 1)
    return compilation.select(select, bindings), binding, bindings.count


def exists(compilation: Compilation, frame: Frame, select: Select) -> Truth:
    core = select.cores[0]
    if len(select.cores) == 1 and not core.is_aggregate and core.rows is None and limit_keeps_a_row(select):
        select = Select([replace(core, outputs=[literal("1")], distinct=False)])
    rows, binding, count = _run(compilation, frame, select)
    holds = compilation.builder.any_of(rows.binding, rows.present, count)[binding]
    return Truth(holds, holds ^ 1)


def scalar(compilation: Compilation, frame: Frame, select: Select) -> Values:
    """Its first row's value, or NULL."""
    core = select.cores[0]
    if len(select.cores) > 1 or core.group or not core.is_aggregate:
        if not limit_keeps_a_row(select):
            raise Declined("a scalar subquery over uncertain data has an OFFSET")
        select = replace(select, limit=Expr("other", parts=["LIMIT", literal("1")]))
    rows, binding, count = _run(compilation, frame, select)
    values, builder = rows.columns[0], compilation.builder
    if isinstance(values, Numbers) and np.array_equal(rows.binding, np.arange(count)):
        return replace(values, defined=builder.both(values.defined, rows.present)).take(binding)
    return one_of(builder, rows.binding, rows.present, values, count).take(binding)


def membership(compilation: Compilation, frame: Frame, sought: Expr, values: Values, select: Select) -> Truth:
    """x IN S holds if a row equals x. It fails if S is empty, or if none equals x and neither x nor any row is NULL."""
    result_types(select)
    builder, kind = compilation.builder, comparison_type(sought, select.cores[-1].outputs[0])
    rows, binding, count = _run(compilation, frame, select)
    rows = rows.listed(builder)
    asker, has_value, values = listing(builder, values)
    asked = Candidates(has_value, binding := binding[asker], [values])
    together = stacked(builder, [replace(rows, columns=rows.columns[:1]), asked])
    (both,) = together.certain
    converted = Coded.of(as_stored(both.values, kind.affinity)).take(both.codes)
    key, first = equal_rows(together.binding, [converted], [compilation.collation(kind.collation)])
    is_null, is_asked_null = np.split(both.is_null, [len(rows)])
    listed, wanted = np.split(key, [len(rows)])
    found = builder.any_of(listed[~is_null], rows.present[~is_null], len(first))[wanted]
    has_null, has_row = (
        builder.any_of(rows.binding[own], rows.present[own], count)[binding] for own in (is_null, slice(None))
    )
    outcomes = found, ints(np.where(is_asked_null, has_row, builder.either(found, has_null))) ^ 1
    return Truth(*(builder.any_of(asker, builder.both(has_value, own), len(frame)) for own in outcomes))
