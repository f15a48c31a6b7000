"""Marginals and expectations: exactly as far as that is cheaper, and by sampling for the rest."""

import time
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.answer_rows import AnswerRows, Estimates, Known, exactly, in_order
from pdbsqlite._estimation.closed_form import certain_rows, solve_rows
from pdbsqlite._estimation.convolution import solve_gates
from pdbsqlite._estimation.enumeration import MOST_WORLDS, count_worlds, enumerate_answers, joint_distribution
from pdbsqlite._estimation.islands import CircuitIslands, Islands, OneIsland
from pdbsqlite._estimation.moments import Grouped, MomentTracker, expectations_of
from pdbsqlite._estimation.schedule import Schedule
from pdbsqlite._estimation.tracker import Tracker
from pdbsqlite._estimation.workers import Workers
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._evaluation.naive import NaiveEvaluator
from pdbsqlite._graph.ragged import Flags, Reals, where
from pdbsqlite._options import Options
from pdbsqlite._questions.doubts import doubts
from pdbsqlite._questions.question import Question
from pdbsqlite._result import Result
from pdbsqlite._sampling.elimination import ORDERING_COST, Budget
from pdbsqlite._sampling.starts import starting_worlds
from pdbsqlite._sql.values import Coded

_ENTRIES_A_SECOND = 6e7  # a third or so of what elimination manages, so that sampling has time left
_ENTRIES_AN_UPDATE = 5
_SPARE_ENTRIES = 2.4e8


def budget_for(options: Options, variables: int) -> Budget:
    """In counts, not times, so that one seed always gives one answer."""
    sweeps = 1 / max(options.goal, 1e-6) ** 2 if options.samples is None else options.samples
    spare = _SPARE_ENTRIES if options.samples is None else min(_SPARE_ENTRIES, 4e6 + 1e4 * sweeps)
    sweeps *= (options.thin or variables) / max(variables, 1)
    return Budget(_ENTRIES_AN_UPDATE * sweeps, spare, min(max(_ENTRIES_A_SECOND * options.time_limit, 4e6), 1e18))


@dataclass
class Approach:
    """What is known exactly, and what is left to sample."""

    rows: AnswerRows
    known: Known
    islands: Islands | None
    description: str


def approach(question: Question, control: Control) -> Approach:
    setting, options, evaluator = question.setting, question.options, question.evaluator
    graph, rows = setting.part.graph, AnswerRows(evaluator.answers, evaluator.fixed_rows)
    is_random = isinstance(evaluator, NaiveEvaluator) and not evaluator.repeats
    if not len(graph) and not is_random:
        known = enumerate_answers(graph, setting.free, np.ones(1), evaluator, rows, np.inf, control)
        return Approach(rows, known or Known(), None, "nothing that the query reads is uncertain")
    budget = budget_for(options, len(graph))
    may_solve = options.sampler == "auto" and not is_random
    may_solve &= ORDERING_COST * len(graph) <= min(budget.total, budget.spare + budget.per_variable * len(graph))
    grouped = evaluator.answers.one_per_group
    known, wanted = Known(), None
    if isinstance(evaluator, CompiledEvaluator):
        known, wanted = _solve(question, evaluator, rows, budget if may_solve else None, control)
        if may_solve and not wanted.any() and (not grouped or _has_one_gate_each(rows, known)):
            return Approach(rows, known, None, "elimination and closed forms cover every row")
    worlds = count_worlds(graph, setting.free)
    if may_solve and worlds <= MOST_WORLDS:
        probability = joint_distribution(graph, setting.free, budget_for(options, len(graph)), control)
        seconds = options.time_limit / 2
        listed = (
            None
            if probability is None
            else enumerate_answers(graph, setting.free, probability, evaluator, rows, seconds, control)
        )
        if listed is not None:
            return Approach(rows, listed, None, f"the query sees only {worlds:,.0f} worlds, which are enumerated")
    # A named sampler with `samples` must show every evaluator the same worlds, and `thin` counts over whole worlds.
    keeps_worlds = options.sampler == "metropolis" or options.thin or (options.samples and options.sampler != "auto")
    if isinstance(evaluator, CompiledEvaluator) and wanted is not None and not (grouped or keeps_worlds):
        islands = CircuitIslands(graph, evaluator, wanted)
        solved = "some rows are solved exactly, and " if may_solve and not wanted.all() else ""
        if not len(islands.sizes):
            return Approach(rows, known, None, "no row depends on a variable")
        return Approach(
            rows,
            known,
            islands,
            f"{solved}{len(islands.sizes):,} independent parts are sampled, each for as long as it needs",
        )
    return Approach(rows, Known(), OneIsland(graph, evaluator), "whole worlds are sampled")


def _solve(
    question: Question, evaluator: CompiledEvaluator, rows: AnswerRows, budget: Budget | None, control: Control
) -> tuple[Known, Flags]:
    graph, circuit = question.setting.part.graph, evaluator.circuit
    if budget is None or (evaluator.answers.one_per_group and not circuit.gated):
        return (Known(), np.ones(len(circuit.gate_class), bool)) if circuit.gated else certain_rows(circuit)
    control.report("solving")
    return (
        solve_gates(graph, evaluator, rows, budget, control)
        if circuit.gated
        else solve_rows(graph, circuit, budget, control)
    )


def _has_one_gate_each(rows: AnswerRows, known: Known) -> bool:
    """Whether each group's numbers come from a single gate, which gives one at a time."""
    if known.source is None:
        return False
    grouped = Grouped.of(rows, known.row)
    example = np.zeros(grouped.count, np.int32)
    example[grouped.group] = known.source[grouped.kept]
    return bool((example[grouped.group] == known.source[grouped.kept]).all())


@dataclass
class Answer:
    """Its result is made only if it is asked for, and only before the next answer is."""

    result: Callable[[], Result]
    doubt: Callable[[Result], str | None] = lambda _: None


def answers(question: Question, control: Control) -> Generator[Answer, None, None]:
    """Ever better answers, the last being final."""
    options, setting = question.options, question.setting
    deadline = time.monotonic() + options.time_limit
    grouped = question.evaluator.answers.one_per_group
    names = setting.statement.columns[: -1 if grouped else None]
    try:
        plan = approach(question, control)
        if plan.islands is None:
            estimates = exactly(plan.known, len(plan.rows))
            table = (
                expectations_of(plan.rows, estimates.probability) if grouped else _marginals_of(plan.rows, estimates)
            )
            yield Answer(lambda: _result(names, *table))
            return
        sampler = "block" if options.sampler == "auto" else options.sampler
        chains = min(options.chains, options.samples or options.chains)
        starts = starting_worlds(setting.part.graph, setting.stored, chains, sampler, options.seed, control)
        tracker = MomentTracker(plan.islands, plan.rows) if grouped else Tracker(plan.islands, plan.rows, plan.known)
        workers = Workers(_threads(question), options.executor, question.on_caller, control)
        schedule = Schedule(plan.islands, tracker, starts, sampler, options, workers, deadline, control)

        def result() -> Result:
            if isinstance(tracker, MomentTracker):
                return _result(names, *tracker.table())
            return _result(names, *_marginals_of(plan.rows, tracker.estimates()))

        for _ in schedule.run():
            yield Answer(result, lambda final: doubts(final, options, schedule.is_short, schedule.samples))
    finally:
        question.evaluator.close()


def _threads(question: Question) -> int:
    """Threads that do little between calls into SQLite would only queue for the interpreter."""
    options, graph = question.options, question.setting.part.graph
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
