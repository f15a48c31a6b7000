"""Minimises a negative log-likelihood from sampled gradients, averaging the iterates (Polyak and Juditsky 1992).

In a log-linear model the variance of a sampled gradient is also the curvature, so it sets each weight's step size.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdbsqlite._graph.ragged import Reals
from pdbsqlite._training.lbfgs import Minimum

_ROUNDS = (25, 25, 50, 100, 200, 400)  # steps; the result is the mean over the last round that is run
_LEAST_ROUNDS = 4
_MOMENTUM, _RATE, _FORGETTING = 0.8, 0.05, 0.2  # chosen; the tests hold the result to exact optima
_SLOW_WORLDS = 4
_TRIALS = 4  # gradients taken before the first step, to measure their variance
# One step changes a variable's log odds by at most this much, and may besides scale a weight by this share.
_LARGEST_STEP, _LARGEST_GROWTH = 0.25, 0.1


class Estimate(NamedTuple):
    gradient: Reals
    curvature: Reals  # of the terms that were not sampled, such as the penalty; positive


def descend(
    estimate: Callable[[Reals], Estimate],
    start: Reals,
    reach: Reals,
    samples: int,
    steps: int | None,
    report: Callable[[float], None],
) -> Minimum:
    """Each estimate averages `samples` worlds. `reach` is the most that a unit of a weight adds to any log odds.

    Without `steps`, it goes on until the mean gradient puts every weight near its optimum, or gives up.
    """
    ends = np.cumsum(_ROUNDS).tolist() if steps is None else sorted({-(-steps // share) for share in (8, 4, 2, 1)})
    planned = steps or ends[_LEAST_ROUNDS - 1]
    precision = min(2.5 / samples**0.5, 1)  # in standard errors of a weight; more worlds allow a closer look
    walk = _Walk(estimate, start, reach, samples)
    for begin, end in zip([0, *ends], ends):
        total, total_gradient = np.zeros((2, len(start)))
        for step in range(begin, end):
            report(step / max(planned, end))
            walk.step(1 / (1 + 3 * min(step / planned, 1)))
            total += walk.weights
            total_gradient += walk.gradient
        count = end - begin
        is_settled = bool((abs(total_gradient / count) <= precision * np.sqrt(walk.curvature)).all())
        if is_settled and end >= planned:
            break
    return Minimum(total / count, None, end, is_settled)


class _Walk:
    def __init__(self, estimate: Callable[[Reals], Estimate], start: Reals, reach: Reals, samples: int) -> None:
        self._estimate, self._samples, self._stride = estimate, samples, _LARGEST_STEP / reach
        self.weights, self._velocity = start.copy(), np.zeros(len(start))
        trials = [estimate(start) for _ in range(_TRIALS)]
        gradients = [trial.gradient for trial in trials]
        self._mean, self._variance = np.mean(gradients, 0), samples * np.var(gradients, 0, ddof=1)  # of one world's
        self.gradient, self._known_curvature = trials[-1]

    @property
    def curvature(self) -> Reals:
        return np.asarray(self._known_curvature + self._variance)

    def step(self, cooling: float) -> None:
        before = self.gradient
        self.gradient, self._known_curvature = self._estimate(self.weights)
        # The variance is that of earlier gradients: a step size that knew this one's noise would be biased.
        self._velocity *= _MOMENTUM
        self._velocity -= _RATE * cooling * self.gradient / self.curvature
        bound = self._stride + _LARGEST_GROWTH * cooling * abs(self.weights)
        self.weights += np.clip(self._velocity, -bound, bound, out=self._velocity)
        # The jump from the last gradient is blind to steady progress, which is no noise, but also to a chain's slow
        # swings. The distance from a running mean sees both, and so is counted for only a few worlds.
        jump, swing = self.gradient - before, self.gradient - self._mean
        self._mean += _FORGETTING * swing
        seen = np.maximum(self._samples / 2 * jump**2, min(self._samples, _SLOW_WORLDS) * swing**2)
        self._variance += _FORGETTING * (seen - self._variance)
