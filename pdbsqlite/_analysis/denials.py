"""Restates a constraint on one table as the pairs of rows that it forbids, where it says that in other words.

`GROUP BY zip HAVING count(DISTINCT city) > 1` has a row exactly if some pair has `a.zip IS b.zip AND a.city <> b.city`.
"""

from dataclasses import dataclass

from pdbsqlite._analysis.render import render, signature
from pdbsqlite._analysis.substitution import Substitution
from pdbsqlite._analysis.summary import limit_keeps_a_row
from pdbsqlite._analysis.syntax import Core, Expr, Source, literal, parenthesised
from pdbsqlite._sql.schema import Column
from pdbsqlite._sql.values import Type

_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<="}
_UNEQUAL = ("<>", "!=")


@dataclass
class Denial:
    core: Core
    not_null: Expr | None = None  # it is the same constraint only if this column is never NULL


def as_denial(core: Core) -> Denial | None:
    if len(core.sources) != 1 or not _is_table(core.sources[0]):
        return None
    return _of_groups(core) if core.is_aggregate else _of_exists(core)


def _is_table(source: Source) -> bool:
    return source.relation is not None and source.relation.has_rowid and source.arguments is None and not source.on


def _of_exists(core: Core) -> Denial | None:
    for condition in (own for own in core.where if own.bare.kind == "exists"):
        select = condition.bare.selects[0]
        inner = select.cores[0]
        is_plain = len(select.cores) == len(inner.sources) == 1 and not inner.is_aggregate and limit_keeps_a_row(select)
        if is_plain and _is_table(inner.sources[0]) and inner.sources[0].relation is core.sources[0].relation:
            where = [own for own in core.where if own is not condition] + inner.where
            return Denial(Core([literal("1")], sources=[*core.sources, *inner.sources], where=where))
    return None


def _of_groups(core: Core) -> Denial | None:
    test = core.having[0].bare if len(core.having) == 1 else literal("")
    if test.kind != "binary" or len(test.children) != 2:
        return None
    left, right = (side.bare for side in test.children)
    found = _comparison(left, test.op, right) or _comparison(right, _MIRRORED.get(test.op, test.op), left)
    if found is None:
        return None
    (value, op, not_null), (source,), twin = found, core.sources, Substitution()
    other = twin.source(source)
    other.alias = f"{source.alias}_twin"
    assert source.relation is not None
    rowid = Expr("column", source=source, column=Column(str(source.relation.rowid), Type("INTEGER", "binary")))
    compared = [*((key, "IS") for key in core.group), (value, op), (rowid, "<")]
    where = [Expr("binary", op, [parenthesised(own), op, parenthesised(twin(own))]) for own, op in compared]
    where += [*core.where, *twin.each(core.where)]
    return Denial(Core([literal("1")], sources=[source, other], where=where), not_null)


def _comparison(left: Expr, op: str, right: Expr) -> tuple[Expr, str, Expr | None] | None:
    """The column, how two rows' values of it must not compare, and what may not be NULL."""
    if not _is_whole(left) or len(left.arguments) != 1 or (value := left.arguments[0].bare).kind != "column":
        return None
    reads_same = _is_whole(right) and list(map(signature, right.arguments)) == [signature(value)]
    if (left.op, right.op) == ("min", "max") and reads_same and op in ("<", *_UNEQUAL):
        return value, "<>", None
    if left.op != "count" or "DISTINCT" not in left.parts:
        return None
    if (op, render(right)) in ((">", "1"), (">=", "2")):
        return value, "<>", None
    if _is_whole(right) and right.op == "count" and "DISTINCT" not in right.parts and op in ("<", *_UNEQUAL):
        return (value, "=", None) if reads_same else None if right.arguments else (value, "=", value)
    return None


def _is_whole(expr: Expr) -> bool:
    """An aggregate of all its group's rows."""
    return expr.kind == "aggregate" and expr.children == expr.arguments
