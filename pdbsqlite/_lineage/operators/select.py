"""A whole SELECT, as its operators in the order in which SQL applies them."""

from pdbsqlite._analysis.syntax import Core, Expr, Select
from pdbsqlite._errors import Declined
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._lineage.operators.compilation import Bindings, Compilation
from pdbsqlite._lineage.operators.expressions import Evaluation
from pdbsqlite._lineage.operators.grouping import grouped
from pdbsqlite._lineage.operators.joins import derived_tables, joined
from pdbsqlite._lineage.operators.limit import limited, sort_keys
from pdbsqlite._lineage.operators.set_operations import compound, distinct, output_collations
from pdbsqlite._lineage.operators.windows import windowed


def select_rule(compilation: Compilation, select: Select, bindings: Bindings) -> Candidates:
    collations, (terms, extra) = output_collations(compilation, select), sort_keys(compilation, select, bindings)
    rows = _core(compilation, select.cores[0], extra, bindings)
    for operator, core in zip(select.operators, select.cores[1:]):
        rows = compound(compilation.builder, operator, rows, _core(compilation, core, [], bindings), collations)
    return rows if select.limit is None else limited(compilation, select, rows, collations, terms)


def _core(compilation: Compilation, core: Core, extra: list[Expr], bindings: Bindings) -> Candidates:
    if core.rows is not None:
        if len(core.rows) > 1:
            raise Declined("it combines uncertain rows with VALUES")
        core = Core(core.outputs)
    outputs = [*core.outputs, *extra]
    if core.is_aggregate:
        frame = grouped(compilation, core, outputs, bindings)
    else:
        frame = joined(compilation, core, derived_tables(compilation, core), outputs, bindings)
    frame = windowed(compilation, frame, outputs)
    rows = Candidates(frame.rows.present, frame.rows.binding, list(map(Evaluation(compilation, frame).values, outputs)))
    if core.distinct:
        return distinct(compilation.builder, rows, list(map(compilation.collation_of, outputs)))
    return rows
