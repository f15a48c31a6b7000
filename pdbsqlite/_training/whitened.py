"""A descent in coordinates where the commonest features are uncorrelated.

A number far from 0 makes its slopes and their intercepts all but redundant, which a step size for each weight cannot
undo.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.ragged import Reals, ints
from pdbsqlite._training.lbfgs import Minimum
from pdbsqlite._training.likelihood import Objective
from pdbsqlite._training.number_chains import NumberChains
from pdbsqlite._training.stochastic import Estimate, descend

_MOST_WHITENED, _WORLDS_FOR_EACH, _LEAST_WORLDS = 48, 10, 64  # all chosen
_BATCHES, _NOTICED = 10, 4  # of gradients; and standard errors of their mean, which chance passes once in 300
_MOST_MEMORY = 0.5  # chosen: the share of a feature's variance over a descent that may be between chains


@dataclass(frozen=True, eq=False)
class Descent:
    found: Minimum
    gradient: Reals  # the mean over the last half of the steps
    is_level: bool  # whether that may be noise, for the whitened weights
    has_mixed: bool  # whether the free chains forgot where they were


class Whitened:
    """The whitened weights start at 0, and each of their features varies by 1 between worlds."""

    def __init__(self, plain: Objective, chains: NumberChains, weights: Reals, reach: Reals, pace: float) -> None:
        """`plain` has the components without numbers, and the penalty. `pace` scales the longest step."""
        self._plain, self._chains, features = plain, chains, chains.free_features(weights)
        self._some = some = ints(np.argsort(-features.var(1) / reach**2, kind="stable")[:_MOST_WHITENED])
        worlds = max(_WORLDS_FOR_EACH * len(some), _LEAST_WORLDS)
        more = (chains.free_features(weights)[some] for _ in range(worlds // chains.chains))
        curvature = np.cov(np.hstack([features[some], *more])) + np.diag(plain.estimate(weights).curvature[some])
        scale = np.sqrt(np.diag(curvature))
        values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
        self._root = (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T / scale[:, None]
        self._origin, self._start, self._reach = weights[some], weights.copy(), reach / min(pace, 1)
        self._start[some], self._reach[some] = 0, 1 / pace
        self._gradients: list[Reals] = []  # of the whitened weights, in its coordinates
        self._features: list[Reals] = []  # the same, in each free chain

    def _weights(self, point: Reals) -> Reals:
        weights = point.copy()
        weights[self._some] = self._origin + self._root @ point[self._some]
        return weights

    def _estimate(self, point: Reals) -> Estimate:
        weights, chains, some = self._weights(point), self._chains, self._some
        gradient, known = self._plain.estimate(weights)
        features = chains.free_features(weights)
        gradient = gradient + (features - chains.held_features(weights)).mean(1)
        self._features.append(self._root.T @ features[some])
        curvature = known.copy()
        gradient[some], curvature[some] = gradient[some] @ self._root, known[some] @ self._root**2
        self._gradients.append(gradient[some])
        return Estimate(gradient, curvature)

    def descend(self, steps: int | None, control: Control) -> Descent:
        chains = self._chains.chains
        found = descend(
            self._estimate, self._start, self._reach, chains, steps, lambda own: control.report("refining", own)
        )
        last = np.array(self._gradients[-max(found.steps // 2, 2) :])
        means = np.array([own.mean(0) for own in np.array_split(last, min(_BATCHES, len(last)))])
        noise, gradient = means.std(0, ddof=1) / len(means) ** 0.5, np.zeros(len(self._start))
        gradient[self._some] = np.linalg.solve(self._root.T, last.mean(0))
        is_level = bool((abs(last.mean(0)) <= _NOTICED * noise + 1e-3).all())
        features = np.array(self._features[-len(last) :])
        has_mixed = bool((features.mean(0).var(1) <= _MOST_MEMORY * features.var(2).mean(0) + 1e-3).all())
        return Descent(replace(found, weights=self._weights(found.weights)), gradient, is_level, has_mixed)
