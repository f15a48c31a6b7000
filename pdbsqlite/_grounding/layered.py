"""Grounds a factor of any depth, by its layered lineage."""

from collections.abc import Callable

import numpy as np

from pdbsqlite._analysis.syntax import Core, Expr, Select, Source
from pdbsqlite._analysis.typing_rules import result_types
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog.model import Factor
from pdbsqlite._errors import Declined, Impossible
from pdbsqlite._graph.circuit import Tallies
from pdbsqlite._graph.layers import CONSTANT, FALSE, TRUE, pruned
from pdbsqlite._graph.potentials import Potential
from pdbsqlite._graph.ragged import Reals, ints, number, where
from pdbsqlite._grounding.steps import tally_of
from pdbsqlite._grounding.tallies import as_potentials
from pdbsqlite._grounding.weights import log_weight, multiplicands
from pdbsqlite._lineage.builder import Builder, always
from pdbsqlite._lineage.cells import Numbering
from pdbsqlite._lineage.layered import check_size
from pdbsqlite._lineage.numbers import Numbers
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._lineage.operators.select import select_rule
from pdbsqlite._lineage.terms import Context
from pdbsqlite._sql.schema import Column
from pdbsqlite._variables.reader import BadWeight


def ground_layers(context: Context, factor: Factor, select: Select, uncertainty: Uncertainty) -> list[Potential]:
    size = context.variables.size
    builder = Builder(size)
    compilation = Compilation(
        context=context,
        numbering=Numbering(size, ints),
        uncertainty=uncertainty,
        builder=builder,
        rule=select_rule,
        is_for_factor=True,
    )
    rows = compilation.select(weighed_select(factor, select) if factor.kind == "feature" else select)
    if factor.kind == "factor" and isinstance(weights := rows.columns[0], Numbers):
        present = builder.both(rows.present, weights.defined)
        operand, coefficient, reach = weights.gate, weights.coefficient, weights.reach
    else:
        rows = rows.listed(builder) if factor.kind in ("factor", "feature") else rows
        coefficient = _listed_weights(rows) if factor.kind in ("factor", "feature") else np.full(len(rows), -np.inf)
        present, operand = rows.present, always(len(rows), CONSTANT)
        reach = np.where(np.isfinite(coefficient), abs(coefficient), 0)
    is_fixed = (present == TRUE) & (operand == CONSTANT)
    if (coefficient[is_fixed] == -np.inf).any():
        raise Impossible
    if not len(kept := where((present != FALSE) & (coefficient != 0) & ~is_fixed)):
        return []
    layers, present, operand = pruned(builder.settings, builder.layers, present[kept], operand[kept])
    check_size(layers)
    circuit, program = tally_of(str(factor), layers, size, present, operand, coefficient[kept], reach[kept])
    return as_potentials(context, Tallies(circuit, (program,)))


def weighed_select(
    feature: Factor, select: Select, outputs_of: Callable[[Factor, list[Expr]], list[Expr]] = multiplicands
) -> Select:
    columns = [Column(f"c{k}", kind) for k, kind in enumerate(result_types(select))]
    source = Source(select=select, alias="pdb_keyed", columns=columns)
    outputs = outputs_of(feature, [Expr("column", source=source, column=column) for column in columns])
    return Select([Core(outputs, sources=[source])])


def _listed_weights(rows: Candidates) -> Reals:
    same, first = number([column.codes for column in rows.certain], len(rows))
    try:
        found = [log_weight(row) for row in zip(*(column.take(first).tolist() for column in rows.certain))]
    except BadWeight as reason:  # but a candidate may be in no world
        raise Declined(str(reason)) from None
    return np.asarray(np.array(found, float)[same])
