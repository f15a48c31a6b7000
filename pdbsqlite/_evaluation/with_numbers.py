"""The naive evaluator for whole worlds, which may have uncertain numbers."""

import math
import time

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._evaluation.in_sql import WorldTemplate
from pdbsqlite._evaluation.observer import Answers, two_numbers
from pdbsqlite._graph.ragged import Array, Flags, Ints, Reals
from pdbsqlite._sql.values import Coded, Row, RowIndex
from pdbsqlite._sql.watching import Stopwatch
from pdbsqlite._variables.world_copy import WorldCopy

_NUDGE, _NUDGED = 1e-9, 4  # of a number, which shows in 15 digits and seldom crosses a threshold; in so many worlds


class NumberWorlds:
    """Runs the query in worlds that it is given, and numbers the rows or groups as they come."""

    def __init__(
        self, template: WorldTemplate, text: str, answers: Answers, variables: Ints, is_real: Flags, control: Control
    ) -> None:
        """`variables` are those of the numbers that the query reads."""
        self._template, self._text, self._answers, self._control = template, text, answers, control
        self._variables, self._is_real = variables, is_real
        self._stopwatch, self._keys = Stopwatch("one run of the query", control=control), len(answers.key_collations)
        self._index = RowIndex(answers.group_collations if answers.measures else answers.collations)
        self._world = WorldCopy(
            template.mirror, template.variables, template.seen, 0 * template.seen, self._stopwatch.check
        )

    def close(self) -> None:
        self._world.db.close(True)

    @property
    def rows(self) -> list[Coded]:
        width = self._keys + bool(self._answers.measures)
        return [Coded.of(row[place] for row in self._index.rows) for place in range(width)]

    def answer(self, values: Ints, numbers: Reals) -> list[Row]:
        self._control.check()
        self._world.write(self._template.sampled, values)
        self._world.write_numbers(self._variables, numbers)
        with self._stopwatch:
            return self._world.db.execute(self._text, self._template.bindings).fetchall()

    def look(self, values: Ints, numbers: Reals, worlds: int, deadline: float) -> Array:
        """For each row and world, whether it is present or else its number. It stops at the deadline."""
        found: list[dict[int, float]] = []
        while len(found) < worlds and not (found and time.monotonic() > deadline):
            own = values[:, len(found)], numbers[:, len(found)]
            rows = self.answer(*own)
            if len(found) < _NUDGED and self._keys and self._is_real.any():
                self._refuse_reals(rows, *own)
            found.append(
                self._measured(rows) if self._answers.measures else dict.fromkeys(map(self._index.number, rows), 1)
            )
            self._answers.check_count(len(self._index))
        seen = np.full((len(self._index), len(found)), math.nan if self._answers.measures else False)
        for world, present in enumerate(found):
            seen[list(present), world] = list(present.values())
        return seen

    def _measured(self, rows: list[Row]) -> dict[int, float]:
        found: dict[int, float] = {}
        for row in rows:
            for measure, value in ((k, own) for k, own in enumerate(row[self._keys :]) if own is not None):
                if isinstance(value, str | bytes) or math.isinf(value):
                    raise Error(f"expectations needs finite numbers in the query's last columns, not {value!r:.40}")
                if found.setdefault(self._index.number((*row[: self._keys], measure)), value) != value:
                    raise two_numbers(row[: self._keys])
        return found

    def _refuse_reals(self, rows: list[Row], values: Ints, numbers: Reals) -> None:
        """A row that is gone when the numbers move a little either way can be in no other world."""
        nudge = _NUDGE * self._is_real * numbers * np.random.default_rng(0).uniform(-1, 1, len(numbers))
        gone = {row[: self._keys] for row in rows}
        for nudged in (numbers + nudge, numbers - nudge):
            gone -= {row[: self._keys] for row in self.answer(values, nudged)} if gone else gone
        what = "a real number, each value of which has probability 0"
        if gone and self._answers.measures:
            raise Error(f"the query's groups are named by {what}; put it last, or round() it")
        if gone:
            raise Error(f"the query shows {what}; ask expectations for its mean and spread, or round() it")
