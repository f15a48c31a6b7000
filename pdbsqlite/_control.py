"""How long work is watched: interrupts, deadlines and progress reports."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import apsw

from pdbsqlite._native.base import Watch

_REPORT_INTERVAL = 0.1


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

    def __init__(self, db: apsw.Connection | None = None, progress: Callable[[Progress], object] | None = None) -> None:
        self.cancelled = False
        self._db = db
        self._progress = progress
        self._started = time.monotonic()
        self._last = ("", 0.0)

    def check(self) -> None:
        if self.cancelled or (self._db is not None and self._db.is_interrupted):
            raise apsw.InterruptError("interrupted")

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
            self._progress(Progress(stage, fraction, samples, stderr, now - self._started))
