"""The compiled evaluator for nested queries: a chain's worlds are gathered into bundles, and evaluated together."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._evaluation.observer import Answers, Evaluator, Observer
from pdbsqlite._graph.ragged import Ints, Reals
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._sampling.composite import Walking


@dataclass(eq=False)
class LayeredEvaluator(Evaluator):
    """For marginals."""

    lineage: Layered
    answers: Answers
    name: str = "compiled"

    def __post_init__(self) -> None:
        self.on_caller, self.fixed_rows = self.answers.on_caller, self.lineage.rows

    def observer(self, chain: int, world: Ints, control: Control) -> Observer:
        return _LayeredObserver(self, world, control)


class _LayeredObserver(Observer):
    """Its ledger holds no rows, and only tells how long the world that was last shown has lasted."""

    def __init__(self, evaluator: LayeredEvaluator, world: Ints, control: Control) -> None:
        super().__init__(evaluator.answers, control, evaluator.fixed_rows)
        self._bundle, self._world = Bundle(evaluator.lineage, control), world.copy()
        self._times, self._gathered, self._credited = np.zeros(len(evaluator.lineage.present)), 0, 0.0

    def _credit_gathered(self, weight: float = 1) -> None:
        if self._gathered:
            self._bundle.evaluate()
            self._times += weight * self._bundle.counts(self._gathered)
            self._gathered = 0

    def _gather(self) -> None:
        self._bundle.put(self._gathered, self._world)
        self._gathered += 1

    def _credit_shown(self) -> None:
        if self.ledger.now > self._credited:
            self._credit_gathered()
            self._gather()
            self._credit_gathered(self.ledger.now - self._credited)
            self._credited = self.ledger.now

    def show(self, variables: Ints, values: Ints) -> None:
        self._credit_shown()
        self._world[variables] = values

    def follow(self, chain: Walking, worlds: int, thin: int) -> None:
        for _ in range(worlds):
            chain.advance(thin)
            self.show(*chain.changes())
            self._gather()
            if self._gathered == WORLDS:
                self._credit_gathered()

    def collect(self) -> Reals:
        self._credit_shown()
        self._credit_gathered()
        self.ledger.collect()
        times, self._times, self._credited = self._times, np.zeros(len(self._times)), 0
        return times
