"""The calls as users get them, from Python and from SQL: each runs within its connection's session."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import apsw

from pdbsqlite._api import asking, declaring, observing, training, views
from pdbsqlite._api.borrowing import borrowed
from pdbsqlite._api.session import session_of

P = ParamSpec("P")
R = TypeVar("R")


def guarded(
    function: Callable[Concatenate[apsw.Connection, P], R], writes: bool = False
) -> Callable[Concatenate[Any, P], R]:
    has_options = any(own.kind == Parameter.VAR_KEYWORD for own in signature(function).parameters.values())

    @wraps(function)
    def call(db: Any, *arguments: P.args, **options: P.kwargs) -> R:
        with borrowed(db) as own, session_of(own).calling(own):
            session = session_of(own)
            if writes:
                session.reserve(own)
            if not (has_options and session.display):
                return function(own, *arguments, **options)
            with session.display(function.__name__) as options["progress"]:
                return function(own, *arguments, **options)

    call.__module__ = "pdbsqlite"
    return cast(Callable[Concatenate[Any, P], R], call)


marginals = guarded(asking.marginals)
iter_marginals = guarded(asking.iter_marginals)
expectations = guarded(asking.expectations)
most_likely = guarded(asking.most_likely)
worlds = guarded(asking.worlds)
influences = guarded(asking.influences)
to_check = guarded(asking.to_check)
explain = guarded(asking.explain)
uncertain_column = guarded(declaring.uncertain_column, writes=True)
uncertain_rows = guarded(declaring.uncertain_rows, writes=True)
uncertain_clusters = guarded(declaring.uncertain_clusters, writes=True)
uncertain_number = guarded(declaring.uncertain_number, writes=True)
factor = guarded(declaring.factor, writes=True)
feature = guarded(declaring.feature, writes=True)
constraint = guarded(declaring.constraint, writes=True)
observe = guarded(observing.observe, writes=True)
drop = guarded(declaring.drop, writes=True)
store_world = guarded(asking.store_world, writes=True)
train = guarded(training.train, writes=True)
materialize = guarded(views.materialize, writes=True)
refresh = guarded(views.refresh)  # it may have nothing to write
