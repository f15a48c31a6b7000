"""The user's SQL functions, which fail and return values as they would under the sqlite3 module."""

import sqlite3
from collections.abc import Callable
from typing import Any

from pdbsqlite._sql.bindings import plain


def scalar(function: Callable[..., Any], what: str = "user-defined function raised exception") -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        try:
            return plain(function(*arguments))
        except Exception as error:
            raise sqlite3.OperationalError(what) from error

    return call


def aggregate(kind: Callable[[], Any], is_window: bool = False) -> Callable[[], Any]:
    """A factory as APSW takes it. The state is made at the first row, and without one the result is NULL."""

    def method(name: str) -> Callable[..., Any]:
        def call(state: list[Any], *arguments: Any) -> Any:
            if name == "step" and not state:
                state.append(kind())
            return getattr(state[0], name)(*arguments) if state else None

        return scalar(call, f"user-defined aggregate's {name!r} method raised error")

    methods = [method(name) for name in ("step", "finalize", *("value", "inverse") * is_window)]
    return lambda: ([], *methods)
