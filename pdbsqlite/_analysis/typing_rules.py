"""The affinity and collation of an expression, by the rules of https://sqlite.org/datatype3.html."""

from pdbsqlite._analysis.syntax import Expr, Select
from pdbsqlite._errors import Declined
from pdbsqlite._sql.tokens import tokenize
from pdbsqlite._sql.values import Type, affinity_of


def type_of(expr: Expr) -> Type:
    return Type(_affinity(expr), _collation(expr))


def _affinity(expr: Expr) -> str | None:
    if expr.column is not None:
        return expr.column.type.affinity
    if expr.kind in ("paren", "collate"):
        return _affinity(expr.children[0])
    if expr.kind == "subquery":
        return _affinity(expr.selects[0].cores[-1].outputs[0])
    return (affinity_of(expr.op) if expr.op else "NUMERIC") if expr.kind == "cast" else None


def _collation(expr: Expr) -> str | None:
    if expr.column is not None:
        return expr.column.type.collation
    if expr.kind in ("paren", "cast") or (expr.kind, expr.op) == ("unary", "+"):
        return _collation(expr.children[0])
    return explicit_collation(expr)


def explicit_collation(expr: Expr) -> str | None:
    """A COLLATE anywhere in an expression, outside subqueries, holds for all of it."""
    if expr.kind == "collate":
        return expr.op
    return next(filter(None, map(explicit_collation, expr.arguments)), None)


def comparison_type(left: Expr, right: Expr) -> Type:
    """The affinity that is applied to both sides of a comparison, and its collation."""
    affinities = {_affinity(left), _affinity(right)}
    is_numeric = not affinities.isdisjoint(("INTEGER", "REAL", "NUMERIC"))
    collation = explicit_collation(left) or explicit_collation(right) or _collation(left) or _collation(right)
    return Type("NUMERIC" if is_numeric else "TEXT" if affinities == {"TEXT", None} else None, collation)


def result_types(select: Select) -> list[Type]:
    """The types of a subquery's columns."""
    arms = [row for core in select.cores for row in core.rows or [core.outputs]]
    types = [[Type(_affinity(expr), _collation(expr) or "binary") for expr in arm] for arm in arms]
    if any(arm != types[0] for arm in types):
        # SQLite leaves it open which arm's type such a column has.
        raise Declined("the arms of a compound subquery differ in affinity or collation")
    return types[0]


def recursive_types(select: Select) -> list[Type]:
    """First rows without an affinity take the step's, or BLOB if they could be of the other class of value."""
    first, *steps = select.cores
    arms = {tuple(map(_affinity, core.outputs)) for core in steps}
    affinities = arms.pop()
    if arms or any(type_of(expr) != Type() for expr in first.outputs):
        raise Declined("it has a recursive table")
    types = []
    for place, affinity in enumerate(affinities):
        if affinity not in (None, "BLOB"):
            seeds = [row[place].bare for row in first.rows or [first.outputs]]
            classes = {_class_of(seed) for seed in seeds}
            if None in classes or len(classes) > 1 or len(steps) > 1:
                raise Declined("it has a recursive table")
            affinity = affinity if classes == {"string" if affinity == "TEXT" else "number"} else "BLOB"
        types.append(Type(affinity, "binary"))
    return types


def _class_of(expr: Expr) -> str | None:
    if expr.kind != "literal":
        return None
    kind = tokenize(str(expr.parts[0]))[0].kind
    return kind if kind in ("number", "string", "parameter") else None
