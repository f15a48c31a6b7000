"""Recognises a self-join on a key, whose pairs need never be listed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from pdbsqlite._analysis.render import render, signature
from pdbsqlite._analysis.split import Needs, Split, equated
from pdbsqlite._analysis.syntax import Expr, Source

_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<=", "<>": "<>", "!=": "<>"}
_COMPARISONS = {*_MIRRORED, "=", "==", "IS", "IS NOT", "IS DISTINCT FROM", "IS NOT DISTINCT FROM"}


@dataclass
class SelfJoin:
    """All pairs of rows with equal keys, `first` coming before `second` by `order` as far as `comparison` says."""

    first: Source
    second: Source
    filters: dict[Source, list[Expr]]
    keys: list[Expr]  # these and `order` are over one source; the other has their twins
    order: Expr | None = None
    null_keys: tuple[Expr, ...] = ()  # those compared by IS
    comparison: str | None = None  # <, <= or <>


def self_join(split: Split, needs: Needs) -> SelfJoin | None:
    if len(split.kept) != 2 or split.anchors != split.kept:
        return None
    a, b = split.kept
    if a.relation is not b.relation or "left" in (a.join, b.join) or any(len(e.sources()) > 1 for e in needs.inputs):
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
        if len(left.sources()) != 1 or len(right.sources()) != 1 or unaliased(left) != unaliased(right):
            return None
        own = left if a in left.sources() else right
        if equated(condition) or bare.op == "IS":
            join.keys.append(own)
            join.null_keys += (own,) * (bare.op == "IS")
        elif bare.op in _MIRRORED and join.order is None:
            join.order, join.comparison = own, bare.op if own is left else _MIRRORED[bare.op]
        else:
            return None
    if join.comparison in (">", ">="):
        join.first, join.second, join.comparison = b, a, _MIRRORED[join.comparison]
    elif join.comparison == "!=":
        join.comparison = "<>"
    return join


@dataclass
class Twin:
    """An uncertain column that both sides read."""

    first: Expr
    second: Expr
    is_key: bool  # the two are equal in every match, and more than that is made of their value


def twins_of(split: Split, needs: Needs, join: SelfJoin, outputs: Sequence[Expr]) -> list[Twin] | None:
    """None unless each field is only compared with its twin, or must equal it."""
    read = [*split.rest, *outputs, *(expr for source in split.deferred for expr in source.joined_by)]
    used = Counter(signature(column) for expr in read for column in expr.free_columns())
    for node in (node for expr in read for node in expr.walk() if _compares_twins(node, join)):
        used.subtract(signature(side) for side in node.children)
    keys = {side.column for own in split.rest if _compares_twins(own.bare, join) for side in equated(own) or ()}
    firsts, seconds = (
        {own.column: own for own in needs.fields if own.source is side} for side in (join.first, join.second)
    )
    if firsts.keys() != seconds.keys():
        return None
    twins = [
        Twin(own, seconds[key], used[signature(own)] + used[signature(seconds[key])] > 0) for key, own in firsts.items()
    ]
    return twins if all(twin.first.column in keys for twin in twins if twin.is_key) else None


def _compares_twins(node: Expr, join: SelfJoin) -> bool:
    sides = [side.bare for side in node.children]
    if node.kind != "binary" or node.op not in _COMPARISONS or len(sides) != 2:
        return False
    return sides[0].column == sides[1].column and {side.source for side in sides} == {join.first, join.second}


def unaliased(expr: Expr) -> str:
    return render(expr.bare, lambda node: node.column and f"[{node.column.name}]")
