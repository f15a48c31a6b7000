"""Reads a SELECT as groups of rows, totals kept for each group, and expressions that finish a group into an answer."""

from dataclasses import dataclass, field, replace

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.syntax import Core, Expr, Select
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._errors import Declined


@dataclass
class Summary:
    """A SELECT that has subqueries but no aggregates is grouped by every column that it needs."""

    core: Core  # its sources, and the conditions that choose rows before grouping
    filters: list[Expr]  # on a group
    outputs: list[Expr]
    keys: list[Expr] = field(default_factory=list)
    aggregates: list[Expr] = field(default_factory=list)
    subqueries: list[Expr] = field(default_factory=list)  # uncertain ones
    key_place: dict[Expr, int] = field(default_factory=dict)  # each node that stands for a key -> its index

    @property
    def is_global(self) -> bool:
        """Whether there is one group even when there are no rows."""
        return self.core.is_aggregate and not self.core.group

    def keys_in(self, expressions: list[Expr]) -> list[int]:
        """The keys that finishing these expressions takes, apart from those that only feed totals."""
        return sorted({self.key_place[node] for expr in expressions for node in self._key_nodes(expr)})

    def _key_nodes(self, expr: Expr) -> list[Expr]:
        if expr in self.key_place:
            return [expr]
        if expr.kind == "aggregate":
            return []
        if expr in self.subqueries:
            return [] if expr.kind == "exists" else self._key_nodes(expr.selects[0].cores[0].outputs[0])
        inner = [column for select in expr.selects for column in select.free_columns()]
        return [node for part in (*expr.children, *inner) for node in self._key_nodes(part)]


def summarise(core: Core, outputs: list[Expr], uncertainty: Uncertainty) -> Summary:
    if any(node.kind == "window" for expr in outputs for node in expr.walk()):
        raise Declined("it has a window function")
    if core.is_aggregate:
        summary = Summary(core, core.having, outputs, list(core.group))
    else:
        late = [condition for condition in core.where if uncertainty.in_subquery(condition)]
        summary = Summary(replace(core, where=[c for c in core.where if c not in late]), late, outputs)
    reader = _Reader(summary, uncertainty)
    for expr in summary.filters:
        reader.read(expr)
    for expr in outputs:
        reader.read(expr.bare, is_output=True)
    return summary


class _Reader:
    def __init__(self, summary: Summary, uncertainty: Uncertainty) -> None:
        self._summary = summary
        self._uncertainty = uncertainty
        self._places = {signature(key): place for place, key in enumerate(summary.keys)}
        self._grouped = len(summary.keys)

    def read(self, expr: Expr, is_output: bool = False) -> None:
        summary = self._summary
        place = self._places.get(signature(expr)) if expr.kind not in ("filter", "order") else None
        if place is not None:
            if place < self._grouped and not is_output and type_of(expr).collation not in (None, "binary"):
                raise Declined("it computes with a group's key, of which a collation allows several spellings")
            summary.key_place[expr] = place
        elif expr.kind == "column":
            self._add_key(expr)
        elif expr.kind == "aggregate":
            if expr not in summary.aggregates:
                summary.aggregates.append(expr)
        else:
            if any(map(self._uncertainty.in_select, expr.selects)) and expr not in summary.subqueries:
                summary.subqueries.append(expr)
            for part in (*expr.children, *(column for select in expr.selects for column in select.free_columns())):
                self.read(part)

    def _add_key(self, column: Expr) -> None:
        summary, source = self._summary, column.source
        if summary.core.is_aggregate:
            keys = [key.bare for key in summary.core.group]
            grouped = {key.column.name for key in keys if key.source is source and key.column is not None}
            identity = source.relation.row_key if source is not None and source.relation is not None else ()
            if not identity or not grouped.issuperset(identity):
                raise Declined("it uses a column that is neither grouped nor aggregated")
        summary.key_place[column] = self._places[signature(column)] = len(summary.keys)
        summary.keys.append(column)


def only_core(select: Select, limit_matters: bool = True) -> Core:
    if len(select.cores) > 1:
        raise Declined(f"it has {select.operators[0]}")
    if select.limit is not None and limit_matters:
        raise Declined("it has a LIMIT")
    return select.cores[0]


def limit_keeps_a_row(select: Select) -> bool:
    """Whether the LIMIT, if any, leaves a row whenever there is one."""
    terms = select.limit.children if select.limit else []
    return not terms or (len(terms) == 1 and signature(terms[0]).isdigit() and int(signature(terms[0])) > 0)
