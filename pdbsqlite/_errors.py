"""What the package raises and warns."""

import inspect
import warnings

import apsw


class Error(apsw.Error):
    """Bad input, or a model or query that cannot be answered. The message names the cause."""

    __module__ = "pdbsqlite"


class ConvergenceWarning(UserWarning):
    """An estimate was returned, but there is reason to doubt it."""

    __module__ = "pdbsqlite"


class ModelWarning(UserWarning):
    """A model or a question is valid, and almost surely not what was meant."""

    __module__ = "pdbsqlite"


class LimitError(Error):
    """A stated limit was passed. A query may still be served by a slower evaluator."""


class TooSlow(LimitError):
    """One run of some SQL passed its time limit, which it would under any evaluator."""


class NoWorldError(Error):
    """`NoWorld`, with those to blame."""


class Declined(Exception):
    """A fast path does not serve this statement. The message says why; a slower path takes over."""


class NoWorld(Exception):
    """A search found no possible world. The caller knows whom to blame."""

    def __init__(self, proven: bool) -> None:
        self.proven = proven


def warn(message: str, category: type[Warning]) -> None:
    """Points at the user's call, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("pdbsqlite.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


class Impossible(Exception):
    """A factor that no variable affects forbids every world."""
