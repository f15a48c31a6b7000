"""The most probable world: a query's answer in it, and storing it."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import ConvergenceWarning, NoWorld, warn
from pdbsqlite._evaluation.answer_rows import AnswerRows, in_order
from pdbsqlite._evaluation.in_sql import WorldTemplate
from pdbsqlite._evaluation.naive import NaiveEvaluator
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._exact.elimination import Budget, most_probable
from pdbsqlite._execution.ensembles import Ensembles
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, Ints, Reals, chain, indices, ints, where
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._questions.chained import sql_worlds
from pdbsqlite._questions.composing import Composed, composed
from pdbsqlite._questions.numbers import NumberPart
from pdbsqlite._questions.question import PreparedQuery, Question
from pdbsqlite._questions.rounding import safe_from_rounding
from pdbsqlite._result import Result
from pdbsqlite._sampling.annealing import Best, annealed_composite, annealed_graph
from pdbsqlite._sampling.programme import best_by_programme
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.values import Row, RowIndex
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.numbers import NumberField

_LONGEST_WINDOW = 32  # of the warm-up; chosen, since annealing does not need the chains to agree


def likeliest_world(graph: Graph, stored: Ints, composed: Composed | None, options: Options, control: Control) -> Ints:
    """A world of `composed`, whose graph this is, or else of the graph. Warns if the search was cut short."""
    deadline = time.monotonic() + options.time_limit
    found: list[Best] = []
    if composed is None or not composed.model.spanning:
        budget = budget_for(options, len(graph)) if options.sampler == "auto" else None
        halfway = deadline if composed is None else time.monotonic() + options.time_limit / 2
        found.append(_best_of_graph(graph, stored, options.chains, options.seed, budget, halfway, control))
    if composed is not None:
        best = _best_of_composite(composed, options, deadline, control)
        found.append(replace(best, world=best.world[len(graph) :]) if found else best)
    goal = f"the likeliest {composed.model.spaces[0].world_name if composed and composed.model.spaces else 'world'}"
    if any(best.ran_out for best in found):
        _warn_of_time(goal, options)
    elif any(best.is_confined for best in found):
        reason = "it found no other world that the constraints allow to start from"
        warn(f"the search for {goal} kept near the stored values, since {reason}.", ConvergenceWarning)
    return chain([best.world for best in found])


def _warn_of_time(goal: str, options: Options) -> None:
    limit = f"the search for {goal} stopped at the limit of {options.time_limit:g} seconds"
    warn(f"{limit}, so this is only the best found so far. Try more seconds.", ConvergenceWarning)


def _best_of_composite(composed: Composed, options: Options, deadline: float, control: Control) -> Best:
    """Exactly in the parts of spaces that can be solved, and by annealing elsewhere."""
    model = composed.model
    solved = (
        [] if model.spanning or options.sampler != "auto" else [own.likeliest(control.watch()) for own in model.spaces]
    )
    if solved and all(own is not None and own[1].all() for own in solved):
        return Best(chain([composed.stored, *(own[0] for own in solved if own is not None)]))
    starts = composed.starts(options, options.chains, deadline, control)
    best = annealed_composite(model, starts, options.seed, deadline, control)
    for space, first, own in zip(model.spaces, model.first, solved):
        if own is not None:
            best.world[first : first + len(space)] = space.combined(*own, best.world[first : first + len(space)])
    return best


def _best_of_graph(
    graph: Graph, stored: Ints, chains: int, seed: int, budget: Budget | None, deadline: float, control: Control
) -> Best:
    """Exactly as far as the budget goes, and by annealing elsewhere."""
    world, unsolved = stored.copy(), np.ones(len(graph), bool)
    if budget is not None and len(graph):
        world, unsolved = most_probable(graph, budget, control)
    if budget is not None and graph.counts is not None and unsolved.any():
        rest = graph.around(where(unsolved))
        found, halfway = stored[rest.variables], (time.monotonic() + deadline) / 2
        with suppress(NoWorld):  # there is one, so that is rounding
            unsolved[rest.variables] &= ~best_by_programme(rest.graph, found, halfway, control)
        stored = stored.copy()
        world[rest.variables] = stored[rest.variables] = found
    if not unsolved.any():
        return Best(world)
    rest = graph.around(where(unsolved))
    best = annealed_graph(rest.graph, stored[rest.variables], chains, seed, deadline, control)
    world[rest.variables] = best.world
    return replace(best, world=world)


def likeliest_whole_world(grounding: Grounding, stored: Ints, options: Options, control: Control) -> Ints:
    grounding = safe_from_rounding(grounding, indices(len(stored)), stored, options, control)
    whole = composed(grounding, stored, indices(len(stored)), options, None)
    if whole is None:
        return likeliest_world(grounding.graph, stored, None, options, control)
    world = stored.copy()
    world[whole.variables] = likeliest_world(whole.subgraph.graph, whole.stored, whole, options, control)
    return world


def likeliest_numbers(part: NumberPart, world: Ints, options: Options, control: Control) -> Reals:
    """Of greatest density, for all that the part holds. The variables tied to them are set in `world`, a whole one."""
    numbers, sampled = part.direct.modes(), part.sampled
    if sampled is not None:
        deadline = time.monotonic() + options.time_limit
        ensembles = Ensembles(sampled, options, control)
        ensembles.warm_up(deadline, _LONGEST_WINDOW)
        state = ensembles.likeliest(deadline)
        numbers[sampled.numbers], world[sampled.subgraph.variables] = np.split(state, [len(sampled.numbers)])
        if ensembles.is_cut:
            _warn_of_time("the likeliest numbers", options)
    return numbers


def likeliest_with_numbers(
    prepared: PreparedQuery, template: WorldTemplate, answers: Answers, options: Options, control: Control
) -> Result:
    """In the query's own order."""
    assert prepared.numbers is not None
    world = np.zeros(len(prepared.grounding.graph), np.int32)
    world[prepared.sampled] = likeliest_world(
        prepared.subgraph.graph, prepared.stored, prepared.composed, options, control
    )
    numbers, index = likeliest_numbers(prepared.numbers, world, options, control), RowIndex(answers.collations)
    with closing(sql_worlds(prepared, template, answers, control)) as in_sql:
        for row in in_sql.answer(world[prepared.sampled], numbers[prepared.numbers.seen]):
            index.number(row)
    answers.check_count(len(index))
    return Result(prepared.statement.columns, index.rows, {})


