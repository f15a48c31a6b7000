"""ORDER BY with LIMIT. Without a LIMIT, order changes no answer."""

import numpy as np

from pdbsqlite._analysis.render import render
from pdbsqlite._analysis.resolve import ordinal
from pdbsqlite._analysis.syntax import Expr, Select
from pdbsqlite._analysis.typing_rules import explicit_collation
from pdbsqlite._errors import Declined
from pdbsqlite._graph.ragged import Array, number
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._lineage.operators.compilation import Bindings, Compilation
from pdbsqlite._lineage.operators.ordering import sort_key, sorted_by
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Column
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.values import NO_LIMIT, Coded, Collation, Type


def _output_place(term: Expr) -> int | None:
    expr = term.children[0]
    while expr.kind == "collate":
        expr = expr.children[0]
    place = ordinal(expr)
    return None if place is None else place - 1


def sort_keys(compilation: Compilation, select: Select, bindings: Bindings) -> list[Expr]:
    """What `limited` needs after the outputs: the terms that are not among them, and the scan's order if known."""
    if select.limit is None:
        return []
    keys = [term.children[0] for term in select.order if _output_place(term) is None]
    if keys and select.cores[0].distinct:
        raise Declined("it orders DISTINCT rows by something other than their columns")
    return keys + _scan_order(compilation, select, bindings)


def _scan_order(compilation: Compilation, select: Select, bindings: Bindings) -> list[Expr]:
    """One table without indexes is scanned by rowid, and SQLite's sort keeps the earlier of two rows that tie."""
    core = select.cores[0]
    if len(select.cores) > 1 or len(core.sources) != 1 or bindings.columns:
        return []
    if (
        core.is_aggregate
        or core.distinct
        or any(node.kind == "window" for expr in select.expressions() for node in expr.walk())
    ):
        return []
    relation = core.sources[0].relation
    if relation is None or relation.kind != "table" or not relation.rowid:
        return []
    indexes = f"PRAGMA {quote_name(relation.schema)}.index_list({quote_name(relation.name)})"
    if run(compilation.context.reader.db, indexes).fetchall():
        return []
    return [Expr("column", source=core.sources[0], column=Column(relation.rowid, Type("INTEGER", None)))]


def limited(
    compilation: Compilation, select: Select, rows: Candidates, collations: list[Collation], extra: list[Expr]
) -> Candidates:
    """The rows have the outputs, which have `collations`, and then the `extra` columns of `sort_keys`."""
    width, builder = len(collations), compilation.builder
    skipped, end = _range(compilation, select)
    more = iter(range(width, width + len(extra)))
    places = [next(more) if (place := _output_place(term)) is None else place for term in select.order]
    rows, collations = rows.listed(builder, places), [*collations, *map(compilation.collation_of, extra)]
    keys = []
    for term, place in zip(select.order, places):
        named = explicit_collation(term.children[0])
        keys.append(
            sort_key(rows.certain_at(place), compilation.collation(named) if named else collations[place], term)
        )
    if (scanned := next(more, None)) is not None:
        keys.append(rows.certain_at(scanned).places(Collation(None)))
    else:
        _refuse_ties(rows, keys, width)
    present = builder.first(rows.binding, rows.present, sorted_by(keys, len(rows)), skipped, end)
    return Candidates(present, rows.binding, rows.columns[:width]).where(present)


def _range(compilation: Compilation, select: Select) -> tuple[int, int]:
    """How many rows are skipped, and how many are read in all."""
    assert select.limit is not None
    context, terms = compilation.context, select.limit.children
    if compilation.uncertainty.in_subquery(select.limit):
        raise Declined("its LIMIT is uncertain")
    read = context.reader.read(f"SELECT {', '.join(map(render, terms))}", context.bindings, "v" * len(terms))
    values = [column.tolist()[0] for column in read]
    if not all(isinstance(value, int) for value in values):
        raise Declined("its LIMIT is not an integer")
    count, skipped = values[::-1] if "," in select.limit.parts else [*values, 0][:2]
    skipped = max(skipped, 0)
    return skipped, NO_LIMIT if count < 0 else skipped + count


def _refuse_ties(rows: Candidates, keys: list[Array], width: int) -> None:
    """Which of two rows that tie is kept is up to SQLite's plan, so only running the query can tell."""
    tie, first = number([rows.binding, *keys], len(rows))
    outputs = rows.columns[:width]
    if len(first) < len(rows) and not all(
        isinstance(own, Coded) and np.array_equal(own.codes, own.codes[first][tie]) for own in outputs
    ):
        raise Declined("its LIMIT chooses among rows that its ORDER BY leaves tied")
