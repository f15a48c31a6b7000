"""Puts the SQL functions and tables on a connection."""

import inspect
import json
import os
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import apsw

from pdbsqlite._api import calls
from pdbsqlite._api.arguments import keywords
from pdbsqlite._api.borrowing import borrowed
from pdbsqlite._api.postponing import Cursor, now_or_later
from pdbsqlite._api.session import clear_errors, session_of
from pdbsqlite._api.tables import Module
from pdbsqlite._errors import Error
from pdbsqlite._options import ExpectationOptions, InfluenceOptions, LikeliestOptions
from pdbsqlite._sql.other_sqlite import check_before_opening

C = TypeVar("C")
WRITING_FUNCTIONS: list[Callable[..., Any]] = [
    calls.uncertain_column,
    calls.uncertain_rows,
    calls.uncertain_clusters,
    calls.uncertain_number,
    calls.factor,
    calls.feature,
    calls.constraint,
    calls.observe,
    calls.drop,
    calls.store_world,
    calls.train,
    calls.materialize,
    calls.refresh,
]
READING_FUNCTIONS: list[Callable[..., Any]] = [calls.explain]
MODULES = [
    Module(calls.marginals, ("probability", "stderr"), ("rhat", "ess")),
    Module(
        calls.expectations,
        ("probability", "mean", "stddev", "stderr", "low", "high"),
        ("rhat", "ess"),
        yielding=("measure", "overall"),
        options=ExpectationOptions,
    ),
    Module(calls.most_likely, (), (), yielding=("rank", "log_weight"), options=LikeliestOptions),
    Module(calls.worlds, (), (), leading=("world",)),
    Module(
        calls.influences,
        ("name", "key", "setting", "chance", "conditional", "stderr", "gain"),
        (),
        yielding=("measure",),
        options=InfluenceOptions,
    ),
    Module(calls.to_check, ("name", "key", "gain"), (), options=InfluenceOptions, has_rows=False),
]
_BUSY_MILLISECONDS = 5000  # as in Python's sqlite3 module
_registered: "weakref.WeakSet[apsw.Connection]" = weakref.WeakSet()


def connect(path: str | os.PathLike[str] = ":memory:", **arguments: Any) -> apsw.Connection:
    """Opens a database with everything registered. Keywords, such as `flags`, go to `apsw.Connection`."""
    arguments.setdefault("flags", apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE | apsw.SQLITE_OPEN_URI)
    check_before_opening(os.fspath(path), bool(arguments["flags"] & apsw.SQLITE_OPEN_URI))
    try:
        db = apsw.Connection(os.fspath(path), **arguments)
    except apsw.BusyError:
        raise
    except apsw.Error as error:
        raise Error(f"cannot open {os.fspath(path)}: {error}") from None
    db.set_busy_timeout(_BUSY_MILLISECONDS)
    return register(db)


def register(connection: C) -> C:
    """Adds the pdb_* functions and the table-valued functions. It reads nothing from the database."""
    with borrowed(connection) as db:
        session_of(db)
        if db not in _registered:
            _add_everything(db)
            _registered.add(db)
    return connection


def _add_everything(db: apsw.Connection) -> None:
    for function in (*WRITING_FUNCTIONS, *READING_FUNCTIONS):
        flags = apsw.SQLITE_DIRECTONLY if function in WRITING_FUNCTIONS else 0
        db.create_scalar_function(f"pdb_{function.__name__}", _in_sql(db, function), flags=flags)
    module: Any
    for module in MODULES:
        db.create_module(module.ask.__name__, module, use_bestindex_object=True, eponymous=True, read_only=True)
    if db.cursor_factory is apsw.Cursor:
        db.cursor_factory = Cursor


def _in_sql(connection: apsw.Connection, function: Callable[..., Any]) -> Callable[..., Any]:
    """A Python twin's keywords become one last argument, in JSON; a summary comes back as JSON."""
    held = weakref.ref(connection)

    def call(*arguments: Any) -> Any:
        db = held()
        assert db is not None
        parameters = list(inspect.signature(function).parameters.values())[1:]
        parameters = [own for own in parameters if own.kind != own.KEYWORD_ONLY]
        required = sum(own.default is own.empty and own.kind != own.VAR_KEYWORD for own in parameters)
        if not required <= len(arguments) <= len(parameters):
            names = ", ".join(own.name if k < required else f"[{own.name}]" for k, own in enumerate(parameters))
            raise Error(f"pdb_{function.__name__}({names}) cannot take {len(arguments)} arguments")
        options = {}
        if len(arguments) == len(parameters) and parameters[-1].kind == parameters[-1].VAR_KEYWORD:
            with clear_errors():
                arguments, options = arguments[:-1], keywords(db, arguments[-1])
        work = partial(function, db, *arguments, **options)
        result = now_or_later(db, work) if function in WRITING_FUNCTIONS else work()
        return json.dumps(result) if isinstance(result, dict) else result

    return call
