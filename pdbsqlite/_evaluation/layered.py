"""The compiled evaluator for nested queries: a chain's worlds are gathered into bundles, and evaluated together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._evaluation.observer import Answers, Evaluator, Observer
from pdbsqlite._graph.ragged import Array, Ints, Reals, ints, number
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._sampling.composite import Walking


@dataclass(eq=False)
class LayeredEvaluator(Evaluator):
    lineage: Layered
    answers: Answers
    name: str = "compiled"

    def __post_init__(self) -> None:
        self.on_caller, self.fixed_rows = self.answers.on_caller, None if self.answers.measures else self.lineage.rows

    def observer(self, chain: int, world: Ints, control: Control) -> Observer:
        return _LayeredObserver(self, world, control)


class _LayeredObserver(Observer):
    """Its ledger holds no rows, and only tells how long the world that was last shown has lasted."""

    def __init__(self, evaluator: LayeredEvaluator, world: Ints, control: Control) -> None:
        super().__init__(evaluator.answers, control, evaluator.fixed_rows)
        self._bundle, self._world = Bundle(evaluator.lineage, control), world.copy()
        self._times, self._gathered, self._credited = np.zeros(0), 0, 0.0
        groups = zip(*(column.tolist() for column in evaluator.lineage.rows)) if self._answers.measures else ()
        self._names = list(groups)

    def _credit_gathered(self, weight: float = 1) -> None:
        if self._gathered:
            self._bundle.evaluate()
            counts = (
                np.bincount(self._rows_seen()[1]) if self._answers.measures else self._bundle.counts(self._gathered)
            )
            self._times = np.append(self._times, np.zeros(max(len(counts) - len(self._times), 0)))
            self._times[: len(counts)] += weight * counts
            self._gathered = 0

    def _rows_seen(self) -> tuple[Array, Ints]:
        """Each row's world among those gathered, and the row: one group's number, with NULL for the other measures."""
        numbers, nulls = self._bundle.numbers(self._gathered), (None,) * self._answers.measures
        group, place = np.nonzero(~np.isnan(numbers))
        values = numbers[group, place] + 0.0  # one zero
        same, first = number([group, *values.view(np.int32).reshape(-1, 2).T], len(group))
        rows = [
            self.number((*name[:-1], *nulls[: name[-1]], value, *nulls[name[-1] + 1 :]))
            for name, value in zip(map(self._names.__getitem__, group[first].tolist()), values[first].tolist())
        ]
        return place, ints(rows)[same]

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

    def rows_after(self, changes: Sequence[tuple[Ints, Ints]]) -> Iterator[list[int]]:
        for change in changes:
            self.show(*change)
            self._gather()
        self._bundle.evaluate()
        (place, rows), self._gathered = self._rows_seen(), 0
        return (rows[place == own].tolist() for own in range(len(changes)))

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
        times, self._times, self._credited = self._times, np.zeros(0), 0
        return times
