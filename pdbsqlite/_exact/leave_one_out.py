"""How each contribution to a convolved gate bears on its rows.

The totals of all the other contributions come from halving: each half is handed those of what lies outside it. That
takes log2(n) times the steps of the convolution itself, and divides by nothing, so small chances keep their digits.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._exact.convolution import Convolution, added, numbered
from pdbsqlite._graph.ragged import Array, Ints, Reals, where

FAINT = 1e-100  # rows that are less likely have no influences, which would take most of the time; chosen
_NEGLIGIBLE = 1e-20 * FAINT
Totals = tuple[Array, Reals]


@dataclass(eq=False)
class Kind:
    """Contributions that add the same *steps* with the same odds."""

    steps: Array
    odds: Reals
    parts: list[int]
    step_of: list[Ints]  # for each of those, the step of each of its settings; -1 for one that is impossible


class LeftOut:
    """For the gate at `index` among the convolution's. Raises `OutOfTime` at the deadline."""

    def __init__(self, convolution: Convolution, index: int, deadline: float, control: Control) -> None:
        self._convolution, self._deadline, self._control = convolution, deadline, control
        self._gate, circuit, parts = int(convolution.gates[index]), convolution.circuit, convolution.parts
        cells, counters, self._ceiling = circuit.inputs_of(self._gate)
        self._initial = np.minimum(circuit.initial[cells, counters], self._ceiling)[None]
        self._states, self._outcomes = self._initial[:0], np.empty(0, np.int32)
        kinds: dict[bytes, Kind] = {}
        for part in parts.of_gate[index].tolist():
            possible, step_of = where(parts.chances[part] > 0), np.full(len(parts.chances[part]), -1, np.int32)
            amounts = circuit.amounts(parts.terms[part], parts.scopes[part], cells, counters)[possible]
            step_of[possible], first = numbered(amounts)
            steps, odds = amounts[first], np.bincount(step_of[possible], parts.chances[part][possible]).astype(float)
            kind = kinds.setdefault(steps.tobytes() + odds.tobytes(), Kind(steps, odds, [], []))
            kind.parts.append(part)
            kind.step_of.append(step_of)
        self._kinds = list(kinds.values())

    def given(self) -> Iterator[tuple[Kind, Array, Reals]]:
        """For each kind, the row that each step gives with each total of the rest, or -1; and the totals' chances."""
        totals = self._with((self._initial, np.ones(1)), [own for own in self._kinds for _ in own.parts[1:]])
        for kind, (states, chances) in self._halves(totals, self._kinds) if self._kinds else ():
            shifted = np.minimum(kind.steps[:, None] + states, self._ceiling)
            yield kind, self._rows(shifted.reshape(-1, len(self._ceiling))).reshape(len(kind.steps), -1), chances

    def _with(self, totals: Totals, kinds: list[Kind]) -> Totals:
        self._control.check()
        if time.monotonic() > self._deadline:
            raise OutOfTime
        for kind in kinds:
            totals = added(*totals, kind.steps, kind.odds, self._ceiling, _NEGLIGIBLE)
        return totals

    def _halves(self, outside: Totals, kinds: list[Kind]) -> Iterator[tuple[Kind, Totals]]:
        if len(kinds) == 1:
            yield kinds[0], outside
            return
        one, other = kinds[: len(kinds) // 2], kinds[len(kinds) // 2 :]
        yield from self._halves(self._with(outside, other), one)
        yield from self._halves(self._with(outside, one), other)

    def _rows(self, states: Array) -> Array:
        known, states = len(self._states), np.vstack([self._states, states])
        state, first = numbered(states)
        if len(first) > known:
            new = [self._convolution.outcome(self._gate, own) for own in states[first[known:]].tolist()]
            self._states, self._outcomes = states[first], np.append(self._outcomes, new)
        return self._outcomes[state[known:]]
