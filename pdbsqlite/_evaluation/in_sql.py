"""What the evaluators that run SQL share: a private world for each chain."""

import math
import time
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._evaluation.observer import Answers, Evaluator, Observer
from pdbsqlite._graph.ragged import Ints, indices
from pdbsqlite._grounding.variables import Variables
from pdbsqlite._grounding.world import World
from pdbsqlite._sql.mirror import Mirror


@dataclass(frozen=True, eq=False)
class Stage:
    """Where a query is run."""

    mirror: Mirror
    variables: Variables
    seen: Ints  # by the query, numbered as in the whole model
    sampled: Ints  # a chain's variable -> its number in the whole model
    bindings: dict[str, Any]
    patience: float  # seconds that one run may take


class Stopwatch:
    """Ends a run of the query that goes on too long. `check` is for a progress handler."""

    def __init__(self, control: Control, seconds: float) -> None:
        self._control, self._seconds, self._end = control, seconds, math.inf

    def start(self) -> None:
        self._end = time.monotonic() + self._seconds

    def stop(self) -> None:
        self._end = math.inf

    def check(self) -> None:
        self._control.check()
        if time.monotonic() > self._end:
            raise Error(f"one run of the query takes over {self._seconds:g} seconds; check its joins, or raise seconds")


class SqlObserver(Observer):
    def __init__(self, stage: Stage, answers: Answers, world: Ints, control: Control) -> None:
        super().__init__(answers, control)
        self._stage, self._control = stage, control
        everything = stage.variables.size * 0
        everything[stage.sampled] = world
        self._stopwatch = Stopwatch(control, stage.patience)
        self.world = World(stage.mirror, stage.variables, stage.seen, everything[stage.seen], self._stopwatch.check)

    def show(self, variables: Ints, values: Ints) -> None:
        self._control.check()
        if self.world.write(self._stage.sampled[variables], values):
            self.timed_update()

    def timed_update(self) -> None:
        self._stopwatch.start()
        self.update()
        self._stopwatch.stop()

    @abstractmethod
    def update(self) -> None:
        """Brings the ledger up to date with the world."""


@dataclass(eq=False)
class SqlEvaluator(Evaluator):
    stage: Stage
    answers: Answers
    _observers: dict[int, SqlObserver] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.on_caller = self.stage.mirror.on_caller or self.answers.on_caller

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_observers": {}}

    @abstractmethod
    def new_observer(self, world: Ints, control: Control) -> SqlObserver: ...

    def observer(self, chain: int, world: Ints, control: Control) -> Observer:
        if chain in self._observers:
            self._observers[chain].show(indices(len(world)), world)
        else:
            self._observers[chain] = self.new_observer(world, control)
            self._observers[chain].timed_update()
        return self._observers[chain]

    def close(self) -> None:
        while self._observers:
            self._observers.popitem()[1].world.db.close(True)
