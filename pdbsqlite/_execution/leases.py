"""Lets a caller stop tasks that an executor has already started, which `Future.cancel` cannot."""

import os
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import apsw

from pdbsqlite._control import Control

_SECONDS_BETWEEN_LOOKS = 0.1  # as often as progress is reported


class Lease(Control):
    """The control of a question's tasks on an executor.

    Threads share the object itself, processes on this machine see a file appear, and Dask tells its own workers.
    """

    def __init__(self, patience: float) -> None:
        super().__init__(patience=patience)
        self._notice = Path(_temporary_folder(), f"pdbsqlite-stop-{os.urandom(12).hex()}")
        self._next_look = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_next_look": 0.0}  # another machine has another clock

    def check(self) -> None:
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
            if os.path.exists(self._notice) or _dask_has_cancelled():
                raise apsw.InterruptError("interrupted")
        super().check()

    def revoke(self, futures: Sequence["Future[Any]"]) -> None:
        """Stops these, whether they are waiting or running."""
        running = [future for future in futures if not future.cancel() and not future.done()]
        self.cancelled = True

        def tidy(_: object) -> None:
            if all(future.done() for future in running):
                with suppress(OSError):
                    self._notice.unlink()

        if running:
            with suppress(OSError):
                self._notice.touch(exist_ok=False)
            for future in running:
                future.add_done_callback(tidy)


def _temporary_folder() -> str:
    try:
        return tempfile.gettempdir()
    except OSError:  # nothing can be written, so only threads and Dask can be told
        return os.curdir


def _dask_has_cancelled() -> bool:
    """A Dask worker notes that the task in this thread is no longer wanted, but lets it run."""
    try:
        worker = sys.modules["distributed"].get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
    except (KeyError, ValueError, AttributeError):
        return False
    return task is None or task.state == "cancelled"
