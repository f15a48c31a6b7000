"""What the evaluators that run SQL share: a private world for each chain."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

from pdbsqlite._control import Control
from pdbsqlite._evaluation.observer import Answers, Evaluator, Observer
from pdbsqlite._graph.ragged import Ints, indices
from pdbsqlite._sql.mirror import Mirror
from pdbsqlite._sql.watching import Stopwatch
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.world_copy import WorldCopy


@dataclass(frozen=True, eq=False)
class WorldTemplate:
    """Where a query is run."""

    mirror: Mirror
    variables: Variables
    seen: Ints  # by the query, numbered as in the whole model
    sampled: Ints  # a chain's variable -> its number in the whole model
    bindings: dict[str, Any]


class SqlObserver(Observer):
    def __init__(self, template: WorldTemplate, answers: Answers, world: Ints, control: Control) -> None:
        super().__init__(answers, control)
        self._template, self._control = template, control
        everything = template.variables.size * 0
        everything[template.sampled] = world
        self._stopwatch = Stopwatch("one run of the query", control=control)
        self.world = WorldCopy(
            template.mirror, template.variables, template.seen, everything[template.seen], self._stopwatch.check
        )

    def show(self, variables: Ints, values: Ints) -> None:
        self._control.check()
        if self.world.write(self._template.sampled[variables], values):
            self.timed_update()

    def timed_update(self) -> None:
        with self._stopwatch:
            self.update()

    @abstractmethod
    def update(self) -> None:
        """Brings the ledger up to date with the world."""


@dataclass(eq=False)
class SqlEvaluator(Evaluator):
    template: WorldTemplate
    answers: Answers
    _observers: dict[int, SqlObserver] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.on_caller = self.template.mirror.on_caller or self.answers.on_caller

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
