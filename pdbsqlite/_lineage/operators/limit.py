"""ORDER BY with LIMIT. Without a LIMIT, order changes no answer."""

from itertools import count

import numpy as np

from pdbsqlite._analysis.render import render
from pdbsqlite._analysis.resolve import ordinal
from pdbsqlite._analysis.syntax import Expr, Select
from pdbsqlite._analysis.typing_rules import explicit_collation
from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import Operation
from pdbsqlite._graph.ragged import Array, number
from pdbsqlite._lineage.choices import Values
from pdbsqlite._lineage.numbers import INTEGER, REAL, Numbers
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._lineage.operators.compilation import Bindings, Compilation
from pdbsqlite._lineage.operators.ordering import keys_of_numbers, ordered, sort_key, sorted_by
from pdbsqlite._lineage.operators.ties import tie_breakers
from pdbsqlite._sql.values import NO_LIMIT, Coded, Collation


def _output_place(term: Expr) -> int | None:
    expr = term.children[0]
    while expr.kind == "collate":
        expr = expr.children[0]
    place = ordinal(expr)
    return None if place is None else place - 1


def sort_keys(compilation: Compilation, select: Select, bindings: Bindings) -> tuple[list[Expr], list[Expr]]:
    """ORDER BY's terms, and then those that break its ties if they are known. Also the expressions among them that
    `limited` needs after the outputs.
    """
    if select.limit is None:
        return [], []
    if select.cores[0].distinct and any(_output_place(term) is None for term in select.order):
        raise Declined("it orders DISTINCT rows by something other than their columns")
    terms = [*select.order, *([] if bindings.columns else tie_breakers(compilation, select))]
    return terms, [term.children[0] for term in terms if _output_place(term) is None]


def limited(
    compilation: Compilation, select: Select, rows: Candidates, collations: list[Collation], terms: list[Expr]
) -> Candidates:
    """The rows have the outputs, which have `collations`, and then the expressions of `sort_keys`."""
    width, builder, more = len(collations), compilation.builder, count(len(collations))
    skipped, end = _range(compilation, select)
    places = [next(more) if (place := _output_place(term)) is None else place for term in terms]
    rows = rows.listed(builder, [place for place in places if not isinstance(rows.columns[place], Numbers)])
    keys: list[Array | Numbers] = []
    for term, place in zip(terms, places):
        if isinstance(column := rows.columns[place], Numbers):
            keys += keys_of_numbers(builder, column, rows.present, term)
        else:
            is_own = place >= width or explicit_collation(term.children[0])
            collation = compilation.collation_of(term.children[0]) if is_own else collations[place]
            keys.append(sort_key(compilation, rows.certain_at(place), collation, term))
    certain = [key for key in keys if not isinstance(key, Numbers)]
    if len(terms) == len(select.order):
        _refuse_ties(rows, certain, places, width)
    if len(certain) == len(keys) or skipped >= end:
        present = builder.first(rows.binding, rows.present, sorted_by(certain, len(rows)), skipped, end)
    else:
        present = 2 * ordered(builder, Operation.TOP, rows.binding, rows.present, keys, (skipped, end))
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
    kept, skipped = values[::-1] if "," in select.limit.parts else [*values, 0][:2]
    skipped = min(max(skipped, 0), NO_LIMIT)
    return skipped, NO_LIMIT if kept < 0 else min(skipped + kept, NO_LIMIT)


def _refuse_ties(rows: Candidates, keys: list[Array], places: list[int], width: int) -> None:
    """Which of two rows that tie is kept is up to SQLite's plan, so only running the query can tell."""
    tie, first = number([rows.binding, *keys], len(rows))

    def is_alike(place: int, own: Values) -> bool:
        if isinstance(own, Numbers):
            return place in places and np.bitwise_or.reduce(own.types) != INTEGER | REAL
        return isinstance(own, Coded) and np.array_equal(own.codes, own.codes[first][tie])

    if len(first) < len(rows) and not all(map(is_alike, range(width), rows.columns)):
        raise Declined("its LIMIT chooses among rows that its ORDER BY leaves tied")
