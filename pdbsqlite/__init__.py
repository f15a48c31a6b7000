"""A probabilistic database inside SQLite."""

from pdbsqlite._api.calls import (
    constraint,
    drop,
    expectations,
    explain,
    factor,
    feature,
    influences,
    iter_marginals,
    marginals,
    materialize,
    most_likely,
    observe,
    refresh,
    store_world,
    to_check,
    train,
    uncertain_clusters,
    uncertain_column,
    uncertain_number,
    uncertain_rows,
    worlds,
)
from pdbsqlite._api.connection import connect, register
from pdbsqlite._clients.extension.location import loadable_path
from pdbsqlite._clients.frames import load
from pdbsqlite._control import Progress
from pdbsqlite._errors import ConvergenceWarning, Error, ModelWarning
from pdbsqlite._questions.python_hooks import World
from pdbsqlite._recipes.dedupe.deduplicating import dedupe
from pdbsqlite._result import Result

__all__ = [
    "ConvergenceWarning",
    "Error",
    "ModelWarning",
    "Progress",
    "Result",
    "World",
    "connect",
    "constraint",
    "dedupe",
    "drop",
    "expectations",
    "explain",
    "factor",
    "feature",
    "influences",
    "iter_marginals",
    "load",
    "loadable_path",
    "marginals",
    "materialize",
    "most_likely",
    "observe",
    "refresh",
    "register",
    "store_world",
    "to_check",
    "train",
    "uncertain_clusters",
    "uncertain_column",
    "uncertain_number",
    "uncertain_rows",
    "worlds",
]
