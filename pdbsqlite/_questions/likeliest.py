"""The most probable world: a query's answer in it, and storing it."""

import time

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.answer_rows import AnswerRows, in_order
from pdbsqlite._evaluation.naive import NaiveEvaluator
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Ints, chain, indices, ints, where
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._grounding.world import key_condition
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._questions.composing import Composed, composed
from pdbsqlite._questions.question import Question
from pdbsqlite._result import Result
from pdbsqlite._sampling.best import best_world
from pdbsqlite._sampling.composite_worlds import best_composite_world
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.values import Row


def likeliest_world(graph: Graph, stored: Ints, composed: Composed | None, options: Options, control: Control) -> Ints:
    """A world of `composed`, whose graph this is, or else of the graph."""
    deadline = time.monotonic() + options.time_limit
    rest = stored[:0]
    if composed is not None:
        starts = composed.starts(options, options.chains, control)
        world = best_composite_world(composed.model, starts, options.seed, deadline, control)
        if composed.model.spanning:
            return world
        rest = world[len(graph) :]
    budget = budget_for(options, len(graph)) if options.sampler == "auto" else None
    return chain(
        [
            best_world(graph, stored, options.chains, options.seed, budget, deadline, control)
            if len(graph)
            else stored,
            rest,
        ]
    )


def likeliest_whole_world(grounding: Grounding, stored: Ints, options: Options, control: Control) -> Ints:
    whole = composed(grounding, stored, indices(len(stored)), options, None)
    if whole is None:
        return likeliest_world(grounding.graph, stored, None, options, control)
    world = stored.copy()
    world[whole.variables] = likeliest_world(whole.part.graph, whole.stored, whole, options, control)
    return world


def likeliest_answer(question: Question, control: Control) -> Result:
    """In the query's own order, if the naive evaluator ran it."""
    setting, evaluator = question.setting, question.evaluator
    world = likeliest_world(setting.part.graph, setting.stored, setting.composed, question.options, control)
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
    return Result(setting.statement.columns, list(zip(*(column.take(order).tolist() for column in columns))), {})


def updates_for(grounding: Grounding, world: Ints) -> list[tuple[str, list[Row]]]:
    """UPDATE statements, with their rows of values, that make the stored world this one. Each row is written once."""
    updates = []
    for relation, rows in grounding.variables.rows.items():
        fields = [field for (own, _), field in grounding.variables.fields.items() if own is relation]
        choices = [world[field.first_variable : field.first_variable + len(rows)] for field in fields]
        changed = where(np.any([choice != field.stored for field, choice in zip(fields, choices)], 0))
        if len(changed):
            values = [field.values_at(changed, choice[changed]) for field, choice in zip(fields, choices)]
            assignments = ", ".join(f"{quote_name(field.column.name)} = ?" for field in fields)
            # A table's own ON CONFLICT REPLACE would delete rows.
            sql = f"UPDATE OR ABORT {relation.qualified} SET {assignments} WHERE {key_condition(rows)}"
            updates.append((sql, [(*new, *key) for *new, key in zip(*values, rows.keys(changed))]))
    return updates
