"""Grounds a split join: the matches of its certain part, and a shared table of what the rest makes of each."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdbsqlite._analysis.render import Replace, all_of, render, render_from, render_joins
from pdbsqlite._analysis.split import Needs, Split
from pdbsqlite._analysis.syntax import Expr, Source
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._errors import Declined
from pdbsqlite._graph.ragged import Ints, Ragged, compact, flags_of, indices, ints, number, where
from pdbsqlite._lineage.overlaps import overlapping
from pdbsqlite._lineage.read_set import ReadSet
from pdbsqlite._sql.value_tables import as_table
from pdbsqlite._sql.values import Coded, Type
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.numbered import MISSING, Variables
from pdbsqlite._variables.reader import NULL_ID, Reader
from pdbsqlite._variables.rows import Rows

_INTEGER = Type("INTEGER", "binary")
# SQLite joins at most 64 tables.
_MAX_FIELDS = 40


@dataclass
class Context:
    """What grounding one statement works with."""

    reader: Reader
    variables: Variables
    bindings: dict[str, Any]
    read_set: ReadSet = field(default_factory=ReadSet)
    may_count: bool = False  # whether a factor may become counts

    def field_of(self, column: Expr) -> Field:
        assert column.source is not None and column.source.relation is not None and column.column is not None
        return self.variables.fields[column.source.relation, column.column.name]


@dataclass
class Matches:
    count: int
    positions: dict[Source, Ints]  # of each anchor's row, -1 where a LEFT JOIN finds none
    values: list[Any]  # of the certain expressions that were asked for


@dataclass
class Outcomes:
    """The rows that the rest returns, for each class of match and each setting of its fields."""

    areas: Ints  # class -> number of settings
    table: Ints  # row -> class
    cell: Ints  # row -> setting
    values: list[Any]


@dataclass
class Terms:
    arguments: list[Ints]
    conditions: list[tuple[Ints, Ints]]  # the variable and value by which each uncertain row exists
    table: Ints
    outcomes: Outcomes
    keys: list[Any]  # certain values of each match
    positions: dict[Source, Ints] = field(default_factory=dict)  # as in `Matches`


def match(
    context: Context, split: Split, wanted: Sequence[Expr], outer: str | None = None, replace: Replace | None = None
) -> Matches:
    """Runs the certain join. `outer` is a table joined first; `replace` reads outer columns from it."""
    reader, replace = context.reader, replace or (lambda _: None)
    rows: dict[Source, Rows] = {s: context.variables.rows[s.relation] for s in split.anchors if s.relation is not None}
    seen = {source: _seen(context, source, rows[source]) for source in rows}
    is_stored = [expr.source in rows and expr.column is not None and expr.source.join != "left" for expr in wanted]
    computed = [render(expr, replace) for expr, stored in zip(wanted, is_stored) if not stored]
    if split.kept == split.anchors and len(rows) == 1 and not (computed or split.certain or outer):
        positions = {source: indices(len(own)) for source, own in rows.items()}
        count, values = len(rows[split.anchors[0]]), []
    else:
        bindings = dict(context.bindings)
        few = {
            source: at if at is not None and 4 * len(at) < len(rows[source]) else None for source, at in seen.items()
        }
        tables = {source: own.table(bindings, few[source]) for source, own in rows.items()}
        joins, conditions = render_from(split.kept, replace, tables), all_of(split.certain, replace)
        outputs = [own.id_of(source.alias) for source, own in rows.items()] or ["0"]
        kinds = "i" * len(outputs) + "v" * len(computed)
        with ExitStack() as supplied:
            rest = f"{joins} WHERE {conditions}"
            if not outer and (pairs := overlapping(reader, context.variables, split, seen, rest, bindings)):
                table = supplied.enter_context(as_table(reader.db, [_INTEGER] * 2, list(pairs.values())))
                outer = f"{table} AS pdb_pairs"
                conditions += "".join(
                    f" AND {rows[own].id_of(own.alias)} = pdb_pairs.c{k}" for k, own in enumerate(pairs)
                )
            if outer:
                rest = f" FROM {outer}{render_joins(split.kept, replace, tables)} WHERE {conditions}"
            read = reader.read_join(outputs + computed, rest, bindings, kinds)
        count, values = len(read[0]), read[len(outputs) :]
        positions = {}
        for (source, own), ids in zip(rows.items(), read):
            positions[source] = own.positions(ids)
            if source.join == "left":
                positions[source][ids == NULL_ID] = -1
    visible = np.ones(count, bool)
    for source, at in seen.items():
        if at is not None and source.join != "left":
            visible &= flags_of(at, len(rows[source]))[positions[source]]
    if not visible.all():
        kept = where(visible)
        count, values = len(kept), [column.take(kept) for column in values]
        positions = {source: at[kept] for source, at in positions.items()}
    for source, own in rows.items():
        own.columns(
            reader,
            [e.column.name for e, stored in zip(wanted, is_stored) if stored and e.column and e.source is source],
        )
    found = iter(values)
    return Matches(
        count,
        positions,
        [
            rows[expr.source].columns(reader, [expr.column.name])[0].take(positions[expr.source])
            if stored and expr.source and expr.column
            else next(found)
            for expr, stored in zip(wanted, is_stored)
        ],
    )


def _seen(context: Context, source: Source, rows: Rows) -> Ints | None:
    use = context.read_set.uses.get(source)
    if use is None or use.ids is None:
        return None
    positions = rows.positions(use.ids)
    return positions[positions >= 0]


def tabulate(
    context: Context,
    split: Split,
    needs: Needs,
    inputs: Sequence[Coded],
    domains: Sequence[tuple[list[Any], Ragged, Ints]],
    classes: int,
    outputs: Sequence[Expr],
    kinds: str,
) -> Outcomes:
    """Runs the rest for each class. A class has a value for each input, and for each field one of its domains."""
    reader = context.reader
    if len(domains) > _MAX_FIELDS:
        raise Declined(f"one of its rows reads more than {_MAX_FIELDS} uncertain fields")
    areas = np.ones(classes)
    for _, listed, domain in domains:
        areas *= listed.lengths[domain]
    reader.check_tables(areas)
    types = [type_of(expr) for expr in needs.inputs]

    def replace(expr: Expr) -> str | None:
        if expr not in needs.place:
            return None
        is_field, k = needs.place[expr]
        return f"pdb_field{k}.c3" if is_field else types[k].read(f"pdb_class.c{1 + len(domains) + k}")

    with ExitStack() as tables:
        columns: list[Sequence[Any]] = [range(classes)]
        joins, cell = "", "0"
        for k, (values, listed, domain) in enumerate(domains):
            local, used = compact(domain)
            columns.append(local.tolist())
            own = listed.take(used)
            numbers = (own.owners, own.lengths[own.owners], Ragged.counting(own.lengths).data)
            data = [*(column.tolist() for column in numbers), Coded(own.data, values).tolist()]
            table = tables.enter_context(as_table(reader.db, [*[_INTEGER] * 3, type_of(needs.fields[k])], data))
            joins += f" CROSS JOIN {table} AS pdb_field{k}" + f" ON pdb_field{k}.c0 = pdb_class.c{k + 1}" * (
                len(used) > 1
            )
            cell = f"({cell}) * pdb_field{k}.c1 + pdb_field{k}.c2"
        columns += [column.tolist() for column in inputs]
        table = tables.enter_context(as_table(reader.db, [*[_INTEGER] * (1 + len(domains)), *types], columns))
        joins += render_joins(split.deferred, replace)
        rest = f"FROM {table} AS pdb_class{joins} WHERE {all_of(split.rest, replace)}"
        selected = ["pdb_class.c0", cell, *(render(expr, replace) for expr in outputs)]
        read = reader.read_join(selected, rest, context.bindings, "ii" + kinds, int(areas.sum()))
    return Outcomes(ints(areas), ints(read[0]), ints(read[1]), read[2:])


def _variables_at(field: Field, positions: Ints) -> Ints:
    variables = positions + np.int32(field.first_variable)
    variables[positions < 0] = MISSING
    return variables


def ground_terms(
    context: Context,
    split: Split,
    outputs: Sequence[Expr],
    kinds: str,
    keys: Sequence[Expr] = (),
    outer: str | None = None,
    replace: Replace | None = None,
) -> Terms:
    """`keys` are certain, and `outputs` are left to the rest, read as `kinds` says."""
    needs = split.needs(outputs)
    matches = match(context, split, [*needs.inputs, *keys], outer, replace)
    inputs = matches.values[: len(needs.inputs)]
    fields: list[Field] = [context.field_of(expr) for expr in needs.fields]
    positions = [matches.positions[expr.source] for expr in needs.fields if expr.source is not None]
    domains = [found.domain.take(at) for found, at in zip(fields, positions)]
    table, first = number([*domains, *(column.codes for column in inputs)], matches.count)
    each = [(found.values, found.domains, domain[first]) for found, domain in zip(fields, domains)]
    outcomes = tabulate(
        context, split, needs, [column.take(first) for column in inputs], each, len(first), outputs, kinds
    )
    arguments = [_variables_at(found, at) for found, at in zip(fields, positions)]
    conditions = []
    for source, at in matches.positions.items():
        if source.relation in context.variables.presence:
            presence = context.variables.presence[source.relation]
            conditions.append((presence.variable[at], presence.pick[at]))
    return Terms(
        arguments=arguments,
        conditions=conditions,
        table=table,
        outcomes=outcomes,
        keys=matches.values[len(needs.inputs) :],
        positions=matches.positions,
    )
