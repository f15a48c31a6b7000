"""Certain conditions that a table's row must meet to have any effect on a SELECT."""

from collections.abc import Iterator

from pdbsqlite._analysis.connectivity import tied_to
from pdbsqlite._analysis.render import all_of, render, render_table
from pdbsqlite._analysis.split import Split, equated
from pdbsqlite._analysis.syntax import Core, Expr, Select, Source
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._analysis.uncertainty import Uncertainty


def uncertain_uses(select: Select, uncertainty: Uncertainty) -> Iterator[tuple[Core, Source]]:
    """Each use of an uncertain table, at any depth."""
    for inner in select.walk():
        for core in inner.cores:
            yield from (
                (core, source) for source in core.sources if source.select is None and uncertainty.in_source(source)
            )


def conditions_on(source: Source, core: Core) -> list[Expr]:
    """Conditions without which a row of the source joins nothing. WHERE says no such thing of a LEFT JOIN's rows."""
    if core.has_full_join and source in core.sources[:2]:
        return []
    return source.on if source.join == "left" else core.where


def visibility(source: Source, core: Core, uncertainty: Uncertainty) -> str | None:
    """The source's own certain conditions, and those of tables joined to it by equality. None if there are none."""
    found = [all_of(own)] if (own := _own(source, core, uncertainty)) else []
    for condition in conditions_on(source, core):
        sides = equated(condition)
        if sides is None or uncertainty.in_expr(condition):
            continue
        for here, there in (sides, sides[::-1]):
            other = there.source
            if here.source is not source or other is None or other is source or other not in core.sources:
                continue
            if other.relation is None or other.arguments or other.join == "left" or core.has_full_join:
                continue
            theirs = _own(other, core, uncertainty)
            if (theirs or uncertainty.table(other) is None) and type_of(here) == type_of(there):
                table = f"{render_table(other)} AS {other.alias}"
                found.append(f"{render(here)} IN (SELECT {render(there)} FROM {table} WHERE {all_of(theirs)})")
    return " AND ".join(found) or None


def filtered_joins(core: Core, uncertainty: Uncertainty) -> Iterator[tuple[list[Source], list[Expr]]]:
    """Sets of tables that certain equalities join and some condition filters, with their conditions. No self-joins."""
    tables = [own for own in core.sources if own.relation and own.relation.kind == "table" and own.join != "left"]
    certain = [own for own in core.where if not uncertainty.in_expr(own) and not _recurs(own)]
    certain = [own for own in certain if own.sources() <= set(tables)]
    ties = [own.sources() for own in certain if equated(own)]
    while tables and not core.has_full_join:
        tied = tied_to(tables[:1], ties)
        joined, tables = [own for own in tables if own in tied], [own for own in tables if own not in tied]
        conditions = [own for own in certain if own.sources() <= tied]
        is_filtered = any(len(own.sources()) == 1 or not equated(own) for own in conditions)
        uncertain = [own.relation for own in joined if uncertainty.in_source(own)]
        if is_filtered and len(joined) > 1 and 0 < len(uncertain) == len(set(uncertain)):
            yield joined, conditions


def _own(source: Source, core: Core, uncertainty: Uncertainty) -> list[Expr]:
    return [
        condition
        for condition in conditions_on(source, core)
        if condition.sources() == {source} and not uncertainty.in_expr(condition) and not _recurs(condition)
    ]


def _recurs(condition: Expr) -> bool:
    selects = (select for node in condition.walk() for select in node.selects)
    return any(source.recursion for select in selects for source in select.all_sources())


def shared_columns(split: Split) -> set[str]:
    """Columns that have one value over all the variables of a match, which must be of one table."""
    first = split.anchors[0]
    if any(source.relation is not first.relation for source in split.anchors):
        return set()
    conditions = [*split.certain, *(condition for source in split.anchors for condition in source.on)]
    ties: dict[str, list[set[Source | None]]] = {}
    for left, right in filter(None, map(equated, conditions)):
        if (
            left.column is not None
            and left.column == right.column
            and {left.source, right.source} <= set(split.anchors)
        ):
            ties.setdefault(left.column.name, []).append({left.source, right.source})
    if sum(source.join == "left" for source in split.anchors) and len(split.anchors) > 2:
        return set()  # a LEFT JOIN's ON does not hold where it finds no row
    return {name for name, pairs in ties.items() if len(tied_to([first], pairs)) == len(split.anchors)}
