"""Runs tasks on the caller's thread, on a pool of threads, or on the user's executor."""

import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar

from pdbsqlite._control import Control
from pdbsqlite._errors import ConvergenceWarning, Error, warn
from pdbsqlite._execution.leases import Lease

T = TypeVar("T")
_Results = list[Any]
_Outcome = _Results | Exception
_REMOTE_BACKLOG = 256  # tasks; chosen to bound the memory of those in flight
_POLL = 0.05  # seconds
GRACE = 3  # seconds that an executor may stay silent past the deadline


class Task(Protocol):
    @property
    def deadline(self) -> float:
        """By the wall clock."""

    def run(self, control: Control, kept: Callable[[int], None], /) -> _Results: ...

    def stand_in(self) -> "Task":
        """What is run here if the executor has not finished in time. It must be quick."""


class Workers:
    def __init__(self, threads: int, executor: Any, on_caller: bool, control: Control) -> None:
        if executor is not None and on_caller:
            raise Error("an executor cannot use functions, collations or modules that exist only on this connection")
        with _blaming_executor():
            # A Dask client would otherwise take tasks that pickle alike for one.
            self._executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        self.count = 1 if on_caller else threads
        self.is_remote = executor is not None
        self._control = control
        self._lease = Lease(control.patience) if self.is_remote else None
        self.kept = 0  # worlds, by local tasks; only for progress reports, so threads may race

    def _count(self, worlds: int) -> None:
        self.kept += worlds

    def run(
        self, tasks: Iterable[tuple[T, Task]], is_light: bool, waiting: Callable[[], None]
    ) -> Generator[tuple[T, _Results], None, None]:
        """Yields results in order, making tasks only as they are needed. `waiting` is called now and then."""
        if self._lease is not None:
            yield from self._on_executor(iter(tasks), self._lease, waiting)
        elif self.count == 1 or is_light:

            def count_and_report(worlds: int) -> None:
                self._count(worlds)
                waiting()

            for label, task in tasks:
                yield label, _run(self._control, task, count_and_report)
        else:
            yield from self._on_threads(tasks, waiting)

    def _on_threads(self, tasks: Iterable[tuple[T, Task]], waiting: Callable[[], None]) -> Iterator[tuple[T, _Results]]:
        with ThreadPoolExecutor(self.count, "pdbsqlite") as pool:
            queue = _Queue[T](lambda task: pool.submit(_outcome, self._control, task, self._count), waiting)
            try:
                yield from queue.results(tasks, 4 * self.count)
            except BaseException:
                self._control.cancelled = True
                pool.shutdown(cancel_futures=True)
                raise

    def _on_executor(
        self, tasks: Iterator[tuple[T, Task]], lease: Lease, waiting: Callable[[], None]
    ) -> Iterator[tuple[T, _Results]]:
        def submit(task: Task) -> "Future[_Outcome]":
            with _blaming_executor():
                return self._executor.submit(partial(_outcome, lease), task)  # type: ignore[no-any-return]

        queue = _Queue[T](submit, waiting, GRACE)
        try:
            if not lease.cancelled:
                yield from queue.results(tasks, _REMOTE_BACKLOG)
        finally:
            finished = {future for _, _, future in queue.pending if future.done()}
            if queue.pending:
                with _blaming_executor():
                    lease.revoke([future for _, _, future in queue.pending])
                    # Threads must have left their private connections before those are closed.
                    wait([future for _, _, future in queue.pending if not future.done()], 1)
        if queue.pending:
            warn("the executor did not finish its tasks in time; are its workers running and free?", ConvergenceWarning)
        for label, task, future in queue.pending:
            yield label, _results(future) if future in finished else self._stand_in(task)
        for label, task in tasks:
            yield label, self._stand_in(task)

    def _stand_in(self, task: Task) -> _Results:
        return _run(self._control, task.stand_in())


class _Queue(Generic[T]):
    """Tasks that have been submitted, and whose results have not been taken."""

    def __init__(
        self, submit: Callable[[Task], "Future[_Outcome]"], waiting: Callable[[], None], grace: float = math.inf
    ) -> None:
        self.pending: deque[tuple[T, Task, Future[_Outcome]]] = deque()
        self._submit, self._waiting, self._grace = submit, waiting, grace

    def results(self, tasks: Iterable[tuple[T, Task]], backlog: int) -> Iterator[tuple[T, _Results]]:
        """Ends early, leaving tasks pending, if the next result is overdue."""
        tasks = iter(tasks)
        while True:
            for label, task in islice(tasks, backlog - len(self.pending)):
                self.pending.append((label, task, self._submit(task)))
            if not self.pending or not self._first_arrives():
                return
            label, _, future = self.pending.popleft()
            yield label, _results(future)

    def _first_arrives(self) -> bool:
        _, task, future = self.pending[0]
        end = max(task.deadline, time.time()) + self._grace
        while not future.done():
            if time.time() > end:
                return False
            wait([future], _POLL)
            self._waiting()
            for _, _, other in self.pending:
                if other.done():
                    _results(other)
        self._waiting()
        return True


def _run(control: Control, task: Task, kept: Callable[[int], None] = lambda _: None) -> _Results:
    with control.in_charge():
        control.check()
        return task.run(control, kept)


def _outcome(control: Control, task: Task, kept: Callable[[int], None] = lambda _: None) -> _Outcome:
    """The task's own exception is returned, so that any which a future raises is the executor's."""
    try:
        return _run(control, task, kept)
    except Exception as error:
        return error


def _results(future: "Future[_Outcome]") -> _Results:
    with _blaming_executor():
        outcome = future.result()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


@contextmanager
def _blaming_executor() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or "a task was cancelled, or its scheduler was lost"
        raise Error(f"the executor failed with {type(error).__name__}: {cause}") from error
