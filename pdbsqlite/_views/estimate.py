"""Runs a question and gives its atoms."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._evaluation.answer_rows import exactly
from pdbsqlite._graph.ragged import number, where
from pdbsqlite._questions.answering import answers, schedule_for, starts_for
from pdbsqlite._questions.approach import approach
from pdbsqlite._questions.doubts import doubts
from pdbsqlite._questions.question import Question
from pdbsqlite._views.atoms import Atom, Speller
from pdbsqlite._views.tracker import AtomTracker


@dataclass
class Outcome:
    atoms: list[Atom] = field(default_factory=list)
    is_exact: bool = True
    floor: float = 0  # of the error of rows that sampling may have missed in some unit
    doubt: str | None = None


def estimate_whole(question: Question, unit: int, speller: Speller, control: Control) -> Outcome:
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
    question: Question, unit_of: Callable[[Any], int], speller: Speller, joins_samples: bool, control: Control
) -> Outcome:
    """The question's last column says which unit a row comes from.

    If the atoms are to join sampled ones, the second or so that a question may spend on being exact buys nothing.
    """
    options, outcome = question.options, Outcome()
    deadline = time.monotonic() + options.time_limit
    try:
        plan = approach(question, control, is_thrifty=joins_samples)
        if plan.units is None:
            schedule, estimates = None, exactly(plan.known, len(plan.rows))
            variance = floor = estimates.stderr
        else:
            tracker = AtomTracker(plan.units, plan.rows, plan.known, options.goal)
            schedule = schedule_for(
                question, plan.units, tracker, starts_for(question, deadline, control), deadline, control
            )
            for _ in schedule.run():
                pass
            estimates, variance, floor = tracker.parts()
            outcome.is_exact = False
            if question.evaluator.fixed_rows is None:
                outcome.floor = 1 / max(float(tracker.samples.min()), 2)
    finally:
        question.evaluator.close()
    kept = where((estimates.probability > 0) | (floor > 0))
    *columns, tags = plan.rows.columns(kept)
    which, first = number([column.codes for column in columns], len(kept))
    plan.rows.answers.check_count(int(np.count_nonzero(np.bincount(which, estimates.probability[kept]))))
    rows, places = list(zip(*(column.take(first).tolist() for column in columns))), which.tolist()
    spelled, units = list(map(speller.spell, rows)), {tag: unit_of(tag) for tag in set(tags.tolist())}
    numbers = (array[kept].tolist() for array in (estimates.probability, variance, floor))
    outcome.atoms = [
        Atom(spelled[place][0], units[tag], spelled[place][1], *own)
        for place, tag, *own in zip(places, tags.tolist(), *numbers)
    ]
    if schedule is not None:
        outcome.doubt = doubts(schedule, options)
    return outcome
