"""The chains over all the numbers that must be sampled: an ensemble for each shard, on threads or an executor."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._execution.errands import in_step
from pdbsqlite._execution.workers import Workers
from pdbsqlite._graph.ragged import Ints, Reals, indices, where
from pdbsqlite._options import Options
from pdbsqlite._sampling.numbers.ensemble import LONGEST_WINDOW, Ensemble, Plan
from pdbsqlite._sampling.numbers.shards import MOST_ENTRIES, shards_of, work_of
from pdbsqlite._sampling.numbers.target import SampledPart
from pdbsqlite._sampling.seeds import derive

T = TypeVar("T")


class Ensembles:
    """Variables are numbered as in a target of the whole part."""

    def __init__(self, part: SampledPart, options: Options, control: Control) -> None:
        control.report("warming up")
        shards = shards_of(part, control)
        self._control, self._variables, self.chains = control, len(part.nodes), shards[0].chains
        self._each = [Ensemble(own, derive(options.seed, "ensemble", place)) for place, own in enumerate(shards)]
        self.work = sum(work_of(own.target) for own in shards)
        room = min(MOST_ENTRIES * own.crews // (work_of(own.target) * own.chains) for own in shards)
        threads = min(options.thread_count, max(room, 1))
        self._workers = Workers(threads, options.executor, part.on_caller, control)

    @property
    def moves(self) -> int:
        """In the shortest warm-up."""
        return min(own.moves for own in self._each)

    @property
    def is_settled(self) -> bool:
        return all(own.is_settled for own in self._each)

    @property
    def has_one_start(self) -> bool:
        return any(own.has_one_start for own in self._each)

    @property
    def is_cut(self) -> bool:
        """Whether time ran out in the last call."""
        return any(own.is_cut for own in self._each)

    def _warming(self, plan: Callable[[Ensemble], Plan[T]], end: float, deadline: float) -> list[T]:
        waiting = partial(self._control.report, "warming up")
        return in_step(list(map(plan, self._each)), self._workers, end, deadline, waiting)

    def warm_up(self, deadline: float, longest: int = LONGEST_WINDOW) -> None:
        """It leaves about half of the time."""
        halfway = (time.monotonic() + deadline) / 2
        self._warming(Ensemble.start, halfway, deadline)
        self._warming(lambda own: own.warm_up(longest), halfway, deadline)
        self._warming(Ensemble.end_tuning, deadline, deadline)

    def burn_in(self, moves: int, deadline: float) -> None:
        self._warming(lambda own: own.walk(moves, 1, indices(0)), deadline, deadline)

    def _whole(self, states: list[Reals]) -> Reals:
        found = np.empty((self._variables, *states[0].shape[1:]))
        for own, state in zip(self._each, states):
            found[own.shard.places] = state
        return found

    @property
    def state(self) -> Reals:
        return self._whole([own.state for own in self._each])

    def draw(self, rows: Ints, steps: int, spacing: int, deadline: float, waiting: Callable[[], None]) -> Reals:
        """These distinct variables in all the chains side by side, after each step of `spacing` moves.

        There are fewer steps if time runs out.
        """
        wanted = np.full(self._variables, -1)
        wanted[rows] = indices(len(rows))
        kept = [where(wanted[own.shard.places] >= 0) for own in self._each]
        plans = [own.walk(spacing, steps, some) for own, some in zip(self._each, kept)]
        parts = in_step(plans, self._workers, deadline, deadline, waiting)
        steps = min(own.shape[1] for own in parts)
        found = np.empty((len(rows), steps, self.chains))
        for own, some, part in zip(self._each, kept, parts):
            found[wanted[own.shard.places[some]]] = part[:, :steps]
        return found.reshape(len(rows), steps * self.chains)

    def likeliest(self, deadline: float) -> Reals:
        waiting = partial(self._control.report, "annealing")
        return self._whole(in_step([own.likeliest() for own in self._each], self._workers, deadline, deadline, waiting))
