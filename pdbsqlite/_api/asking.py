"""Asking questions. Nothing here but `store_world` writes to the database."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any, Unpack

import apsw

from pdbsqlite._api.session import clear_errors, session_of
from pdbsqlite._control import Control
from pdbsqlite._errors import ConvergenceWarning
from pdbsqlite._options import Keywords, Options
from pdbsqlite._questions.answering import Answer, answers
from pdbsqlite._questions.explanation import explanation
from pdbsqlite._questions.likeliest import likeliest_answer, likeliest_whole_world, updates_for
from pdbsqlite._questions.possible import possible_grounding
from pdbsqlite._questions.question import Question, evidence_of, prepare
from pdbsqlite._result import Result
from pdbsqlite._sql.statement import plain_cursor
from pdbsqlite._sql.transactions import reading


def marginals(db: apsw.Connection, query: str, **options: Unpack[Keywords]) -> Result:
    """Each distinct answer row of `query` with the probability that it is in the answer, likeliest first."""
    return _final(db, query, options, one_per_group=False)


def expectations(db: apsw.Connection, query: str, **options: Unpack[Keywords]) -> Result:
    """The mean, spread and central 95% of the query's last column, for each group named by its other columns."""
    return _final(db, query, options, one_per_group=True)


def iter_marginals(db: apsw.Connection, query: str, **options: Unpack[Keywords]) -> Iterator[Result]:
    """Ever better estimates, the last being what `marginals` returns. All are of the data as it was at the call."""
    question, control = _prepared(db, query, Options.of(options))

    def improving() -> Iterator[Result]:
        with clear_errors(), closing(answers(question, control)) as rounds:
            for answer in rounds:
                result = answer.result()
                yield result
        _warn(answer, result, 3)

    return improving()


def most_likely(db: apsw.Connection, query: str, **options: Unpack[Keywords]) -> Result:
    """The query's answer in the most probable world found."""
    parsed = Options.of(options)
    question, control = _prepared(
        db, query, replace(parsed, evaluator="naive") if parsed.evaluator == "auto" else parsed
    )
    with session_of(db).asking():
        return likeliest_answer(question, control)


def explain(db: apsw.Connection, query: str, **options: Unpack[Keywords]) -> str:
    """Which evaluator and sampler `marginals` would use and why, and how many variables the query touches."""
    question, control = _prepared(db, query, Options.of(options))
    with session_of(db).asking():
        return explanation(question, control)


def store_world(db: apsw.Connection, **options: Unpack[Keywords]) -> int:
    """Writes the most probable values found into the uncertain columns, and returns how many rows changed."""
    session, parsed = session_of(db), Options.of(options)
    control = Control(db, parsed.progress)
    with session.writing(db):
        with session.reading(db, parsed, control) as (snapshot, reader):
            grounding, stored = possible_grounding(
                snapshot, reader, {}, evidence_of(snapshot, parsed)[0], parsed.factors
            )
            updates = updates_for(grounding, likeliest_whole_world(grounding, stored, parsed, control))
        for sql, rows in updates:
            plain_cursor(db).executemany(sql, rows, can_cache=False)
    return sum(len(rows) for _, rows in updates)


def _prepared(
    db: apsw.Connection, query: object, options: Options, one_per_group: bool = False
) -> tuple[Question, Control]:
    session, control = session_of(db), Control(db, options.progress)
    with session.reading(db, options, control) as (snapshot, reader):
        return prepare(snapshot, reader, query, options, one_per_group), control


def _final(db: apsw.Connection, query: object, options: Mapping[str, Any], one_per_group: bool) -> Result:
    question, control = _prepared(db, query, Options.of(options), one_per_group)
    # Unless a statement is open, each one that a proxy runs would clear a pending interrupt.
    with session_of(db).asking(), reading(db) if question.on_caller else nullcontext():
        *_, answer = answers(question, control)
        result = answer.result()
    _warn(answer, result, 4)
    return result


def _warn(answer: Answer, result: Result, stacklevel: int) -> None:
    doubt = answer.doubt(result)
    if doubt is not None:
        warnings.warn(doubt, ConvergenceWarning, stacklevel)
