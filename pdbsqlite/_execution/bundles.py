"""Draws bundles of worlds here, on threads or on an executor. Each is named by its place, so that changes nothing."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import count

from pdbsqlite._control import Control
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._execution.workers import Workers
from pdbsqlite._graph.ragged import Array, Ints
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._sampling.independent import Masses
from pdbsqlite._sampling.seeds import derive

_MOST_A_TASK = 16  # bundles; chosen to bound the memory of a round's results


@dataclass(frozen=True, eq=False, kw_only=True)
class Drawing:
    """As a task for an executor, it draws the bundles at `places`."""

    lineage: Layered
    masses: Masses
    groups: Ints | None  # whose numbers are wanted; None for each row's count
    seed: int
    samples: int | None
    places: range = range(0)
    deadline: float = 0  # by the wall clock, after which a task draws no more than its first

    def worlds_in(self, place: int) -> int:
        return WORLDS if self.samples is None else max(min(self.samples - place * WORLDS, WORLDS), 1)

    def look(self, bundle: Bundle, place: int) -> Array:
        bundle.draw(self.masses, derive(self.seed, "bundle", place))
        worlds = self.worlds_in(place)
        return bundle.counts(worlds) if self.groups is None else bundle.numbers(worlds, self.groups)

    def run(self, control: Control, _kept: Callable[[int], None]) -> list[Array]:
        bundle, found = Bundle(self.lineage, control), list[Array]()
        for place in self.places:
            if found and time.time() > self.deadline:
                break
            found.append(self.look(bundle, place))
        return found

    def stand_in(self) -> "Drawing":
        return replace(self, places=self.places[:1])


def on_threads(drawing: Drawing, threads: int, control: Control) -> Generator[tuple[int, Array], None, None]:
    """Bundle 0, 1 and so on, each with its place, until it is closed."""
    drawing.masses.prepare()
    if threads == 1:
        bundle = Bundle(drawing.lineage, control)
        yield from ((place, drawing.look(bundle, place)) for place in count())
    local, places = threading.local(), count()

    def work(place: int) -> tuple[int, Array]:
        if not hasattr(local, "bundle"):
            local.bundle = Bundle(drawing.lineage, control)
        return place, drawing.look(local.bundle, place)

    with ThreadPoolExecutor(threads, "pdbsqlite") as pool:
        pending: deque[Future[tuple[int, Array]]] = deque()
        while True:
            pending.extend(pool.submit(work, next(places)) for _ in range(threads - len(pending)))
            yield pending.popleft().result()


def on_executor(
    drawing: Drawing, workers: Workers, shares: int, wanted: Callable[[], int], waiting: Callable[[], None]
) -> Generator[tuple[int, Array], None, None]:
    """The same, in rounds. Each task carries the whole lineage, so a round is cut into only so many shares."""
    drawn = 0
    while True:
        places = range(drawn, min(max(-(-wanted() // WORLDS), drawn + 1), drawn + _MOST_A_TASK * shares))
        each = -(-len(places) // shares)
        tasks = (replace(drawing, places=places[first : first + each]) for first in range(0, len(places), each))
        # All of a round is taken before any of it is yielded, since the caller may stop for good at any bundle.
        for own, found in list(workers.run(((task.places, task) for task in tasks), False, waiting)):
            yield from zip(own, found)
        drawn = places.stop
