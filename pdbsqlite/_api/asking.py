"""Asking questions. Nothing here but `store_world` writes to the database."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from typing import Unpack

import apsw
import numpy as np

from pdbsqlite._api.session import clear_errors, session_of
from pdbsqlite._control import Control
from pdbsqlite._errors import ConvergenceWarning, Error, warn
from pdbsqlite._graph.ragged import indices
from pdbsqlite._influence.inquiry import Inquiry
from pdbsqlite._options import (
    ExpectationKeywords,
    ExpectationOptions,
    InfluenceKeywords,
    InfluenceOptions,
    Keywords,
    LikeliestKeywords,
    LikeliestOptions,
    Options,
)
from pdbsqlite._questions.answering import Answer, answers
from pdbsqlite._questions.choosing import LayeredQuestion, choose
from pdbsqlite._questions.each_world import EachWorld
from pdbsqlite._questions.explanation import explanation
from pdbsqlite._questions.likeliest import (
    likeliest_answer,
    likeliest_numbers,
    likeliest_whole_world,
    likeliest_with_numbers,
    updates_for,
)
from pdbsqlite._questions.numbers import number_part, ready_for_numbers
from pdbsqlite._questions.possible import possible_grounding
from pdbsqlite._questions.question import Question, answers_for, control_for, evaluated, evidence_of, prepare_query
from pdbsqlite._result import Result
from pdbsqlite._sql.statement import plain_cursor
from pdbsqlite._sql.transactions import reading, require_undo
from pdbsqlite._sql.values import Row
from pdbsqlite._views.plan import Versions


def marginals(db: apsw.Connection, query: str, **options: Unpack[Keywords]) -> Result:
    """Each distinct answer row of `query` with the probability that it is in the answer, likeliest first."""
    return _final(db, query, Options.of(options))


def expectations(db: apsw.Connection, query: str, **options: Unpack[ExpectationKeywords]) -> Result:
    """The mean, spread and central `level` of the last `measures` columns, for each group named by the others."""
    return _final(db, query, ExpectationOptions.of(options))


def iter_marginals(db: apsw.Connection, query: str, **options: Unpack[Keywords]) -> Iterator[Result]:
    """Ever better estimates, the last being what `marginals` returns. All are of the data as it was at the call."""
    question, control = _chosen(db, query, Options.of(options))

    def improving() -> Iterator[Result]:
        session, last = session_of(db), None
        with closing(answers(question, control)) as rounds:
            while True:
                # Between rounds the connection is the caller's, so nothing is held.
                with session.calling(db), session.asking(control):
                    answer = next(rounds, None)
                    if answer is None:
                        break
                    last, result = answer, answer.result()
                yield result
                with clear_errors():
                    control.check()
        if last is not None:
            _warn(last)

    return improving()


def most_likely(db: apsw.Connection, query: str, **options: Unpack[LikeliestKeywords]) -> Result:
    """The query's answer in the most probable world found, or in each of the `n` most probable."""
    session, parsed = session_of(db), LikeliestOptions.of(options)
    if parsed.n > 1:
        return _in_each_world(db, query, parsed, lambda each: each.likeliest(parsed.n))
    parsed = replace(parsed, evaluator="naive") if parsed.evaluator == "auto" else parsed
    control = control_for(db, parsed)
    with session.reading(db, parsed, control) as (snapshot, reader):
        prepared = prepare_query(snapshot, reader, query, parsed, most_left_out=0)  # spaces find it by themselves
        rows = answers_for(reader, prepared, parsed)
        if prepared.numbers is None:
            search = partial(likeliest_answer, evaluated(reader, prepared, rows, parsed))
        else:
            search = partial(likeliest_with_numbers, prepared, prepared.template(reader), rows, parsed)
    with session.asking(control):
        found = search(control)
    return Result(found.columns, found._values, {"rank": np.ones(len(found), int), "log_weight": np.zeros(len(found))})


def worlds(db: apsw.Connection, query: str, **options: Unpack[Keywords]) -> Result:
    """The query's rows in each of `samples` sampled worlds."""
    parsed = Options.of(options)
    if parsed.tolerance is not None:
        raise Error("option tolerance is for estimates; give the number of worlds as samples")
    return _in_each_world(db, query, parsed, EachWorld.sampled)


