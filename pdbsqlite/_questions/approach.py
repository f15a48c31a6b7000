"""Chooses how to answer: exactly as far as that is cheaper, and by sampling for the rest."""

import math
import time
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.moments import Grouped
from pdbsqlite._estimation.units import OneUnit, Units
from pdbsqlite._evaluation.answer_rows import AnswerRows, Known
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._evaluation.naive import NaiveEvaluator
from pdbsqlite._exact.closed_form import certain_rows, solve_rows
from pdbsqlite._exact.convolution import Convolution
from pdbsqlite._exact.elimination import ORDERING_COST, Budget
from pdbsqlite._exact.enumeration import (
    MOST_WORLDS,
    all_worlds,
    count_worlds,
    enumerate_answers,
    joint_distribution,
    possible_settings,
)
from pdbsqlite._graph.ragged import Flags, indices
from pdbsqlite._options import Options
from pdbsqlite._questions.composing import Composed
from pdbsqlite._questions.focusing import Focus
from pdbsqlite._questions.question import Question

_ENTRIES_A_SECOND = 6e7  # a third or so of what elimination manages, so that sampling has time left
_ENTRIES_AN_UPDATE = 5  # roughly what one update of a sampler costs
_COSTLY_TO_ORDER = 20_000  # variables; from here on, unread ones are summed out before anything is solved
_SPARE_ENTRIES = 2.4e8  # four seconds at the rate above


def budget_for(options: Options, variables: int, is_thrifty: bool = False) -> Budget:
    """In counts, not times, so that one seed always gives one answer.

    Where exactness is worth little, as under `samples`, solving may cost little more than sampling would.
    """
    sweeps = 1 / max(options.goal, 1e-6) ** 2 if options.samples is None else options.samples
    spare = min(_SPARE_ENTRIES, 4e6 + 1e4 * sweeps) if is_thrifty or options.samples else _SPARE_ENTRIES
    sweeps *= (options.thin or variables) / max(variables, 1)
    total = min(max(_ENTRIES_A_SECOND * options.time_limit, 4e6), 1e18)
    return Budget(_ENTRIES_AN_UPDATE * sweeps, spare, total, time.monotonic() + max(options.time_limit, 1))


@dataclass
class Approach:
    """What is known exactly, and what is left to sample."""

    rows: AnswerRows
    known: Known
    units: Units | None
    description: str
    focus: tuple[Focus, Flags] | None = None  # if the units may be narrowed to some rows later: with their slots


def approach(question: Question, control: Control, is_thrifty: bool = False) -> Approach:
    prepared, options, evaluator = question.prepared, question.options, question.evaluator
    graph, rows = prepared.subgraph.graph, AnswerRows(evaluator.answers, evaluator.fixed_rows)
    is_random = isinstance(evaluator, NaiveEvaluator) and not evaluator.repeats
    if prepared.composed is not None:
        return _approach_composite(question, prepared.composed, rows, is_random, control)
    if not len(graph) and not is_random:
        known = enumerate_answers(
            0, prepared.free, np.empty((1, 0), np.int32), np.ones(1), evaluator, rows, np.inf, control
        )
        return Approach(rows, known or Known(), None, "nothing that the query reads is uncertain")
    budget = budget_for(options, len(graph), is_thrifty)
    may_solve = options.sampler == "auto" and not is_random
    may_solve &= ORDERING_COST * len(graph) <= min(budget.total, budget.spare + budget.per_variable * len(graph))
    grouped = evaluator.answers.measures
    known, wanted, focus = Known(), None, None
    # A named sampler with `samples` must show every evaluator the same worlds, and `thin` counts over whole worlds.
    keeps_worlds = options.sampler == "metropolis" or options.thin or (options.samples and options.sampler != "auto")
    is_focused = options.sampler == "auto" and not (grouped or keeps_worlds) and len(graph) > _COSTLY_TO_ORDER
    if isinstance(evaluator, CompiledEvaluator):
        focus = Focus(graph, evaluator)
        if is_focused:
            focus = focus.on(None)
        known, wanted = _solve(focus, rows, budget if may_solve else None, control)
        if may_solve and not wanted.any() and (not grouped or has_one_gate_each(rows, known)):
            return Approach(rows, known, None, "elimination and closed forms cover every row")
    if may_solve and (listed := _enumerated(question, rows, control, is_thrifty)) is not None:
        return listed
    if focus is not None and wanted is not None and not (grouped or keeps_worlds):
        is_gated, is_auto = focus.evaluator.circuit.gated, options.sampler == "auto"
        if is_auto and not (is_gated and is_focused):
            focus = focus.on(None if is_gated else wanted)
        units = focus.units(wanted)
        solved = "some rows are solved exactly, and " if may_solve and not wanted.all() else ""
        if not len(units.sizes):
            return Approach(rows, known, None, "no row depends on a variable")
        return Approach(
            rows,
            known,
            units,
            f"{solved}independent parts are sampled for as long as each needs; there are {len(units.sizes):,}",
            (focus, wanted) if is_auto and not is_gated and options.samples is None else None,
        )
    return Approach(rows, Known(), OneUnit(graph, evaluator), "whole worlds are sampled")


