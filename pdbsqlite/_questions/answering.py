"""Marginals and expectations, from an approach to a result."""

import time
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from pdbsqlite._analysis.aggregate_outputs import aggregate_outputs
from pdbsqlite._control import Control
from pdbsqlite._errors import ModelWarning, warn
from pdbsqlite._estimation.jumps import Probe, tour_of
from pdbsqlite._estimation.moment_tracker import MomentTracker
from pdbsqlite._estimation.moments import expectations_of
from pdbsqlite._estimation.schedule import Schedule
from pdbsqlite._estimation.tracker import Tracker
from pdbsqlite._estimation.units import Units
from pdbsqlite._evaluation.answer_rows import AnswerRows, Estimates, exactly, in_order
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._execution.workers import Workers
from pdbsqlite._graph.ragged import Flags, Reals, flags_of, where
from pdbsqlite._questions.approach import Approach, approach
from pdbsqlite._questions.choosing import LayeredQuestion, layered_approach
from pdbsqlite._questions.doubts import doubts
from pdbsqlite._questions.independent import IndependentAnswer
from pdbsqlite._questions.question import PreparedQuery, Question
from pdbsqlite._result import Result
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import Starts, starting_worlds
from pdbsqlite._sql.values import Coded

_LEAST_PROBES, _MOST_PROBES = 32, 2500  # a warm-up; and a quarter of the default tolerance's samples


@dataclass
class Answer:
    """Its result is made only if it is asked for, and only before the next answer is."""

    result: Callable[[], Result]
    doubt: Callable[[], str | None] = lambda: None


def answers(question: Question | LayeredQuestion, control: Control) -> Generator[Answer, None, None]:
    """Ever better answers, the last being final."""
    if question.answers.one_per_group:
        _warn_of_aggregate_keys(question.prepared)
    if isinstance(question, Question):
        yield from _by_chains(question, None, control)
    elif isinstance(plan := layered_approach(question, control), IndependentAnswer):
        yield from _by_layers(question, plan)
    else:
        assert question.convolvable is not None
        yield from _by_chains(question.convolvable, plan, control)


def _by_layers(question: LayeredQuestion, plan: IndependentAnswer) -> Generator[Answer, None, None]:
    names = question.prepared.statement.columns[: -1 if question.answers.one_per_group else None]

    def result() -> Result:
        statistics = plan.estimator.statistics()
        possible = where(statistics["probability"] > 0)
        question.answers.check_count(len(possible))
        columns = [column.take(possible) for column in question.lineage.rows]
        order = in_order(columns, statistics["probability"][possible])
        shown = {name: array[possible[order]] for name, array in statistics.items()}
        return _result(names, [column.take(order) for column in columns], shown)

    for _ in plan.rounds():
        yield Answer(result, plan.doubt)


def _by_chains(question: Question, plan: Approach | None, control: Control) -> Generator[Answer, None, None]:
    options, prepared = question.options, question.prepared
    deadline = time.monotonic() + options.time_limit
    grouped = question.evaluator.answers.one_per_group
    names = prepared.statement.columns[: -1 if grouped else None]
    try:
        plan = plan or approach(question, control)
        if plan.units is None:
            estimates = exactly(plan.known, len(plan.rows))
            table = (
                expectations_of(plan.rows, estimates.probability) if grouped else _marginals_of(plan.rows, estimates)
            )
            yield Answer(lambda: _result(names, *table))
            return
        starts = starts_for(question, deadline, control)
        if grouped:
            tracker: Tracker = MomentTracker(plan.units, plan.rows, options.goal, _probe(question, starts))
        else:
            tracker = Tracker(plan.units, plan.rows, plan.known, options.goal)
        schedule = schedule_for(question, plan.units, tracker, starts, deadline, control)

        def result() -> Result:
            if isinstance(tracker, MomentTracker):
                return _result(names, *tracker.table())
            return _result(names, *_marginals_of(plan.rows, tracker.estimates()))

        for _ in schedule.run():
            yield Answer(result, lambda: doubts(schedule, options))
    finally:
        question.evaluator.close()


def _warn_of_aggregate_keys(prepared: PreparedQuery) -> None:
    if prepared.select is None or prepared.uncertainty is None:
        return
    *keys, _ = prepared.statement.columns
    for place in sorted(aggregate_outputs(prepared.select, prepared.uncertainty) - {len(keys)})[:1]:
        warn(
            f"expectations takes only the last column for the number, so the aggregate {keys[place]} names a group, "
            "and there is one for each of its values; ask for each aggregate in a query of its own",
            ModelWarning,
        )


def starts_for(question: Question, deadline: float, control: Control) -> Starts:
    options, prepared, now = question.options, question.prepared, time.monotonic()
    chains, soon = min(options.chains, options.samples or options.chains), now + max(deadline - now, 0) / 4
    if prepared.composed is not None:
        return prepared.composed.starts(options, chains, soon, control)
    return starting_worlds(prepared.subgraph.graph, prepared.stored, chains, options.moves, options.seed, soon, control)


def schedule_for(
    question: Question, units: Units, tracker: Tracker, starts: Starts, deadline: float, control: Control
) -> Schedule:
    options = question.options
    workers = Workers(_threads(question), options.executor, question.on_caller, control)
    return Schedule(units, tracker, starts, _read(question), options, workers, deadline, control)


def _read(question: Question) -> Flags:
    prepared = question.prepared
    return (
        flags_of(prepared.free, len(prepared.subgraph.graph))
        if prepared.composed is None
        else prepared.composed.is_read
    )


def _probe(question: Question, starts: Starts) -> Probe:
    """It may show a quarter as many worlds as sampling needs."""
    options = question.options
    steps = np.clip((options.samples or 1 / max(options.goal, 1e-6) ** 2) / 4, _LEAST_PROBES, _MOST_PROBES)
    tour = tour_of(question.prepared.subgraph.graph, _read(question), list(starts.worlds))
    return Probe(question.evaluator, tour, int(steps), derive(options.seed, "jumps"))


def _threads(question: Question) -> int:
    """Threads that do little between calls into SQLite would only queue for the interpreter."""
    options, graph = question.options, question.prepared.subgraph.graph
    is_native = isinstance(question.evaluator, CompiledEvaluator) or (options.thin or len(graph)) >= 100_000
    return options.thread_count if is_native or options.executor is not None or options.threads else 1


def _marginals_of(rows: AnswerRows, estimates: Estimates) -> tuple[list[Coded], dict[str, Reals]]:
    possible = where(estimates.probability > 0)
    rows.answers.check_count(len(possible))
    columns = rows.columns(possible)
    order = in_order(columns, estimates.probability[possible])
    return [column.take(order) for column in columns], {
        name: array[possible[order]] for name, array in vars(estimates).items()
    }


def _result(names: tuple[str, ...], columns: list[Coded], statistics: dict[str, Reals]) -> Result:
    values = list(zip(*(column.tolist() for column in columns))) or [()] * len(statistics["probability"])
    return Result(names, values, statistics)
