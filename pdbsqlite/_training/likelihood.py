"""Maximises the log-probability of the labels, less `l2` times the sum of the squared weights.

That log-probability is the log total weight of the worlds that agree with the labels, less that of all worlds.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.ragged import Reals, flags_of
from pdbsqlite._native.algebra import dot
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._training.expectation import Eliminated, divided
from pdbsqlite._training.lbfgs import Minimum, Point, minimise
from pdbsqlite._training.reshaping import conditioned, without_groups, without_loops
from pdbsqlite._training.saddles import Thrower, escape_by_sampling, escape_exactly
from pdbsqlite._training.stochastic import Estimate, descend
from pdbsqlite._training.truth import Labelled

DEFAULT_L2 = 0.3  # the documented default
_MOST_STEPS = 1000  # chosen far above what a fit takes; reaching it warns
# Moving weights into tables and counts back out costs as much as several sweeps, so a step makes at least as many.
_UPDATES_PER_STEP, _LEAST_SWEEPS, _MOST_SWEEPS = 20_000, 6, 200


def fit_likelihood(
    labelled: Labelled, reach: Reals, l2: float, steps: int | None, seed: int, control: Control
) -> Minimum:
    """The minimum's value is the negative log-likelihood, without the penalty."""
    objective = Objective(labelled, reach, l2, seed, control)
    start = np.zeros(len(reach))
    if labelled.has_hidden:  # with equal weights, a hidden column's values would stay interchangeable for ever
        start = np.random.default_rng(derive(seed, "start")).normal(0, 0.3, len(reach)) / np.maximum(reach, 1)
    is_exact = objective.is_exact
    easy = objective if is_exact else Objective(_tractable(labelled, control), reach, l2, seed, control)
    report = partial(control.report, "fitting")
    if easy.is_exact:
        found = minimise(easy.point, start, steps or _MOST_STEPS, report)
        thrower = Thrower(labelled, reach, easy.hidden, derive(seed, "throw"), control)
        found = escape_exactly(easy.point, found, thrower, steps or _MOST_STEPS, report)
        start = found.weights
        if is_exact:
            return replace(found, value=max(objective.point(start).value - l2 * dot(start, start), 0))
    del easy
    if objective.hidden.any():
        # Chains of their own, since a far throw may leave them frozen.
        trials = Objective(labelled, reach, l2, derive(seed, "trials"), control)
        thrower = Thrower(labelled, reach, trials.hidden, derive(seed, "sampled throw"), control)
        start = escape_by_sampling(trials.estimate, start, thrower, reach, trials.sweeps, report)
        del trials
    return descend(
        objective.estimate,
        start,
        reach,
        objective.sweeps,
        steps,
        lambda fraction: control.report("refining", fraction),
    )


def _tractable(labelled: Labelled, control: Control) -> Labelled:
    family = without_groups(labelled.family)
    solvable = Eliminated(family, control, 0).solvable
    return replace(labelled, family=family if solvable.all() else without_loops(family, ~solvable))


class Objective:
    """The negative log-likelihood with its penalty."""

    def __init__(self, labelled: Labelled, reach: Reals, l2: float, seed: int, control: Control) -> None:
        self._l2, self._least_curvature, self._unit = l2, 2 * l2 + 1e-9 * reach**2, 2 * l2 + 0.01 * reach**2
        rest = conditioned(labelled.family, labelled.truth)
        self.hidden = flags_of(rest.parameters.parameter, len(reach))  # the weights that touch a hidden variable
        self._free = divided(labelled.family, labelled.world, derive(seed, "free"), control)
        self._held = divided(rest, np.minimum(labelled.world, rest.graph.size - 1), derive(seed, "held"), control)
        self._sides = ((1, self._free), (-1, self._held))
        # Each side leaves out factors that are the same in all its worlds. One world that both hold shows how much.
        self._constant, self._slope = 0.0, np.zeros(len(reach))
        for sign, side in self._sides:
            for family, world in side.parts:
                constant, features = family.score(world, control)
                self._constant -= sign * constant
                self._slope -= sign * features
        sampled = sum(len(side.sampled.family.graph) for _, side in self._sides if side.sampled)
        self.is_exact = not sampled
        self.sweeps = int(np.clip(_UPDATES_PER_STEP / max(sampled, 1), _LEAST_SWEEPS, _MOST_SWEEPS))

    def point(self, weights: Reals) -> Point:
        """Redundant features make many directions far flatter than the diagonal says, so it is only half believed."""
        value, gradient, curvature = self._exact_terms(weights)
        return Point(value, gradient, lambda: np.sqrt(np.maximum(curvature(), self._unit) * self._unit))

    def _exact_terms(self, weights: Reals) -> Point:
        gradient = self._slope + 2 * self._l2 * weights
        value = self._constant + dot(self._slope, weights) + self._l2 * dot(weights, weights)
        free, free_counts = self._free.eliminated, np.empty(0)
        if free is not None:
            log_total, free_counts = free.counts(weights)
            value += log_total
            free.family.add_features(gradient, free_counts)
        if self._held.eliminated is not None:
            log_total, counts = self._held.eliminated.counts(weights)
            value -= log_total
            self._held.eliminated.family.add_features(gradient, -counts)
        least = self._least_curvature
        return Point(value, gradient, lambda: least if free is None else free.add_curvature(least.copy(), free_counts))

    def estimate(self, weights: Reals) -> Estimate:
        point = self._exact_terms(weights)
        for sign, side in self._sides:
            if side.sampled is not None:
                side.sampled.family.add_features(point.gradient, sign * side.sampled.counts(weights, self.sweeps))
        return Estimate(point.gradient, point.curvature())