def likeliest_answer(question: Question, control: Control) -> Result:
    """In the query's own order, if the naive evaluator ran it."""
    prepared, evaluator = question.prepared, question.evaluator
    world = likeliest_world(prepared.subgraph.graph, prepared.stored, prepared.composed, question.options, control)
    try:
        observer = evaluator.observer(0, world, control)
        observer.ledger.tick()
        present = where(observer.collect() > 0)
    finally:
        evaluator.close()
    rows = AnswerRows(evaluator.answers, evaluator.fixed_rows)
    if evaluator.fixed_rows is None:
        present = ints([rows.number(observer.index.rows[observer.found[k][1]]) for k in present.tolist()])
    columns = rows.columns(present)
    order = slice(None) if isinstance(evaluator, NaiveEvaluator) else in_order(columns, np.ones(len(present)))
    return Result(prepared.statement.columns, list(zip(*(column.take(order).tolist() for column in columns))), {})


def updates_for(grounding: Grounding, world: Ints, numbers: Reals) -> list[tuple[str, list[Row]]]:
    """UPDATE statements, with their rows of values, that make the stored world this one. Each row is written once."""
    updates, real = [], grounding.variables.numbers
    found = dict(zip(real, np.split(numbers, np.cumsum([len(field.free) for field in real], dtype=int))))
    for relation, rows in grounding.variables.rows.items():
        fields = [field for (own, _), field in grounding.variables.fields.items() if own is relation]
        columns = [_column(field, world, found) for field in fields]
        changed = where(np.any([differs for _, differs in columns], 0))
        if len(changed):
            values = [read(changed) for read, _ in columns]
            assignments = ", ".join(f"{quote_name(field.column.name)} = ?" for field in fields)
            # A table's own ON CONFLICT REPLACE would delete rows.
            sql = f"UPDATE OR ABORT {relation.qualified} SET {assignments} WHERE {rows.key_condition}"
            updates.append((sql, [(*new, *key) for *new, key in zip(*values, rows.keys(changed))]))
    return updates


def _column(field: Field, world: Ints, numbers: dict[NumberField, Reals]) -> tuple[Callable[[Ints], list[Any]], Flags]:
    """What gives the values of some rows, and the rows whose stored value is another."""
    choice = world[field.first_variable : field.first_variable + len(field.rows)]
    if not isinstance(field, NumberField):
        return lambda rows: field.values_at(rows, choice[rows]), choice != field.stored
    stored = np.array(field.values_at(indices(len(choice)), choice), object)
    values = stored.copy()
    values[field.free] = field.typed(numbers[field])
    return lambda rows: values[rows].tolist(), (values != stored) | (field.stored < 0)
