"""Follows several plans in step, so that workers can do their pieces of work side by side."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from pdbsqlite._control import Control
from pdbsqlite._execution.workers import Workers
from pdbsqlite._sampling.numbers.crew import Stint
from pdbsqlite._sampling.numbers.ensemble import Plan, Work

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Errand:
    """A piece of work as a task. Both times are by the wall clock."""

    work: Work
    end: float  # of this work
    deadline: float  # of the question

    def run(self, control: Control, kept: Callable[[int], None]) -> list[Any]:
        return [self.work(Stint(control, time.monotonic() + self.end - time.time(), lambda: kept(0)))]

    def stand_in(self) -> "Errand":
        """Past its end it makes no move."""
        return self


def in_step(
    plans: Sequence[Plan[T]], workers: Workers, end: float, deadline: float, waiting: Callable[[], None]
) -> list[T]:
    """What each plan returns. Work stops at `end`, and an executor is waited for until `deadline`."""
    outcomes, wanted, offset = dict[int, T](), dict[int, list[Work]](), time.time() - time.monotonic()

    def resume(place: int, results: Any) -> None:
        try:
            wanted[place] = plans[place].send(results)
        except StopIteration as stop:
            outcomes[place] = stop.value

    for place in range(len(plans)):
        resume(place, None)
    while wanted:
        current, wanted = wanted, {}
        errands = [(None, Errand(work, end + offset, deadline + offset)) for own in current.values() for work in own]
        with closing(workers.run(errands, len(errands) == 1, waiting)) as results:
            for place, own in current.items():
                resume(place, [found for _, (found,) in islice(results, len(own))])
                waiting()
            next(results, None)  # closing it any sooner would cancel the question
    return [outcomes[place] for place in range(len(plans))]
