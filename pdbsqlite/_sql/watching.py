"""Lets interrupts reach running SQL, and ends SQL that may never end by itself."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import apsw

from pdbsqlite._control import Control, current_control
from pdbsqlite._errors import TooSlow
from pdbsqlite._sql.schema import Reach, Schema

# All in steps of SQLite's virtual machine, which takes some fifty million in a second.
_BETWEEN_CHECKS = 200_000
STEPS_FOR_A_ROW = 1000
_STEPS_FOR_A_PAIR = 16


def watch(db: apsw.Connection, check: Callable[[], None], name: object = None) -> None:
    """Calls `check`, which may raise, every few milliseconds of SQL."""
    db.set_progress_handler(lambda: check() is not None, _BETWEEN_CHECKS, id=name)  # type: ignore[func-returns-value]


@contextmanager
def watched(db: apsw.Connection, check: Callable[[], None]) -> Iterator[None]:
    """The caller's own handlers stay."""
    name = object()
    try:
        watch(db, check, name)
        yield
    finally:
        db.set_progress_handler(None, id=name)


def fair_steps(schema: Schema, reach: Reach, may_pair: bool = True) -> float:
    """The work that the size of the tables accounts for. SQL that needs no more is large, and not runaway."""
    rows = sum(schema.most_rows(relation) for relation in reach.relations if relation.kind == "table")
    is_finite = not reach.recurs and all(
        relation.kind != "function" or relation.name.startswith(("json", "carray", "pdb_"))
        for relation in reach.relations
    )
    return rows * (STEPS_FOR_A_ROW + _STEPS_FOR_A_PAIR * rows * (may_pair and is_finite))


class Stopwatch:
    """Ends a run that has outlasted the control's patience and also taken more than `steps`.

    Without a control of its own it obeys that of the call under way, so it can be kept from one call to the next.
    """

    def __init__(self, what: str, steps: float = 0, control: Control | None = None) -> None:
        self.steps = steps
        self._what, self._control = what, control
        self._started, self._taken = math.inf, 0

    def __enter__(self) -> None:
        self._started, self._taken = time.monotonic(), 0

    def __exit__(self, *_: object) -> None:
        self._started = math.inf

    def check(self) -> None:
        """For `watch`."""
        control = self._control or current_control()
        control.check()
        self._taken += _BETWEEN_CHECKS
        if self._taken > self.steps and time.monotonic() - self._started > control.patience:
            raise TooSlow(
                f"{self._what} takes over {control.patience:g} seconds; check its joins and recursion, or raise seconds"
            )
