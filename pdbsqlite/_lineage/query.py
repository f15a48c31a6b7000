"""Compiles a query into its lineage: a circuit that says, for any world, which rows the answer has."""

from collections.abc import Sequence
from dataclasses import dataclass

from pdbsqlite._analysis.summary import only_core
from pdbsqlite._analysis.syntax import Select
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._lineage.cells import Numbering, ground_cells, number_keys
from pdbsqlite._lineage.gates import Decider, ground_gates
from pdbsqlite._lineage.terms import Context
from pdbsqlite._sql.values import Coded, Collation


@dataclass(eq=False)
class Compiled:
    """A query as a circuit. It does not depend on a call's options, so it is kept between calls."""

    circuit: Circuit
    fixed_rows: list[Coded] | None
    decide: Decider | None = None


def is_plain_join(select: Select, uncertainty: Uncertainty) -> bool:
    """Whether its circuit, if it has one, needs no gates."""
    core = select.cores[0]
    return not core.is_aggregate and not any(uncertainty.in_subquery(expr) for expr in (*core.where, *core.outputs))


def compile_query(
    context: Context, numbering: Numbering, select: Select, uncertainty: Uncertainty, collations: Sequence[Collation]
) -> Compiled:
    core = only_core(select)
    if is_plain_join(select, uncertainty):
        cells = ground_cells(context, numbering, uncertainty, core, core.outputs, collations)
        return Compiled(cells.circuit, cells.keys)
    gates = ground_gates(context, numbering, uncertainty, core, core.outputs, count_rows=False)
    if gates.own_rows is None:
        return Compiled(gates.circuit, None, gates.decide)
    row, rows = number_keys(gates.own_rows, collations, len(gates.circuit.gate_row))
    gates.circuit.gate_row[:] = row
    return Compiled(gates.circuit, rows, gates.decide)
