"""Maintained views."""

import time
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any, Unpack

import apsw

from pdbsqlite._api.postponing import resumable
from pdbsqlite._api.session import clear_errors, session_of
from pdbsqlite._catalog import store
from pdbsqlite._errors import ConvergenceWarning, Error, warn
from pdbsqlite._options import Keywords
from pdbsqlite._questions.question import control_for
from pdbsqlite._sql.quoting import fold
from pdbsqlite._sql.statement import checked_text
from pdbsqlite._sql.transactions import reading, require_undo
from pdbsqlite._views import definition, logs, table, upkeep
from pdbsqlite._views.definition import View
from pdbsqlite._views.plan import make_plan

_ATTEMPTS = 5  # chosen: a writer that is always ahead should get an error, not a hang


def materialize(db: apsw.Connection, name: str, query: str, **options: Unpack[Keywords]) -> dict[str, Any]:
    """Stores the marginals of `query` in a new table, which `refresh` keeps up to date. Returns a summary."""
    if not checked_text(name, "the name") or fold(name).startswith(("pdb_", "sqlite_")):
        raise Error(f"a view's name must not be empty, or start with pdb_ or sqlite_: {name!r}")
    return _maintain(db, name, checked_text(query, "the query"), options)


def refresh(db: apsw.Connection, name: str, **options: Unpack[Keywords]) -> dict[str, Any]:
    """Brings a view up to date, or to a smaller `tolerance`. Options are kept for later calls. Returns a summary."""
    with suppress(apsw.BusyError, apsw.ReadOnlyError):  # there may be nothing to write
        session_of(db).reserve(db)
    return _maintain(db, checked_text(name, "the name"), None, options)


def drop_view(db: apsw.Connection, name: str) -> str | None:
    """Returns the view's name, or None if there is no such view."""
    view = definition.load(db, name, in_full=False)
    if view is None:
        return None
    require_undo(db)
    upkeep.remove(db, view)
    logs.prune(db)
    table.sweep(db)
    return view.name


def _maintain(db: apsw.Connection, name: str, query: str | None, given: Mapping[str, Any]) -> dict[str, Any]:
    require_undo(db)
    for _ in range(_ATTEMPTS):
        with suppress(upkeep.Overtaken):
            return _attempt(db, name, query, given)
    raise Error(f"other connections kept writing the view {name!r} while it was being computed")


def _attempt(db: apsw.Connection, name: str, query: str | None, given: Mapping[str, Any]) -> dict[str, Any]:
    session, started = session_of(db), time.monotonic()
    with clear_errors(), reading(db):
        before = definition.load(db, name)
        view = _to_refresh(db, name, before) if query is None else _to_make(db, name, query, before)
        options, view.options = definition.merge_options(view.options, given)
        control = control_for(db, options)
        try:
            with session.reading(db, options, control) as (snapshot, reader):
                plan = make_plan(snapshot, reader, before, view, options, given.get("tolerance") is not None)
        except Error as error:
            raise Error(f"the view {view.name!r}: {error}") from None
    if plan.is_idle and view == before:
        return upkeep.summary(plan, 0)
    if db.readonly("main"):
        raise Error("the database is read-only")
    with session.asking(control), reading(db) if plan.question and plan.question.on_caller else nullcontext():
        outcome = upkeep.estimate(plan, options, control)

    def save() -> dict[str, Any]:
        with session.writing(db, patience=time.monotonic() - started):
            written = upkeep.commit(db, plan, outcome, options)
        if outcome.doubt is not None:
            warn(outcome.doubt, ConvergenceWarning)
        return upkeep.summary(plan, written)

    def save_and_catch_up() -> None:
        try:
            save()
        except upkeep.Overtaken:
            _maintain(db, name, query, given)
        else:
            if not plan.view.untracked:  # the commit that it waited for has left it stale
                _maintain(db, name, None, {option: given[option] for option in given.keys() - {"tolerance"}})

    return resumable(save, save_and_catch_up, upkeep.summary(plan, None))


def _to_refresh(db: apsw.Connection, name: str, before: View | None) -> View:
    if before is None:
        raise Error(f"there is no maintained view named {name!r}")
    if fault := table.fault(db, before):
        raise Error(f"the view {before.name!r}: {fault}; materialize it again, or remove it with pdb_drop")
    return replace(before)


def _to_make(db: apsw.Connection, name: str, query: str, before: View | None) -> View:
    if before is None or not table.is_ours(db, before):
        table.check_name_is_free(db, name)
    if any(fold(declaration.name) == fold(name) for declaration in store.declarations(db)):
        raise Error(f"the name {name!r} is taken by a declaration")
    return View(None, name if before is None else before.name, query)
