"""Minimises a smooth loss by limited-memory BFGS (Nocedal 1980), with a diagonal preconditioner.

On WikiGold's 247,500 weights, SciPy's L-BFGS-B takes twice as long to the same loss, given the same scaling, and
0.7 seconds to import.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._graph.ragged import Reals
from pdbsqlite._native.algebra import add_and_dot, dot

_MEMORY = 8  # pairs; Nocedal and Wright advise 3 to 20
_WINDOW = 5  # steps; chosen so that one short step does not end a fit
_SUFFICIENT_DECREASE = 1e-4  # Nocedal and Wright's
_MOST_RETREATS = 40  # each at least halves the step, so it ends below 1e-12 of itself


class Point(NamedTuple):
    """What an objective says of some weights."""

    value: float
    gradient: Reals
    curvature: Callable[[], Reals]  # a positive, rough guess at the Hessian's diagonal


@dataclass(frozen=True, eq=False)
class Minimum:
    weights: Reals
    value: float | None  # None if it could only be estimated
    steps: int
    converged: bool


class _Pair(NamedTuple):
    """Single precision halves the memory traffic, which is most of a step's cost. It only shapes the direction."""

    move: NDArray[np.float32]
    turn: NDArray[np.float32]  # of the gradient
    product: float


def minimise(objective: Callable[[Reals], Point], start: Reals, steps: int, report: Callable[[], None]) -> Minimum:
    """Stops once the last few steps have together gained next to nothing, or after `steps`."""
    weights, point = start, objective(start)
    history: deque[_Pair] = deque(maxlen=_MEMORY)
    values = [point.value]
    for step in range(steps):
        report()
        if step < 4 or step % 8 == 0:
            scale = 1 / point.curvature()
        found = _search(objective, weights, point, _direction(point.gradient, scale, history))
        if found is None and not history:  # not even the gradient leads down, so only rounding is left
            return Minimum(weights, point.value, step, True)
        if found is None:
            history.clear()
            continue
        move, turn = found[0] - weights, found[1].gradient - point.gradient
        if (product := dot(move, turn)) > 1e-10 * abs(dot(move, point.gradient)):
            history.append(_Pair(move.astype(np.float32), turn.astype(np.float32), product))
        weights, point = found
        values.append(point.value)
        if len(values) > _WINDOW and values[-1 - _WINDOW] - point.value <= _negligible_gain(point.value, len(start)):
            return Minimum(weights, point.value, step + 1, True)
    return Minimum(weights, point.value, steps, False)


def _negligible_gain(value: float, weights: int) -> float:
    """Digits come quickly with few weights. With many, they are slow, and far below what the data can tell."""
    return min(3e-4 * max(value, 1), 1e-11 * weights**2)


def _direction(gradient: Reals, scale: Reals, history: deque[_Pair]) -> Reals:
    """The two-loop recursion, with each update fused to the dot product that follows it."""
    direction = -gradient
    if not history:
        return direction * scale
    shares, share, added = [], 0.0, history[-1].turn
    for pair in reversed(history):
        share, added = add_and_dot(direction, -share, added, pair.move) / pair.product, pair.turn
        shares.append(share)
    add_and_dot(direction, -share, added, added)
    turn = history[-1].turn.astype(np.float64)
    direction *= scale
    direction *= history[-1].product / max(dot(turn, turn * scale), 1e-300)
    amount = 0.0
    for pair, share in zip(history, reversed(shares)):
        amount, added = share - add_and_dot(direction, amount, added, pair.turn) / pair.product, pair.move
    add_and_dot(direction, amount, added, added)
    return direction


def _search(
    objective: Callable[[Reals], Point], weights: Reals, point: Point, direction: Reals
) -> tuple[Reals, Point] | None:
    """Backtracks, by fitting parabolas, to a step that gains enough."""
    slope = dot(point.gradient, direction)
    # A loss is not negative, so a step that promises more than all of it is too long.
    length = min(1, max(2 * point.value, 1) / -slope) if slope < 0 else 0
    for _ in range(_MOST_RETREATS):
        if not 1e-14 * max(abs(point.value), 1) < -slope * length < math.inf:
            break
        tried = weights + length * direction
        there = objective(tried)
        excess = there.value - point.value - slope * length
        if math.isfinite(excess) and there.value <= point.value + _SUFFICIENT_DECREASE * slope * length:
            return tried, there
        length *= min(max(-slope * length / (2 * excess), 0.1), 0.5) if math.isfinite(excess) else 0.1
    return None
