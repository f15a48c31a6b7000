"""Leaves a saddle point, or a shallow dip around one, which hidden variables can put at the weights' start.

Where values that are summed over can be exchanged, the gradient is 0 by symmetry. Across several hidden variables in a
row the curvature is 0 too, and the penalty makes a dip. So weights are thrown far, and kept if they settle lower.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.ragged import Flags, Ragged, Reals, ints
from pdbsqlite._native.algebra import dot
from pdbsqlite._training.lbfgs import Minimum, Point, minimise
from pdbsqlite._training.stochastic import Estimate, descend
from pdbsqlite._training.truth import Labelled

# In log odds. Each throw is also tried the opposite way, since a product of weights may need either sign.
_THROWS, _NUDGE, _STALLED = (3, 3, 8, 8), 0.3, 0.3
_MOST_TRIALS, _EXACT_STEPS, _SAMPLED_STEPS, _STATIONS = 12, 20, 30, 8  # chosen to bound the restarts' cost
_FARTHEST_COPY = 32  # ties; chosen to bound the time


class Thrower:
    """Gives starts until several in a row have failed. `hidden` flags the weights that touch a hidden variable."""

    def __init__(self, labelled: Labelled, reach: Reals, hidden: Flags, seed: int, control: Control) -> None:
        self._labelled, self._reach, self._hidden, self._control = labelled, reach, hidden, control
        self._rng = np.random.default_rng(seed)
        self._trials = self._failures = 0
        self._direction = np.zeros(len(reach))

    def start_near(self, weights: Reals) -> Reals | None:
        is_stalled = self._hidden & (abs(weights) * self._reach < _STALLED)
        # Weights that have all moved may still be exchangeable, which one nudge ends.
        patience = len(_THROWS) if is_stalled.any() else int(self._hidden.any() and not self._trials)
        if self._failures >= patience or self._trials >= _MOST_TRIALS:
            return None
        if not self._trials:
            move = np.where(is_stalled, _THROWS[-1] * self._towards_copies(), _NUDGE * self._hidden * self._random())
        else:
            self._direction = -self._direction if self._failures % 2 else self._random()
            move = is_stalled * _THROWS[self._failures] * self._direction
        self._failures += self._trials > 0
        self._trials += 1
        return np.asarray(weights + move / self._reach)

    def _random(self) -> Reals:
        return np.asarray(self._rng.choice([-1, 1], len(self._reach)) * self._rng.uniform(0.5, 1.5, len(self._reach)))

    def _towards_copies(self) -> Reals:
        """Favours the world in which hidden variables repeat the nearest label. Chance seldom links a long row."""
        family, world = self._labelled.family, self._labelled.truth.copy()
        graph = family.graph
        ties = Ragged.stack([graph.scopes, graph.members])
        for _ in range(_FARTHEST_COPY if len(ties) else 0):
            self._control.check()
            offered = np.maximum.reduceat(world[ties.data], ties.start[:-1])[ties.owners]
            is_taken = (world[ties.data] < 0) & (offered >= 0)
            if not is_taken.any():
                break
            world[ties.data[is_taken]] = offered[is_taken]
        worlds = (world % graph.size, self._rng.integers(graph.size))
        copied, random = (family.score(ints(own), self._control)[1] for own in worlds)
        return np.asarray(np.clip(2 * (copied - random) / np.maximum(abs(copied) + abs(random), 1e-300), -1, 1))

    def succeeded(self) -> None:
        self._failures = 0


def escape_exactly(
    objective: Callable[[Reals], Point], found: Minimum, thrower: Thrower, steps: int, report: Callable[[], None]
) -> Minimum:
    """`steps` bounds those of `found` and of all the trials together."""
    while found.converged and found.steps < steps and (start := thrower.start_near(found.weights)) is not None:
        trial = minimise(objective, start, min(_EXACT_STEPS, steps - found.steps), report)
        spent = found.steps + trial.steps
        assert found.value is not None and trial.value is not None
        gain, notable = found.value - trial.value, 1e-3 * max(found.value, 1)
        if gain > notable:
            thrower.succeeded()
        if gain > min(notable, 1):
            found = trial if trial.converged else minimise(objective, trial.weights, steps - spent, report)
            spent += 0 if found is trial else found.steps
        found = replace(found, steps=spent)
    return found


def escape_by_sampling(
    estimate: Callable[[Reals], Estimate],
    weights: Reals,
    thrower: Thrower,
    reach: Reals,
    samples: int,
    report: Callable[[], None],
) -> Reals:
    """Better weights to start from. Each estimate averages `samples` worlds."""

    def settled(start: Reals) -> Reals:
        return descend(estimate, start, reach, samples, _SAMPLED_STEPS, lambda _: report()).weights

    weights = settled(weights)
    while (start := thrower.start_near(weights)) is not None:
        trial = settled(start)
        if _is_lower(estimate, trial, weights):
            thrower.succeeded()
            weights = trial
    return weights


def _is_lower(estimate: Callable[[Reals], Estimate], here: Reals, there: Reals) -> bool:
    """Adds up the slope on the way there and on the way back. The two differ by noise, and by the chains' lag."""
    way = there - here
    stations = (np.arange(_STATIONS) + 0.5) / _STATIONS
    slopes = np.array([dot(estimate(here + share * way).gradient, way) for share in (*stations, *stations[::-1])])
    doubt = np.linalg.norm(slopes[:_STATIONS] - slopes[_STATIONS:][::-1]) / len(slopes)
    return bool(slopes.mean() > 3 * doubt)
