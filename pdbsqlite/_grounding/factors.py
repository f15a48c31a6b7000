"""Grounds one declared factor by the fastest means that serves it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import apsw
import numpy as np

from pdbsqlite._analysis.denials import Denial
from pdbsqlite._analysis.render import render, render_select
from pdbsqlite._analysis.self_join import self_join
from pdbsqlite._analysis.split import Split
from pdbsqlite._analysis.summands import Summand
from pdbsqlite._analysis.syntax import Expr, literal
from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._errors import Declined, Error, LimitError, TooSlow
from pdbsqlite._graph.assemble import TooLarge
from pdbsqlite._graph.circuit import Tallies
from pdbsqlite._graph.magnitudes import COARSE, Bounded, largest
from pdbsqlite._graph.potentials import Entries, Groups, Potential, Tables
from pdbsqlite._graph.ragged import distinct, ints
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._grounding.counts import as_counts
from pdbsqlite._grounding.groups import ground_pairs, grouped_field, share_few_labels
from pdbsqlite._grounding.layered import ground_layers
from pdbsqlite._grounding.members import members_of
from pdbsqlite._grounding.pair_counts import FewPairs, ground_pair_counts
from pdbsqlite._grounding.spaces import SpaceFactors, SpaceField
from pdbsqlite._grounding.tallies import FullWeigher, GateWeigher, as_potentials, in_full
from pdbsqlite._grounding.weights import NumberKeys, keyed, log_weights, multiplicands
from pdbsqlite._lineage.cells import Numbering
from pdbsqlite._lineage.gates import ground_gates
from pdbsqlite._lineage.read_set import read_set_by_names, read_set_of
from pdbsqlite._lineage.terms import Context, Outcomes, ground_terms
from pdbsqlite._sql.statement import Statement
from pdbsqlite._sql.values import Coded
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.numbers import NumberField
from pdbsqlite._variables.plate import Plate
from pdbsqlite._variables.reader import BadWeight, Reader, not_a_weight, table_too_large

# A row's weight is a multiple of COARSE and a rest. Each half's sums are exact enough, where theirs would not be.
_HALVES = (f"{{0}} - coalesce(mod({{0}}, {COARSE}), 0)", f"mod({{0}}, {COARSE})")


def stored_inputs(summands: list[Summand]) -> Iterator[Expr]:
    """The columns of uncertain tables that grounding them will read whole."""
    for summand in summands:
        if summand.split is not None and summand.core is not None:
            needs = summand.split.needs(summand.core.outputs)
            join = self_join(summand.split, needs)
            yield from (
                expr for expr in (*needs.inputs, *(join.keys if join else ())) if expr.source in summand.split.anchors
            )


@contextmanager
def blaming(factor: Factor, reader: Reader) -> Iterator[None]:
    """Makes errors name the factor."""
    try:
        yield
    except TooLarge as error:
        raise LimitError(f"{factor}: {table_too_large(error.args[0], reader.options.max_table)}") from None
    except (BadWeight, LimitError, apsw.SQLError, apsw.TooBigError) as error:
        kind = type(error) if isinstance(error, Error) else Error
        raise kind(str(error) if str(error).startswith(str(factor)) else f"{factor}: {error}") from None


@dataclass(frozen=True, eq=False)
class OnNumbers:
    """A summand that reads uncertain numbers, or is tied to them. It is compiled when a question needs it."""

    factor: Factor
    summand: Summand
    is_mixed: bool  # whether it reads variables of other kinds
    spans: list[slice]  # the variables of the plates that it reads


@dataclass(eq=False, kw_only=True)
class SpanningSql(Spanning):
    with_numbers: OnNumbers  # the same, for when its spaces are unfolded


@dataclass
class Grounded:
    potentials: list[Potential] = field(default_factory=list)
    in_spaces: list[tuple[SpaceField[Any], SpaceFactors]] = field(default_factory=list)
    spanning: list[Spanning] = field(default_factory=list)
    on_numbers: list[OnNumbers] = field(default_factory=list)
    slow: str | None = None  # why SQLite must run some of it in full, if it must

    @property
    def largest(self) -> float:
        """The greatest magnitude among the fixed, finite weights that are tabulated or listed."""
        return max([_largest_entry(self.potentials), *(found.largest for _, found in self.in_spaces)])


def _largest_entry(potentials: list[Potential]) -> float:
    tabulated = (own.entries for own in potentials if isinstance(own, Tables | Groups))
    return max((largest(entries.weight) for entries in tabulated if entries.parameter is None), default=0)


def ground_factor(
    reader: Reader,
    model: Model,
    variables: Variables,
    factor: Factor,
    summands: list[Summand],
    number_keys: NumberKeys | None = None,
) -> Grounded:
    is_training, number_keys = number_keys is not None, number_keys if factor.kind == "feature" else None
    context, grounded = Context(reader, variables, factor.statement.bindings, may_count=not is_training), Grounded()
    for summand in summands:
        read = _what_it_reads(model, variables, factor, summand)
        apart = next((own for own in read if isinstance(own, SpaceField)), None)
        are_numbers = [isinstance(own, NumberField) for own in read]
        with_numbers = OnNumbers(factor, summand, not all(are_numbers), list(map(variables.span, read)))
        if any(are_numbers):
            if is_training and apart:
                raise Error(f"{factor} cannot take part in training, since it reads {apart.space_name} and numbers")
            grounded.on_numbers.append(with_numbers)
            continue
        try:
            if apart is None:
                grounded.potentials += _counted(context, factor, _ground_summand(context, factor, summand, number_keys))
            elif len(read) > 1:
                raise Declined(f"it reads {apart.space_name} together with something else that is uncertain")
            else:
                grounded.in_spaces.append((apart, apart.ground_summand(context, factor, summand, number_keys)))
        except Declined as reason:
            if number_keys is not None or (is_training and apart):
                raise Error(f"{factor} cannot take part in training, since it is not a plain join: {reason}") from None
            weigher = full_weigher(context, model, factor, summand)
            found = [] if apart else in_full(context, weigher)
            if _largest_entry(found) > COARSE:  # adding up its rows may have rounded small ones away
                halves = (full_weigher(context, model, factor, summand, half) for half in _HALVES)
                found = [potential for half in halves for potential in in_full(context, half)]
            grounded.potentials += found
            if apart:
                weigh = Bounded(str(factor), weigher.weigh, apart.weight_limit)
                grounded.spanning.append(
                    SpanningSql(str(factor), weigher.free, weigh, weigher.on_caller, with_numbers=with_numbers)
                )
            if apart or any(isinstance(potential, Tallies) for potential in found):
                grounded.slow = str(reason)
    grounded.potentials = [_bounded(potential, factor) for potential in grounded.potentials]
    return grounded


def _counted(context: Context, factor: Factor, potentials: list[Potential]) -> list[Potential]:
    forbids, found = factor.kind in ("constraint", "evidence"), list[Potential]()
    for own in potentials:
        found += (
            as_counts(own, forbids, context.reader.control) if isinstance(own, Tallies) and context.may_count else [own]
        )
    return found


def _bounded(potential: Potential, factor: Factor) -> Potential:
    if not isinstance(potential, Tallies):
        return potential
    return replace(potential, weighers=tuple(Bounded(str(factor), weigh) for weigh in potential.weighers))


def _what_it_reads(model: Model, variables: Variables, factor: Factor, summand: Summand) -> set[Plate]:
    if summand.select is None or summand.uncertainty is None:
        uses = [
            (use.relation, use.fields)
            for use in read_set_by_names(model, model.schema.reach(factor.statement.text)).uses.values()
        ]
    else:
        sources = summand.select.all_sources()
        uses = [(source.relation, summand.uncertainty.fields.get(source, [])) for source in sources if source.relation]
    fields = {variables.fields[relation, name] for relation, names in uses for name in names}
    return {*fields, *(variables.presence[relation] for relation, _ in uses if relation in variables.presence)}


def _ground_summand(
    context: Context, factor: Factor, summand: Summand, number_keys: NumberKeys | None
) -> list[Potential]:
    if summand.denial is not None and context.may_count and (found := _ground_denial(context, factor, *summand.denial)):
        return found
    try:
        return _ground_flat(context, factor, summand, number_keys)
    except Declined:
        if summand.select is None or summand.uncertainty is None or number_keys is not None:
            raise
    try:
        return ground_layers(context, factor, summand.select, summand.uncertainty)
    except TooSlow:
        raise
    except (LimitError, apsw.SQLError, apsw.TooBigError, RecursionError) as reason:
        raise Declined(str(reason)) from None


def _ground_denial(context: Context, factor: Factor, denial: Denial, parts: Split) -> list[Potential] | None:
    """As counts, or not at all."""
    if (column := denial.not_null) is not None:
        field = context.field_of(column) if parts.uncertainty.is_field(column) else None
        if field is None or Coded(field.domains.take(distinct(field.domain[:-1])).data, field.values).is_null.any():
            return None
    outputs = multiplicands(factor, denial.core.outputs)
    needs = parts.needs(outputs)
    if (join := self_join(parts, needs)) is None or (members := members_of(context, parts, needs, join)) is None:
        return None
    with suppress(FewPairs):
        return ground_pair_counts(context, parts, needs, join, members, outputs)
    return None


def _ground_flat(context: Context, factor: Factor, summand: Summand, number_keys: NumberKeys | None) -> list[Potential]:
    """A join as tables, or one level of aggregates as a circuit."""
    core, uncertainty = summand.core, summand.uncertainty
    if core is None or uncertainty is None or (summand.split is None and number_keys is not None):
        raise Declined(summand.reason)
    if summand.split is not None:
        try:
            return _ground_join(context, factor, summand.split, core.outputs, number_keys)
        except LimitError:
            if factor.kind != "evidence":
                raise
            raise Declined("it is too large to tabulate") from None
    numbering = Numbering(context.variables.size, ints)
    gates = ground_gates(context, numbering, uncertainty, core, multiplicands(factor, core.outputs), count_rows=True)
    weigher = GateWeigher(str(factor), gates.decide, per_row=not core.is_aggregate)
    return as_potentials(context, Tallies(gates.circuit, (weigher,), on_caller=gates.decide.finisher.on_caller))


def _ground_join(
    context: Context, factor: Factor, parts: Split, outputs: list[Expr], number_keys: NumberKeys | None
) -> list[Potential]:
    outputs = (multiplicands if number_keys is None else keyed)(factor, outputs)
    kinds = ("r" if number_keys is None else "v") + "r" * (len(outputs) - 1)

    def entries(outcomes: Outcomes) -> Entries:
        if number_keys is None:
            return Entries.of(outcomes.table, len(outcomes.areas), outcomes.cell, log_weights(outcomes.values))
        keys, *values = outcomes.values
        multiplier = values[0] if values else np.ones(len(keys))
        if not np.isfinite(multiplier).all():
            raise not_a_weight(np.inf)
        parameter = number_keys(factor, keys.values)[keys.codes]
        return Entries.of(outcomes.table, len(outcomes.areas), outcomes.cell, multiplier, parameter)

    needs = parts.needs(outputs)
    join = self_join(parts, needs)
    if join is not None and (members := members_of(context, parts, needs, join)) is not None:
        field = grouped_field(context, parts, needs, members)
        may_count = context.may_count and not (field and share_few_labels(field, members))
        with suppress(FewPairs):
            if may_count and (counts := ground_pair_counts(context, parts, needs, join, members, outputs)) is not None:
                return counts
            if (pairs := ground_pairs(context, parts, needs, join, members, outputs, kinds)) is not None:
                return pairs.potentials(entries(pairs.outcomes), context.variables.size)
    terms = ground_terms(context, parts, outputs, kinds)
    return [Tables(terms.arguments, terms.table, entries(terms.outcomes), terms.conditions)]


def full_weigher(
    context: Context, model: Model, factor: Factor, summand: Summand, half: str | None = None
) -> FullWeigher:
    statement, reader = factor.statement, context.reader
    if summand.select is None or summand.uncertainty is None:
        read_set = read_set_by_names(model, model.schema.reach(statement.text))
        if factor.kind == "evidence":
            statement = Statement(f"SELECT 1 WHERE NOT EXISTS ({statement.text})", ("",))
    else:
        read_set = read_set_of(reader, summand.select, summand.uncertainty, context.bindings)
        statement = Statement(render_select(summand.select), ("",) * len(summand.select.cores[0].outputs))
    columns = [literal(f"pdb_rows.c{k}") for k in range(len(statement.columns))]
    parts = [render(expr) for expr in multiplicands(factor, columns)]
    weights = ", ".join(parts) if half is None else half.format(f"(1.0 * {' * '.join(parts)})")
    one_is_enough = " LIMIT 1" * (factor.kind in ("constraint", "evidence"))
    sql = statement.wrapped(f"SELECT {weights} FROM pdb_rows{one_is_enough}")
    return FullWeigher(context, factor, sql, read_set.variables(context.variables))
