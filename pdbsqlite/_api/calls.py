"""The calls as users get them, from Python and from SQL: each runs within its connection's session."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import apsw

from pdbsqlite._api import asking, declaring, training, views
from pdbsqlite._api.session import session_of

F = TypeVar("F", bound=Callable[..., Any])


def _guarded(function: F, writes: bool = False) -> F:
    @wraps(function)
    def call(db: apsw.Connection, *arguments: Any, **options: Any) -> Any:
        session = session_of(db)
        with session.calling(db):
            if writes:
                session.reserve(db)
            return function(db, *arguments, **options)

    call.__module__ = "pdbsqlite"
    return cast(F, call)


marginals = _guarded(asking.marginals)
iter_marginals = _guarded(asking.iter_marginals)
expectations = _guarded(asking.expectations)
most_likely = _guarded(asking.most_likely)
explain = _guarded(asking.explain)
uncertain_column = _guarded(declaring.uncertain_column, writes=True)
uncertain_rows = _guarded(declaring.uncertain_rows, writes=True)
uncertain_clusters = _guarded(declaring.uncertain_clusters, writes=True)
uncertain_number = _guarded(declaring.uncertain_number, writes=True)
factor = _guarded(declaring.factor, writes=True)
feature = _guarded(declaring.feature, writes=True)
constraint = _guarded(declaring.constraint, writes=True)
drop = _guarded(declaring.drop, writes=True)
store_world = _guarded(asking.store_world, writes=True)
train = _guarded(training.train, writes=True)
materialize = _guarded(views.materialize, writes=True)
refresh = _guarded(views.refresh)  # it may have nothing to write
