"""Recognises a self-join on a key, whose pairs need never be listed."""

from dataclasses import dataclass

from pdbsqlite._analysis.render import render
from pdbsqlite._analysis.split import Needs, Split, equated
from pdbsqlite._analysis.syntax import Expr, Source

_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<=", "<>": "<>", "!=": "<>"}


@dataclass
class SelfJoin:
    """All pairs of rows with equal keys, `first` coming before `second` by `order` as far as `comparison` says."""

    first: Source
    second: Source
    filters: dict[Source, list[Expr]]
    keys: list[Expr]  # these and `order` are over one source; the other has their twins
    order: Expr | None = None
    comparison: str | None = None  # <, <= or <>


def self_join(split: Split, needs: Needs) -> SelfJoin | None:
    if len(split.kept) != 2 or split.anchors != split.kept or len(needs.fields) != 2:
        return None
    a, b = split.kept
    one, other = needs.fields
    if a.relation is not b.relation or "left" in (a.join, b.join) or split.uncertainty.has_uncertain_rows(a):
        return None
    if one.source is other.source or one.column != other.column or any(len(e.sources()) > 1 for e in needs.inputs):
        return None
    join = SelfJoin(a, b, {a: [], b: []}, [])
    for condition in split.certain:
        bare, sources = condition.bare, condition.sources()
        if len(sources) < 2:
            join.filters[b if b in sources else a].append(condition)
            continue
        if bare.kind != "binary" or len(bare.children) != 2:
            return None
        left, right = bare.children
        if len(left.sources()) != 1 or len(right.sources()) != 1 or _unaliased(left) != _unaliased(right):
            return None
        own = left if a in left.sources() else right
        if equated(condition):
            join.keys.append(own)
        elif bare.op in _MIRRORED and join.order is None:
            join.order, join.comparison = own, bare.op if own is left else _MIRRORED[bare.op]
        else:
            return None
    if join.comparison in (">", ">="):
        join.first, join.second, join.comparison = b, a, _MIRRORED[join.comparison]
    elif join.comparison == "!=":
        join.comparison = "<>"
    return join


def _unaliased(expr: Expr) -> str:
    return render(expr.bare, lambda node: node.column and f"[{node.column.name}]")