def _approach_composite(
    question: Question, composed: Composed, rows: AnswerRows, is_random: bool, control: Control
) -> Approach:
    options = question.options
    may_solve = options.sampler == "auto" and options.proposal is None and not is_random
    if may_solve and (listed := _enumerated(question, rows, control)) is not None:
        return listed
    model = composed.sampled_by(options)
    moves = "the proposal" if model.propose else f"single-row{' and split-merge' * (model.sampler == 'block')} moves"
    return Approach(
        rows, Known(), OneUnit(model.graph, question.evaluator, model), f"whole worlds are sampled, with {moves}"
    )


def _enumerated(question: Question, rows: AnswerRows, control: Control, is_thrifty: bool = False) -> Approach | None:
    prepared, options = question.prepared, question.options
    graph, seen, composed = prepared.subgraph.graph, prepared.free, prepared.composed
    worlds = count_worlds(graph, seen) * math.prod(
        space.count_worlds() for space in (composed.model.spaces if composed else [])
    )
    if worlds > MOST_WORLDS:
        return None
    probability = joint_distribution(graph, seen, budget_for(options, len(graph), is_thrifty), control)
    if probability is None:
        return None
    variables, (settings, probability) = len(graph), possible_settings(graph, seen, probability)
    if composed is not None:
        with composed.blaming():
            settings, probability = all_worlds(composed.model, seen, settings, probability, control)
        variables, seen = len(composed.variables), indices(len(composed.variables))
    known = enumerate_answers(
        variables, seen, settings, probability, question.evaluator, rows, options.time_limit / 2, control
    )
    return (
        None
        if known is None
        else Approach(rows, known, None, f"the query sees only {worlds:,.0f} worlds, which are enumerated")
    )


def _solve(focus: Focus, rows: AnswerRows, budget: Budget | None, control: Control) -> tuple[Known, Flags]:
    graph, evaluator, circuit = focus.graph, focus.evaluator, focus.evaluator.circuit
    if budget is None or (evaluator.answers.measures and not circuit.gated):
        return (Known(), np.ones(len(circuit.gate_class), bool)) if circuit.gated else certain_rows(circuit)
    control.report("solving")
    if not circuit.gated:
        return solve_rows(graph, circuit, budget, control)
    convolution = Convolution(graph, evaluator, rows, budget, control)
    return convolution.known, convolution.left


def has_one_gate_each(rows: AnswerRows, known: Known) -> bool:
    """Whether each group's numbers come from a single gate, which gives one at a time."""
    if known.source is None:
        return False
    grouped = Grouped.of(rows, known.row)
    example = np.zeros(grouped.count, np.int32)
    example[grouped.group] = known.source[grouped.kept]
    return bool((example[grouped.group] == known.source[grouped.kept]).all())
