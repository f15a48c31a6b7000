"""Marginals and expectations, from an approach to a result."""

import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._analysis.aggregate_outputs import aggregate_outputs
from pdbsqlite._control import Control
from pdbsqlite._errors import ModelWarning, warn
from pdbsqlite._estimation.jumps import Probe, tour_of
from pdbsqlite._estimation.moment_tracker import MomentTracker
from pdbsqlite._estimation.moments import expectations_of, possible_numbers
from pdbsqlite._estimation.schedule import Schedule
from pdbsqlite._estimation.tracker import Tracker
from pdbsqlite._estimation.units import Units
from pdbsqlite._evaluation.answer_rows import AnswerRows, Estimates, exactly, in_order
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._execution.workers import Workers
from pdbsqlite._graph.ragged import Array, Flags, Reals, flags_of, where
from pdbsqlite._grounding.tabulating import UNNOTICED
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import Approach, approach
from pdbsqlite._questions.choosing import LayeredPlan, LayeredQuestion, layered_approach
from pdbsqlite._questions.doubts import doubts
from pdbsqlite._questions.question import PreparedQuery, Question
from pdbsqlite._questions.stages import Stages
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
    if question.answers.measures:
        _warn_of_aggregate_keys(question.prepared, question.options)
    if isinstance(question, Question):
        yield from _by_chains(question, None, control)
    elif not isinstance(plan := layered_approach(question, control), Approach):
        yield from _by_layers(question, plan)
    else:
        assert question.convolvable is not None
        yield from _by_chains(question.convolvable, plan, control)


def _by_layers(question: LayeredQuestion, plan: LayeredPlan) -> Generator[Answer, None, None]:
    def result() -> Result:
        statistics = plan.statistics()
        possible = where(statistics["probability"] > 0)
        columns = [column.take(possible) for column in plan.rows]
        return _result(question, columns, {name: array[possible] for name, array in statistics.items()})

    for _ in plan.rounds():
        yield Answer(result, plan.doubt)


def _by_chains(question: Question, plan: Approach | None, control: Control) -> Generator[Answer, None, None]:
    options = question.options
    deadline = time.monotonic() + options.time_limit
    try:
        plan = plan or approach(question, control)
        if plan.units is None:
            estimates = exactly(plan.known, len(plan.rows))
            if options.measures:
                grouped, chances = possible_numbers(plan.rows, estimates.probability)
                table = grouped.keys, expectations_of(grouped, chances, options.level)
            else:
                table = _marginals_of(plan.rows, estimates)
            yield Answer(lambda: _result(question, *table))
            return
        starts = starts_for(question, deadline, control)
        if options.measures:
            tracker = MomentTracker(plan.units, plan.rows, options.goal, options.level, _probe(question, starts))
            schedule = schedule_for(question, plan.units, tracker, starts, deadline, control)

            def doubt() -> str | None:
                rough = tracker.roughness() if options.samples is None else None
                return doubts(schedule, options) or rough

            for _ in schedule.run():
                yield Answer(lambda: _result(question, *tracker.table()), doubt)
            return

        def scheduled(units: Units, tracker: Tracker, starts: Starts, options: Options) -> Schedule:
            return schedule_for(replace(question, options=options), units, tracker, starts, deadline, control)

        rows, stages = plan.rows, Stages(plan, starts, options, scheduled)
        for _ in stages.run():
            yield Answer(
                lambda: _result(question, *_marginals_of(rows, stages.estimates())),
                lambda: doubts(stages.schedule, options),
            )
    finally:
        question.evaluator.close()


def _warn_of_aggregate_keys(prepared: PreparedQuery, options: Options) -> None:
    if prepared.select is None or prepared.uncertainty is None:
        return
    keys = prepared.statement.columns[: -options.measures]
    taken = "column for the number" if options.measures == 1 else f"{options.measures} columns for numbers"
    for place in sorted(aggregate_outputs(prepared.select, prepared.uncertainty) & set(range(len(keys))))[:1]:
        warn(
            f"expectations takes only the last {taken}, so the aggregate {keys[place]} names a group, and there is "
            "one for each of its values; put the aggregates last, and give their count as the option measures",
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
    return rows.columns(possible), {name: array[possible] for name, array in vars(estimates).items()}


def _result(question: Question | LayeredQuestion, columns: list[Coded], statistics: dict[str, Array]) -> Result:
    """For expectations, the last of the columns is each group's measure."""
    options, names = question.options, question.prepared.statement.columns
    keys = len(names) - options.measures
    question.answers.check_count(len(statistics["probability"]))
    order = in_order(columns, statistics["probability"])
    statistics = {name: array[order] for name, array in statistics.items()}
    if (left_out := question.prepared.grounding.left_out) > UNNOTICED:
        reach = abs(statistics["mean"]) + statistics["stddev"] + 1 if options.measures else 1
        statistics["stderr"] = statistics["stderr"] + left_out * reach
    if options.measures:
        statistics["overall"] = statistics["probability"] * statistics["mean"]
        statistics["measure"] = np.array(names[keys:], object)[columns[keys].take(order).tolist()]
    values = list(zip(*(column.take(order).tolist() for column in columns[:keys]))) or [()] * len(order)
    result = Result(names[:keys], values, statistics)
    result._level = options.level
    return result._showing(*["measure"] * (options.measures > 1))
