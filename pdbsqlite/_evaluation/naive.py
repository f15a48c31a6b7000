"""The naive evaluator: runs the user's own text in every world. It serves any SELECT, and is the others' reference."""

from dataclasses import dataclass
from typing import Any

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
        self._repeats, self._rerun = evaluator.repeats, Rerun(evaluator.text, evaluator.template.bindings)

    def show(self, variables: Ints, values: Ints) -> None:
        super().show(variables, values)
        if not self._repeats:
            self.timed_update()

    def update(self) -> None:
        self._rerun.update(self)


class Rerun:
    """Tells an observer's ledger how the answer differs from the last."""

    def __init__(self, text: str, bindings: dict[str, Any]) -> None:
        self._text, self._bindings = text, bindings
        self._answer: set[Row] = set()

    def update(self, observer: SqlObserver) -> None:
        answer: set[Row] = set()
        for row in observer.world.db.execute(self._text, self._bindings):
            if row not in answer:
                answer.add(row)
                if row not in self._answer:
                    observer.ledger.add(observer.number(row), 1)
        for row in self._answer - answer:
            observer.ledger.add(observer.number(row), -1)
        self._answer = answer
