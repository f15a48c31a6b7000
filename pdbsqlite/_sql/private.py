"""Opens the connections that pdbsqlite keeps to itself, out of reach of the application's connection hooks."""

from collections.abc import Iterator
from threading import RLock, get_ident
from typing import Any

import apsw

from pdbsqlite._sql.functions import add_functions

_opening = RLock()


class _HiddenHooks:
    """Stands in for `apsw.connection_hooks`: empty to the thread that made it, and the real list to all others."""

    def __init__(self, hooks: Any) -> None:
        self._hooks, self._thread = hooks, get_ident()

    def __iter__(self) -> Iterator[Any]:
        return iter(() if get_ident() == self._thread else self._hooks)

    def __getitem__(self, index: int) -> Any:
        return list(self)[index]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._hooks, name)


def private_connection() -> apsw.Connection:
    """An empty database in memory, with SQLite's functions and ours."""
    with _opening:
        hooks = apsw.connection_hooks
        try:
            apsw.connection_hooks = _HiddenHooks(hooks)  # type: ignore[assignment]
            db = apsw.Connection(":memory:")
        finally:
            apsw.connection_hooks = hooks
    add_functions(db)
    return db
