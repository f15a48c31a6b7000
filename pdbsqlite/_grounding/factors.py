"""Grounds one declared factor by the fastest means that serves it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import apsw
import numpy as np

from pdbsqlite._analysis.evidence import evidence_constraints
from pdbsqlite._analysis.render import render, render_select
from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._analysis.self_join import self_join
from pdbsqlite._analysis.split import Split, split
from pdbsqlite._analysis.summary import limit_keeps_a_row
from pdbsqlite._analysis.syntax import Core, Expr, Select, literal
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._errors import Declined, Error
from pdbsqlite._graph.assemble import TooLarge
from pdbsqlite._graph.circuit import Tallies
from pdbsqlite._graph.potentials import Entries, Potential, Tables
from pdbsqlite._graph.ragged import Ints, ints
from pdbsqlite._grounding.cells import Numbering
from pdbsqlite._grounding.gates import ground_gates
from pdbsqlite._grounding.groups import ground_pairs
from pdbsqlite._grounding.reader import BadWeight, LimitError, Reader, not_a_weight, table_too_large
from pdbsqlite._grounding.sight import sight_by_names, sight_of
from pdbsqlite._grounding.tallies import GateWeigher, as_potentials, in_full
from pdbsqlite._grounding.terms import Context, Outcomes, ground_terms
from pdbsqlite._grounding.variables import Variables
from pdbsqlite._grounding.weights import feature_key, feature_value, log_weights, multiplicands
from pdbsqlite._sql.statement import Statement

# While training: numbers the parameters that a feature's keys stand for.
NumberKeys = Callable[[Factor, list[str]], Ints]


@dataclass
class Summand:
    """A part of a factor that can be grounded by itself."""

    select: Select | None  # None if the factor could not be parsed
    uncertainty: Uncertainty | None
    core: Core | None = None  # if the rows of this one core are the summand's
    split: Split | None = None  # if, besides, it is a plain join
    reason: str = ""  # why it is no better than it is


def analyse(model: Model, factor: Factor) -> list[Summand]:
    try:
        select = resolve(factor.statement.text, model.schema)
        selects = evidence_constraints(select) if factor.kind == "evidence" else [select]
        return [summand for part in selects for summand in _summands(model, factor, part)]
    except Declined as reason:
        return [Summand(None, None, reason=str(reason))]


def _summands(model: Model, factor: Factor, select: Select) -> Iterator[Summand]:
    forbids = factor.kind in ("constraint", "evidence")  # then it only matters whether there is a row
    adds_up = set(select.operators) <= ({"UNION ALL", "UNION"} if forbids else {"UNION ALL"})
    if not adds_up or (select.limit and not (forbids and limit_keeps_a_row(select))):
        yield Summand(select, Uncertainty(model, select), reason="it has a LIMIT or a set operation")
        return
    for core in select.cores:
        if forbids and not core.is_aggregate and core.rows is None:
            core = Core([literal("1")], sources=core.sources, where=core.where)
        own = Select([core])
        uncertainty = Uncertainty(model, own)
        summand = Summand(own, uncertainty, reason="it has DISTINCT")
        if forbids or not core.distinct:
            summand.core, summand.reason = core, "it has aggregates"
            try:
                summand.split = None if core.is_aggregate else split(core, core.outputs, uncertainty)
            except Declined as reason:
                summand.reason = str(reason)
        yield summand


def stored_inputs(model: Model, factor: Factor) -> Iterator[Expr]:
    """The columns of uncertain tables that grounding the factor will read whole."""
    for summand in analyse(model, factor):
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


def ground_factor(
    reader: Reader, model: Model, variables: Variables, factor: Factor, number_keys: NumberKeys | None = None
) -> tuple[list[Potential], list[str]]:
    """Also returns, for each part that SQLite must run in full, why."""
    context = Context(reader, variables, factor.statement.bindings)
    potentials, slow = [], []
    for summand in analyse(model, factor):
        try:
            potentials += _ground_summand(context, factor, summand, number_keys if factor.kind == "feature" else None)
        except Declined as reason:
            if number_keys is not None and factor.kind == "feature":
                raise Error(f"{factor} cannot be trained, since it is not a plain join: {reason}") from None
            found = _ground_in_full(context, model, factor, summand)
            potentials += found
            slow += [str(reason)] * any(isinstance(potential, Tallies) for potential in found)
    return potentials, slow


def _ground_summand(
    context: Context, factor: Factor, summand: Summand, number_keys: NumberKeys | None
) -> list[Potential]:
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
    if number_keys is None:
        outputs = multiplicands(factor, outputs)
    else:
        outputs = [feature_key(factor, outputs), *feature_value(factor, outputs)]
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
    pairs = join and ground_pairs(context, parts, needs, join, outputs, kinds)
    if pairs:
        return pairs.potentials(entries(pairs.outcomes), context.variables.size)
    terms = ground_terms(context, parts, outputs, kinds)
    return [Tables(terms.arguments, terms.table, entries(terms.outcomes), terms.conditions)]


def _ground_in_full(context: Context, model: Model, factor: Factor, summand: Summand) -> list[Potential]:
    statement, reader = factor.statement, context.reader
    if summand.select is None or summand.uncertainty is None:
        sight = sight_by_names(model, model.schema.reach(statement.text))
        if factor.kind == "evidence":
            statement = Statement(f"SELECT 1 WHERE NOT EXISTS ({statement.text})", ("",))
    else:
        sight = sight_of(reader, summand.select, summand.uncertainty, context.bindings)
        statement = Statement(render_select(summand.select), ("",) * len(summand.select.cores[0].outputs))
    columns = [literal(f"pdb_rows.c{k}") for k in range(len(statement.columns))]
    weights = ", ".join(render(expr) for expr in multiplicands(factor, columns))
    one_is_enough = " LIMIT 1" * (factor.kind in ("constraint", "evidence"))
    sql = statement.wrapped(f"SELECT {weights} FROM pdb_rows{one_is_enough}")
    return in_full(context, factor, sql, sight.variables(context.variables))