def _in_each_world(db: apsw.Connection, query: str, options: Options, ask: Callable[[EachWorld], Result]) -> Result:
    control = control_for(db, options)
    with session_of(db).reading(db, options, control) as (snapshot, reader):
        prepared = prepare_query(snapshot, reader, query, options)
        return ask(
            EachWorld(prepared, prepared.template(reader), answers_for(reader, prepared, options), options, control)
        )


def influences(db: apsw.Connection, query: str, **options: Unpack[InfluenceKeywords]) -> Result:
    """For each answer row, the `top` variables that bear on it, and its probability under each of their settings."""
    return inquiry(db, query, **options).influences()


def to_check(db: apsw.Connection, query: str, **options: Unpack[InfluenceKeywords]) -> Result:
    """The `top` variables whose checking would remove most doubt from the answer."""
    return inquiry(db, query, **options).to_check()


def inquiry(db: apsw.Connection, query: str, **options: Unpack[InfluenceKeywords]) -> Inquiry:
    parsed = InfluenceOptions.of(options)
    with session_of(db).reading(db, parsed, control_for(db, parsed)) as (snapshot, reader):
        found = Inquiry(snapshot, reader, query, parsed)
    if found.doubt is not None:
        warn(found.doubt, ConvergenceWarning)
    return found


def explain(db: apsw.Connection, query: str, **options: Unpack[ExpectationKeywords]) -> str:
    """How `marginals` would answer, or with `measures` or `level` how `expectations` would, and why."""
    kind = ExpectationOptions if options.keys() & {"measures", "level"} else Options
    question, control = _chosen(db, query, kind.of(options))
    with session_of(db).asking(control):
        return explanation(question, control)


def store_world(db: apsw.Connection, **options: Unpack[Keywords]) -> int:
    """Writes the most probable values found into the uncertain columns, and returns how many rows changed."""
    session, parsed = session_of(db), Options.of(options)
    control, started = control_for(db, parsed), time.monotonic()
    if db.readonly("main"):
        raise Error("the database is read-only")
    require_undo(db)

    def search() -> tuple[Versions, list[tuple[str, list[Row]]]]:
        with session.reading(db, parsed, control) as (snapshot, reader):
            evidence = evidence_of(snapshot, parsed)[0]
            grounding, stored = possible_grounding(snapshot, reader, {}, evidence, parsed.factors, snapshot.model)
            grounding, stored = ready_for_numbers(reader, grounding, stored, indices(len(stored)), parsed)
            world, model = likeliest_whole_world(grounding, stored, parsed, control), snapshot.model
            part = number_part(reader, model, grounding, stored, indices(len(world)), model.has_numbers, parsed)
            numbers = np.empty(0) if part is None else likeliest_numbers(part, world, parsed, control)
            return Versions.of(db), updates_for(grounding, world, numbers)

    versions, updates = search()
    with session.writing(db, patience=time.monotonic() - started):
        if Versions.of(db) != versions:  # the rows may be others now; with the lock held, they will stay as they are
            _, updates = search()
        for sql, rows in updates:
            plain_cursor(db).executemany(sql, rows, can_cache=False)
    return sum(len(rows) for _, rows in updates)


def _chosen(db: apsw.Connection, query: object, options: Options) -> tuple[Question | LayeredQuestion, Control]:
    session, control = session_of(db), control_for(db, options)
    with session.reading(db, options, control) as (snapshot, reader):
        return choose(snapshot, reader, query, options), control


def _final(db: apsw.Connection, query: object, options: Options) -> Result:
    question, control = _chosen(db, query, options)
    # The user's own functions may read tables, and must find them the same in every world.
    with session_of(db).asking(control), reading(db) if question.on_caller else nullcontext():
        *_, answer = answers(question, control)
        result = answer.result()
    _warn(answer)
    return result


def _warn(answer: Answer) -> None:
    doubt = answer.doubt()
    if doubt is not None:
        warn(doubt, ConvergenceWarning)
