"""What gates cannot compute is SQLite's to evaluate, once for each set of values that it could be given."""

from collections.abc import Callable

import numpy as np

from pdbsqlite._analysis.render import render
from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._analysis.typing_rules import explicit_collation, type_of
from pdbsqlite._errors import Declined
from pdbsqlite._graph.ragged import indices, number
from pdbsqlite._lineage.builder import always
from pdbsqlite._lineage.choices import Values, one_of
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._sql.value_tables import as_table
from pdbsqlite._sql.values import Type


def applied(compilation: Compilation, expr: Expr, values_of: Callable[[Expr], Values], count: int) -> Values:
    """The expression's outermost operator or function, for `count` rows."""
    context, builder = compilation.context, compilation.builder
    inputs = [own for own in expr.children if not _is_constant(own)]
    is_scalar = expr.kind not in ("column", "aggregate") and not expr.clause("window")
    if (
        not is_scalar
        or any(select.free_columns() or compilation.uncertainty.in_select(select) for select in expr.selects)
        or any(
            explicit_collation(own) or any(node.op.startswith(("json", "->")) for node in own.walk()) for own in inputs
        )
    ):
        raise Declined(f"it applies {expr.op or 'an expression'} to a value that is worked out from uncertain rows")
    rows = Candidates(always(count), indices(count), list(map(values_of, inputs))).listed(builder)
    case, first = number([own.codes for own in rows.certain], len(rows))
    types = list(map(type_of, inputs))
    names = {own: kind.read(f"pdb_case.c{k + 1}") for k, (own, kind) in enumerate(zip(inputs, types))}
    columns = [range(len(first)), *(own.take(first).tolist() for own in rows.certain)]
    with as_table(context.reader.db, [Type("INTEGER"), *types], columns) as table:
        sql = f"SELECT pdb_case.c0, {render(expr, names.get)} FROM {table} AS pdb_case"
        place, results = context.reader.read(sql, context.bindings, "iv", supplied=len(first))
    return one_of(builder, rows.binding, rows.present, results.take(np.argsort(place)[case]), count)


def _is_constant(expr: Expr) -> bool:
    """It stays as it is written, since `IS TRUE` is not `IS 1`."""
    return not any(node.kind in ("column", "aggregate", "window") or node.selects for node in expr.walk())
