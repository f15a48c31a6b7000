"""The naive evaluator: runs the user's own text in every world. It serves any SELECT, and is the others' reference."""

from dataclasses import dataclass

from pdbsqlite._control import Control
from pdbsqlite._evaluation.in_sql import SqlEvaluator, SqlObserver
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._sql.values import Row


@dataclass(eq=False)
class NaiveEvaluator(SqlEvaluator):
    text: str = ""
    repeats: bool = True  # whether the same world gives the same answer
    name: str = "naive"

    def new_observer(self, world: Ints, control: Control) -> SqlObserver:
        return _NaiveObserver(self, world, control)


class _NaiveObserver(SqlObserver):
    def __init__(self, evaluator: NaiveEvaluator, world: Ints, control: Control) -> None:
        super().__init__(evaluator.template, evaluator.answers, world, control)
        self._text, self._bindings, self._repeats = evaluator.text, evaluator.template.bindings, evaluator.repeats
        self._answer: set[Row] = set()

    def show(self, variables: Ints, values: Ints) -> None:
        super().show(variables, values)
        if not self._repeats:
            self.timed_update()

    def update(self) -> None:
        answer: set[Row] = set()
        for row in self.world.db.execute(self._text, self._bindings):
            if row not in answer:
                answer.add(row)
                if row not in self._answer:
                    self.ledger.add(self.number(row), 1)
        for row in self._answer - answer:
            self.ledger.add(self.number(row), -1)
        self._answer = answer
