"""Turns "this SELECT returns a row" into constraints that are as small as can be, so that rare evidence is local."""

from dataclasses import replace

from pdbsqlite._analysis.connectivity import tied_to
from pdbsqlite._analysis.summary import limit_keeps_a_row
from pdbsqlite._analysis.syntax import Core, Expr, Select, Source, literal, phrase

FAILS = "is not true"


def evidence_constraints(select: Select) -> list[Select]:
    """SELECTs that return no row exactly when this one returns some."""
    if len(select.cores) > 1 or not limit_keeps_a_row(select) or select.cores[0].rows is not None:
        return [_unless(_exists(select))]
    core = select.cores[0]
    if core.is_aggregate and not core.group:
        count = Expr("aggregate", "count", ["count ( * )"])
        return [Select([replace(core, outputs=[count], having=[_fails(condition)])]) for condition in core.having]
    if core.is_aggregate:
        return [_unless(_exists(select))]
    constraints = [found for condition in core.where if not condition.sources() for found in _holds(condition)]
    for sources in _unrelated(core):
        where = [condition for condition in core.where if not condition.sources().isdisjoint(sources)]
        constraints.append(_unless(_exists(Select([Core([literal("1")], sources=sources, where=where)]))))
    return constraints


def required_core(constraint: Core) -> Core | None:
    """The join that must have a row, if that is all that one of these constraints says."""
    if constraint.sources or len(constraint.where) != 1 or len(constraint.where[0].children) != 1:
        return None
    exists = constraint.where[0].children[0].bare
    is_one_join = exists.kind == "exists" and len(exists.selects[0].cores) == 1 and not exists.selects[0].limit
    return exists.selects[0].cores[0] if is_one_join and constraint.where[0].op == FAILS else None


def _holds(condition: Expr) -> list[Select]:
    bare = condition.bare
    if bare.kind == "exists":
        return evidence_constraints(bare.selects[0])
    if (bare.kind, bare.op) == ("unary", "NOT") and bare.children[0].bare.kind == "exists":
        return bare.children[0].bare.selects
    return [_unless(condition)]


def _unrelated(core: Core) -> list[list[Source]]:
    """A product has a row when each of its parts does."""
    ties = [condition.sources() for condition in core.where]
    for source in core.sources:
        ties.append({source}.union(*(expr.sources() for expr in source.joined_by)))
    parts = dict.fromkeys(frozenset(tied_to([source], ties)) for source in core.sources)
    return [[source for source in core.sources if source in part] for part in parts]


def _exists(select: Select) -> Expr:
    return Expr("exists", parts=["EXISTS (", select, ")"])


def _fails(condition: Expr) -> Expr:
    return replace(phrase("CASE WHEN", condition, "THEN 0 ELSE 1 END"), op=FAILS)


def _unless(condition: Expr) -> Select:
    return Select([Core([literal("1")], where=[_fails(condition)])])
