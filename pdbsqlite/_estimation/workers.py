"""Runs tasks on the caller's thread, on a pool of threads, or on the user's executor."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._estimation.task import Task, Trace, run_task

T = TypeVar("T")
_REMOTE_BACKLOG = 256


class Workers:
    def __init__(self, threads: int, executor: Any, on_caller: bool, control: Control) -> None:
        if executor is not None and on_caller:
            raise Error("an executor cannot use functions, collations or modules that exist only on this connection")
        # A Dask client would otherwise take tasks that pickle alike for one.
        self._executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        self.count = 1 if on_caller else threads
        self.is_remote = executor is not None
        self._control = control
        self.kept = 0  # worlds, by local tasks; only for progress reports, so threads may race

    def _count(self, worlds: int) -> None:
        self.kept += worlds

    def run(
        self, tasks: Iterable[tuple[T, Task]], is_light: bool, waiting: Callable[[], None]
    ) -> Iterator[tuple[T, list[Trace]]]:
        """Yields results in order, making tasks only as they are needed. `waiting` is called now and then."""
        if self.is_remote:
            yield from self._gather(tasks, lambda task: self._executor.submit(run_task, task), _REMOTE_BACKLOG, waiting)
        elif self.count == 1 or is_light:

            def count_and_report(worlds: int) -> None:
                self._count(worlds)
                waiting()

            for label, task in tasks:
                yield label, run_task(task, self._control, count_and_report)
        else:
            with ThreadPoolExecutor(self.count, "pdbsqlite") as pool:
                try:
                    yield from self._gather(
                        tasks,
                        lambda task: pool.submit(run_task, task, self._control, self._count),
                        4 * self.count,
                        waiting,
                    )
                except BaseException:
                    self._control.cancelled = True
                    raise

    @staticmethod
    def _gather(
        tasks: Iterable[tuple[T, Task]],
        submit: Callable[[Task], "Future[list[Trace]]"],
        backlog: int,
        waiting: Callable[[], None],
    ) -> Iterator[tuple[T, list[Trace]]]:
        pending: deque[tuple[T, Future[list[Trace]]]] = deque()

        def first() -> tuple[T, list[Trace]]:
            while not wait([pending[0][1]], 0.05).done:
                waiting()
                for _, other in pending:
                    if other.done():
                        other.result()
            waiting()
            label, future = pending.popleft()
            return label, future.result()

        try:
            for label, task in tasks:
                pending.append((label, submit(task)))
                if len(pending) >= backlog:
                    yield first()
            while pending:
                yield first()
        finally:
            for _, future in pending:
                future.cancel()
