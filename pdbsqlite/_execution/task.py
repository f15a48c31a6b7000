"""One stretch of sampling on one shard: the unit of work for a thread or a remote worker."""

import math
import time
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._evaluation.observer import Evaluator, Observer
from pdbsqlite._execution.batches import Batch
from pdbsqlite._graph.ragged import Array, Ints, Reals
from pdbsqlite._native.chain import Chain
from pdbsqlite._sampling.composite import Composite, Walking
from pdbsqlite._sampling.kernel import Kernel
from pdbsqlite._sql.values import Row

# How long a call into a chain should last, so that time limits are kept.
_SLICE_SECONDS = 0.02


@dataclass(frozen=True, eq=False)
class Walk:
    chain: int
    worlds: Ints  # one row for each rung
    seed: int
    length: int  # worlds to keep


@dataclass(frozen=True, eq=False)
class Task:
    kernel: Kernel | Composite
    evaluator: Evaluator
    walks: list[Walk]
    thin: int
    burn_in: int
    batches: int
    may_be_cut: bool  # then batches start short and double, so that there are enough whenever the walk ends
    seconds: float = math.inf  # its share of the time that is left
    deadline: float = math.inf  # by the wall clock
    reference: Ints | None = None  # a world to compare each chain's with, now and then

    def run(self, control: Control, kept: Callable[[int], None]) -> "list[Trace]":
        return run_task(self, control, kept)

    def stand_in(self) -> "Task":
        """Past its deadline a task takes no time. A copy of its evaluator shares no observer with the executor's."""
        return replace(self, evaluator=copy(self.evaluator))


@dataclass(eq=False)
class Trace:
    """What one walk saw."""

    chain: int
    worlds: Ints
    batches: list[Batch] = field(default_factory=list)
    found: list[tuple[int, Row]] = field(default_factory=list)  # the unit and values of rows that are not fixed
    exchanges: Reals | None = None
    was_cut: bool = False
    looks: int = 0
    held: Array | None = None  # for each variable, in how many of the looks it was as in the reference world

    @property
    def samples(self) -> int:
        return sum(batch.length for batch in self.batches)


def run_task(task: Task, control: Control | None = None, kept: Callable[[int], None] = lambda _: None) -> list[Trace]:
    """`kept` is told of worlds as they are kept."""
    control = control or Control()
    now = time.monotonic()
    left = task.deadline - time.time()
    end, last_moment = now + min(task.seconds, left), now + left + 0.5
    traces = []
    for done, walk in enumerate(task.walks):
        now = time.monotonic()
        traces.append(
            _Walker(task, walk, now + (end - now) / (len(task.walks) - done), last_moment, control, kept).run()
        )
    return traces


class _Walker:
    """Stops between worlds once `end` has passed, and wherever it is at `last_moment`."""

    def __init__(
        self, task: Task, walk: Walk, end: float, last_moment: float, control: Control, kept: Callable[[int], None]
    ) -> None:
        self._task, self._walk, self._end, self._control = task, walk, end, control
        self._watch = control.watch(last_moment)
        self._slice, self._kept = 1, kept
        self._trace = Trace(walk.chain, walk.worlds)
        self._reference = None if task.reference is None else task.kernel.states(task.reference)

    def run(self) -> Trace:
        task, walk, trace = self._task, self._walk, self._trace
        observer = None
        try:
            chain = task.kernel.chain(walk.worlds, walk.seed, self._watch)
            if task.burn_in:
                self._advance(chain, None, task.burn_in)
            observer = task.evaluator.observer(
                walk.chain, chain.worlds()[0] if task.burn_in else walk.worlds[0], self._control
            )
            self._record(chain, observer)
            trace.worlds = chain.worlds()
            trace.exchanges = chain.exchanges() if isinstance(chain, Chain) and len(trace.worlds) > 1 else None
        except OutOfTime:
            if observer is None or not trace.batches:
                observer = task.evaluator.observer(walk.chain, walk.worlds[0], self._control)
                observer.collect()
                observer.ledger.tick()
                trace.batches.append(Batch.of(observer.collect(), 1))
        trace.was_cut = trace.samples < walk.length
        trace.found = [(unit, observer.index.rows[number]) for unit, number in observer.found]
        return trace

    def _record(self, chain: Walking, observer: Observer) -> None:
        total, batches, trace = self._walk.length, min(self._task.batches, self._walk.length), self._trace
        done, size, looked = 0, 1, 0
        while done < total and (not done or time.monotonic() < self._end):
            if not self._task.may_be_cut:
                size = total * (len(trace.batches) + 1) // batches - done
            elif len(trace.batches) == 2 * batches:
                trace.batches = [one.joined(other) for one, other in zip(trace.batches[::2], trace.batches[1::2])]
                size *= 2
            length = self._advance(chain, observer, min(size, total - done))
            trace.batches.append(Batch.of(observer.collect(), length))
            done += length
            # A look costs a pass over the variables, so it waits for a sweep.
            if (done - looked) * self._task.thin >= self._task.kernel.sweep:
                self._look(chain)
                looked = done

    def _look(self, chain: Walking) -> None:
        kernel, trace = self._task.kernel, self._trace
        if self._reference is not None:
            is_held = kernel.states(chain.worlds()[0]) == self._reference
            trace.held = is_held.astype(np.uint16) if trace.held is None else np.add(trace.held, is_held, trace.held)
            trace.looks += 1

    def _advance(self, chain: Walking, observer: Observer | None, worlds: int) -> int:
        done = 0
        while done < worlds:
            step, started = min(self._slice, worlds - done), time.monotonic()
            if observer is None:
                for _ in range(step):
                    chain.advance(self._task.thin)
            else:
                observer.follow(chain, step, self._task.thin)
                self._kept(step)
            done += step
            now = time.monotonic()
            self._slice = max(1, min(4 * self._slice, int(step * _SLICE_SECONDS / max(now - started, 1e-6))))
            self._control.check()
            if now > self._end:
                break
        return done
