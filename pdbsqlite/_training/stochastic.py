"""Minimises a negative log-likelihood from sampled gradients, averaging the iterates (Polyak and Juditsky 1992).

In a log-linear model the variance of a sampled gradient is also the curvature, so it sets each weight's step size.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdbsqlite._graph.ragged import Reals
from pdbsqlite._training.lbfgs import Minimum

_MOMENTUM = 0.8
_RATE = 0.05
_FORGETTING = 0.05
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
    steps: int,
    report: Callable[[float], None],
) -> Minimum:
    """Each estimate averages `samples` worlds. `reach` is the most that a unit of a weight adds to any log odds."""
    weights, velocity, total = start.copy(), np.zeros(len(start)), np.zeros(len(start))
    trials = [estimate(weights).gradient for _ in range(_TRIALS)]
    mean, variance = np.mean(trials, 0), np.var(trials, 0, ddof=1)
    stride, first_kept = _LARGEST_STEP / reach, steps // 2
    for step in range(steps):
        report(step / steps)
        gradient, curvature = estimate(weights)
        cooling = 1 / (1 + 3 * step / steps)
        # The variance is that of earlier gradients: a step size that knew this one's noise would be biased.
        velocity *= _MOMENTUM
        velocity -= _RATE * cooling * gradient / (curvature + samples * variance)
        bound = stride + _LARGEST_GROWTH * cooling * abs(weights)
        weights += np.clip(velocity, -bound, bound, out=velocity)
        surprise = gradient - mean
        mean += 4 * _FORGETTING * surprise
        variance += max(_FORGETTING * cooling, 1 / (step + _TRIALS)) * (surprise**2 - variance)
        if step >= first_kept:
            total += weights
    return Minimum(total / (steps - first_kept), None, steps, True)
