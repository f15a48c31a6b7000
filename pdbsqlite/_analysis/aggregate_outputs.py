"""Finds the result columns of a SELECT that are aggregates whose values differ from world to world."""

from pdbsqlite._analysis.syntax import Core, Expr, Select
from pdbsqlite._analysis.uncertainty import Uncertainty


def aggregate_outputs(select: Select, uncertainty: Uncertainty) -> set[int]:
    """Their places. One that an outer GROUP BY names is a key by the user's choice, and is left out."""
    return {
        place
        for core in select.cores
        for place, output in enumerate(core.outputs)
        if any(_is_uncertain_total(node, core, uncertainty) for node in output.walk())
    }


def _is_uncertain_total(node: Expr, core: Core, uncertainty: Uncertainty) -> bool:
    if node.kind == "aggregate":
        has_uncertain_rows = any(
            uncertainty.has_uncertain_rows(source) or (source.select is not None and uncertainty.in_source(source))
            for source in core.sources
        )
        joined = [condition for source in core.sources for condition in source.on]
        return has_uncertain_rows or any(map(uncertainty.in_expr, [node, *core.where, *core.group, *joined]))
    if core.is_aggregate:
        return False
    if node.kind == "subquery":
        return bool(aggregate_outputs(node.selects[0], uncertainty))
    source = node.source
    if source is None or source.select is None or source.recursion or node.column not in source.columns:
        return False
    return source.columns.index(node.column) in aggregate_outputs(source.select, uncertainty)
