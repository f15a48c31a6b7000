"""Has SQLite run a join over tables and candidates. A match is present if all that it is made of is."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.split import Split, split
from pdbsqlite._analysis.substitution import Substitution
from pdbsqlite._analysis.syntax import Core, Expr, Source
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import FALSE
from pdbsqlite._graph.ragged import Array, Ints, Ragged, ints, where
from pdbsqlite._lineage.builder import always
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._lineage.operators.compilation import Bindings, Compilation
from pdbsqlite._lineage.read_set import ReadSet
from pdbsqlite._lineage.terms import Context, Terms, ground_terms
from pdbsqlite._sql.schema import Column
from pdbsqlite._sql.value_tables import as_table
from pdbsqlite._sql.values import Coded, Type

_SPARE_CANDIDATES = 2_000_000  # beyond two for each value of a variable; chosen to bound memory
_ROW = Column("pdb_row", Type("INTEGER", "binary"))
_Matched = tuple[Ints, list[Coded], dict[Source, Ints]]  # literals, wanted values, and rows of the sources with numbers


@dataclass(frozen=True, eq=False, kw_only=True)
class Join:
    sources: list[Source]
    conditions: list[Expr]  # for SQLite, as are `wanted`
    wanted: list[Expr]
    derived: dict[Source, Candidates]  # the sources that are uncertain subqueries
    inner: set[Source]  # LEFT JOINs that have found a row; their ON is among the conditions
    absent: set[Source]  # those that have found none


def matches(compilation: Compilation, join: Join, bindings: Bindings) -> tuple[Candidates, dict[Source, Ints]]:
    """The wanted values are the columns. Also gives the row of each derived source, and of each with numbers."""
    substitution = Substitution(dict.fromkeys(join.absent))
    with ExitStack() as tables:

        def stand_in(alias: str | None, columns: list[tuple[Column, Coded]], count: int) -> Source:
            named = [_ROW, *(column for column, _ in columns)]
            data: list[Sequence[Any]] = [range(count), *(values.tolist() for _, values in columns)]
            table = tables.enter_context(as_table(compilation.context.reader.db, [own.type for own in named], data))
            outputs = ", ".join(f"{own.type.read(f'c{k}')} AS {own.name}" for k, own in enumerate(named))
            return Source(alias=alias, table=f"(SELECT {outputs} FROM {table})")

        sources, numbered = [], []
        if bindings.columns:
            outer = [Column(f"c{k}", type_of(expr)) for k, expr in enumerate(bindings.columns)]
            sources.append(stand_in("pdb_outer", list(zip(outer, bindings.values)), bindings.count))
            for expr, column in zip(bindings.columns, outer):
                substitution.columns[signature(expr)] = Expr("column", source=sources[0], column=column)
        for source in (source for source in join.sources if source not in join.absent):
            if source in join.derived:
                rows = join.derived[source]
                certain = [
                    (own, values) for own, values in zip(source.columns, rows.columns) if isinstance(values, Coded)
                ]
                sources.append(stand_in(source.alias, certain, len(rows)))
                substitution.sources[source] = sources[-1]
                numbered.append(source)
            else:
                sources.append(
                    substitution.source(replace(source, join="inner", on=[]) if source in join.inner else source)
                )
                substitution.sources[source] = sources[-1]
        numbers = [Expr("column", source=own, column=_ROW) for own in sources if own.table is not None]
        core = Core(
            [*substitution.each(join.wanted), *numbers], sources=sources, where=substitution.each(join.conditions)
        )
        present, columns, positions = _grounded(compilation, core, substitution.sources)
    found = [_integers(column) for column in columns[len(join.wanted) :]]
    binding = found.pop(0) if bindings.columns else np.zeros(len(present), np.int32)
    for source, row in zip(numbered, found):
        present = compilation.builder.both(present, join.derived[source].present[row])
    places = {source: positions[copy] for source, copy in substitution.sources.items() if copy in positions and copy}
    return Candidates(present, binding, list(columns[: len(join.wanted)])), places | dict(zip(numbered, found))


def _integers(column: Coded) -> Ints:
    return ints(column.values)[column.codes]


def _grounded(compilation: Compilation, core: Core, copies: dict[Source, Source | None]) -> _Matched:
    context, uses = compilation.context, compilation.context.read_set.uses
    read_set = ReadSet({copy: uses[source] for source, copy in copies.items() if copy and source in uses})
    parts = split(core, core.outputs, compilation.uncertainty.for_copies(copies))
    return _expanded(compilation, replace(context, read_set=read_set), parts, core.outputs)


def _expanded(compilation: Compilation, context: Context, parts: Split, wanted: list[Expr]) -> _Matched:
    """A candidate for each match of the certain join, and each row that the rest gives for a setting of its fields."""
    is_certain = list(map(parts.is_certain, wanted))
    keys, outputs = ([expr for expr, own in zip(wanted, is_certain) if own == certain] for certain in (True, False))
    terms = ground_terms(context, parts, outputs, "v" * len(outputs), keys)
    rows = Ragged.grouping(terms.outcomes.table, len(terms.outcomes.areas))
    candidates = rows.lengths[terms.table].sum(dtype=float)
    context.reader.check_matches(candidates)
    if candidates > _SPARE_CANDIDATES + 2 * len(compilation.builder.settings.data):
        raise Declined("one of its joins has too many possible rows to list")
    rows = rows.take(terms.table)
    term, row = rows.owners, rows.data
    certain, varying = iter(terms.keys), iter(terms.outcomes.values)
    columns = [next(certain).take(term) if own else next(varying).take(row) for own in is_certain]
    positions = {source: at[term] for source, at in terms.positions.items() if parts.uncertainty.numbers_of(source)}
    return _present(compilation, terms, term, terms.outcomes.cell[row]), columns, positions


def _present(compilation: Compilation, terms: Terms, term: Ints, setting: Array) -> Ints:
    builder, size = compilation.builder, compilation.context.variables.size
    present = always(len(terms.table))
    for variable, pick in terms.conditions:
        present = builder.both(present, _has_value(compilation, variable, pick))
    present = present[term]
    for variable in (argument[term] for argument in reversed(terms.arguments)):
        setting, value = np.divmod(setting, size[variable])
        present = builder.both(present, _has_value(compilation, variable, value))
    return present


def _has_value(compilation: Compilation, variable: Ints, value: Array) -> Ints:
    size = compilation.context.variables.size[variable]
    found = ints(value < size)
    free = where((size > 1) & (found != FALSE))
    found[free] = compilation.builder.has_value(compilation.numbering.renumber(variable[free]), value[free])
    return found
