"""Runs a question and gives its atoms."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.unit_atoms import AtomChances
from pdbsqlite._evaluation.answer_rows import AnswerRows, exactly
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._graph.ragged import Array, number, where
from pdbsqlite._questions.answering import answers, schedule_for, starts_for
from pdbsqlite._questions.approach import Approach, approach
from pdbsqlite._questions.by_units import UnitAnswer
from pdbsqlite._questions.chained import ChainedAnswer
from pdbsqlite._questions.choosing import LayeredPlan, LayeredQuestion, layered_approach
from pdbsqlite._questions.doubts import doubts
from pdbsqlite._questions.question import Question
from pdbsqlite._sql.values import Coded
from pdbsqlite._views.atoms import Atom, Speller
from pdbsqlite._views.tracker import AtomTracker


@dataclass
class Outcome:
    atoms: list[Atom] = field(default_factory=list)
    is_exact: bool = True
    floor: float = 0  # of the error of rows that sampling may have missed in some unit
    doubt: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Pieces:
    """Some units of a divided lineage."""

    plan: UnitAnswer
    ids: Array  # of each piece's unit
    answers: Answers
    floor: float  # for rows that these units, or stored ones, may yield unseen; 0 if no other unit could yield them
    on_caller = False


def estimate_pieces(pieces: Pieces, speller: Speller) -> Outcome:
    plan = pieces.plan
    for _ in plan.rounds():
        pass
    piece, numbers, chances = plan.atoms()
    columns = plan.columns(piece, numbers)
    return Outcome(
        _atoms(columns, pieces.ids[piece].tolist(), chances, speller, pieces.answers),
        is_exact=not plan.needs_samples,
        floor=max(pieces.floor, 1 / plan.worlds) if pieces.floor and plan.worlds else pieces.floor,
        doubt=plan.doubt(),
    )


def _atoms(
    columns: list[Coded], units: list[int], chances: AtomChances, speller: Speller, answers: Answers
) -> list[Atom]:
    which, first = number([column.codes for column in columns], len(units))
    answers.check_count(int(np.count_nonzero(np.bincount(which, chances.probability))))
    spelled = list(map(speller.spell, zip(*(column.take(first).tolist() for column in columns))))
    numbers = (array.tolist() for array in vars(chances).values())
    return [Atom(spelled[k][0], unit, spelled[k][1], *own) for k, unit, *own in zip(which.tolist(), units, *numbers)]


def estimate_whole(question: Question | LayeredQuestion, unit: int, speller: Speller, control: Control) -> Outcome:
    """The answer as `marginals` gives it, as one unit."""
    *_, answer = answers(question, control)
    result = answer.result()
    statistics = zip(result._statistics["probability"].tolist(), result._statistics["stderr"].tolist())
    atoms = [
        Atom(answer=name, unit=unit, spelling=spelling, probability=probability, variance=stderr**2, floor=0)
        for (name, spelling), (probability, stderr) in zip(map(speller.spell, result._values), statistics)
    ]
    # Even if every row is exact, others may have been sampled for and never seen.
    return Outcome(atoms, is_exact=False, doubt=answer.doubt())


def estimate_units(
    question: Question | LayeredQuestion,
    unit_of: Callable[[Any], int],
    speller: Speller,
    joins_samples: bool,
    control: Control,
) -> Outcome:
    """The question's last column says which unit a row comes from.

    If the atoms are to join sampled ones, the second or so that a question may spend on being exact buys nothing.
    """
    outcome = Outcome()
    if isinstance(question, Question):
        rows, chances = _by_chains(question, None, joins_samples, outcome, control)
    elif not isinstance(plan := layered_approach(question, control), Approach):
        chances = _by_layers(plan, outcome)
        rows = AnswerRows(question.answers, plan.rows)
    else:
        assert question.convolvable is not None
        rows, chances = _by_chains(question.convolvable, plan, joins_samples, outcome, control)
    kept = where((chances.probability > 0) | (chances.floor > 0))
    *columns, tags = rows.columns(kept)
    units = {tag: unit_of(tag) for tag in set(tags.tolist())}
    outcome.atoms = _atoms(columns, [units[tag] for tag in tags.tolist()], chances.take(kept), speller, rows.answers)
    return outcome


def _by_layers(plan: LayeredPlan, outcome: Outcome) -> AtomChances:
    """Any union of the rows meets the tolerance."""
    for _ in plan.rounds():
        pass
    statistics = plan.statistics()
    worlds = plan.worlds if isinstance(plan, UnitAnswer) else plan.estimator.worlds
    chance, floor = statistics["probability"], np.where(statistics["stderr"] > 0, 1 / statistics["ess"], 0)
    outcome.is_exact, outcome.doubt = not plan.needs_samples, plan.doubt()
    is_open = plan.needs_samples and bool(plan.division.pieces.open) if isinstance(plan, UnitAnswer) else False
    outcome.floor = (is_open or (isinstance(plan, ChainedAnswer) and plan.is_in_sql)) / max(worlds, 1)
    return AtomChances.of_worlds(chance, floor)


def _by_chains(
    question: Question, plan: Approach | None, is_thrifty: bool, outcome: Outcome, control: Control
) -> tuple[AnswerRows, AtomChances]:
    options = question.options
    deadline = time.monotonic() + options.time_limit
    try:
        plan = plan or approach(question, control, is_thrifty)
        if plan.units is None:
            estimates = exactly(plan.known, len(plan.rows))
            return plan.rows, AtomChances(estimates.probability, estimates.stderr, estimates.stderr)
        tracker = AtomTracker(plan.units, plan.rows, plan.known, options.goal)
        schedule = schedule_for(
            question, plan.units, tracker, starts_for(question, deadline, control), deadline, control
        )
        for _ in schedule.run():
            pass
        estimates, variance, floor = tracker.parts()
    finally:
        question.evaluator.close()
    outcome.is_exact, outcome.doubt = False, doubts(schedule, options)
    if question.evaluator.fixed_rows is None:
        outcome.floor = 1 / max(float(tracker.samples.min()), 2)
    return plan.rows, AtomChances(estimates.probability, variance, floor)
