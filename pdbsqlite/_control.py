"""How long work is watched: interrupts, deadlines and progress reports."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import apsw

from pdbsqlite._native.base import Watch

LEAST_PATIENCE = 30  # seconds
_REPORT_INTERVAL = 0.1  # seconds; about the least that a reader notices


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback is told. `fraction` is of the stage, and None when it is not known."""

    stage: str
    fraction: float | None = None
    samples: int = 0
    stderr: float | None = None
    seconds: float = 0

    __module__ = "pdbsqlite"


class OutOfTime(Exception):
    """A deadline passed in the middle of a kernel."""


class Control:
    """`check` may be called from any thread; `report` only from the caller's."""

    def __init__(
        self,
        db: apsw.Connection | None = None,
        progress: Callable[[Progress], object] | None = None,
        patience: float = LEAST_PATIENCE,
    ) -> None:
        self.cancelled = False
        self.patience = patience  # seconds that one run of some SQL may take
        self._db = db
        self._progress = progress
        self._started = time.monotonic()
        self._last = ("", 0.0)

    def check(self) -> None:
        if self.cancelled or (self._db is not None and self._db.is_interrupted):
            raise apsw.InterruptError("interrupted")

    @contextmanager
    def in_charge(self) -> Iterator[None]:
        """Makes this the `current_control` of this thread."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def watch(self, deadline: float = float("inf")) -> Watch:
        """A watch serves one thread, and stays stopped once it has stopped."""

        def check() -> None:
            self.check()
            if time.monotonic() > deadline:
                raise OutOfTime

        return Watch(check)

    def report(self, stage: str, fraction: float | None = None, samples: int = 0, stderr: float | None = None) -> None:
        self.check()
        now = time.monotonic()
        if self._progress is not None and (
            stage != self._last[0] or now - self._last[1] > _REPORT_INTERVAL or fraction == 1
        ):
            self._last = (stage, now)
            self._progress(
                Progress(stage=stage, fraction=fraction, samples=samples, stderr=stderr, seconds=now - self._started)
            )


_current: ContextVar[Control | None] = ContextVar("control", default=None)


def current_control() -> Control:
    """For what outlives a call and is run by kernels, as a grounded factor is, and so can be handed no control."""
    return _current.get() or Control()
