"""Corrects the weights with labelled pairs, by a logistic regression whose prior is to change nothing."""

from collections.abc import Callable

import numpy as np

from pdbsqlite._recipes.dedupe.facts import Facts
from pdbsqlite._recipes.dedupe.fitting import chance_of
from pdbsqlite._recipes.dedupe.values import Numbers, Pairs, Reals

# All chosen: prior deviations of each field's multiplier, of one for all fields, and of a shift in the log odds.
_OF_FIELD, _OF_ALL, _OF_SHIFT = 0.2, 0.2, 1
_CALLED_FOR = -1.5  # prior log odds
_MOST_MISTAKES = 3  # of each sign, that one labelled entity counts for
_STEPS, _SURE = 30, 0.95


def correction_by(
    terms: Reals, log_odds: Reals, pairs: Pairs, facts: Facts, known: Reals
) -> Callable[[Reals, Reals], Reals]:
    """A function from any pairs' terms and log odds to better log odds. `known` is NaN for most."""
    label = facts.label
    if np.isnan(known).all():
        return lambda _, log_odds: log_odds
    labelled, is_sure = (label[pairs] >= 0).sum(1), chance_of(log_odds) > _SURE
    # The n² pairs of an entity tell no more than its n records. One weight for all keeps the odds of a match right.
    sizes = np.bincount(label[label >= 0]).astype(float)
    weight = np.full(len(pairs), 1 / max(sizes @ sizes / max(sizes.sum(), 1) / 2, 1))
    # If labelled records' matches are mostly labelled too, entities were labelled whole. Matches are then commoner
    # among them than at large, unless their pairs with all other records count as well, each by half.
    inside, straying = (count * (is_sure & (labelled == count)).sum() for count in (2, 1))
    if inside > (inside + straying) * (1 + (label >= 0).mean()) / 2:
        is_implied = np.isnan(known) & (labelled == 1)
        known, weight = np.where(is_implied, 0, known), weight / (1 + is_implied)
    is_used = ~np.isnan(known)
    if facts.is_one_to_one:  # a pair with a better rival says little of its own score
        best = np.full(len(label), -np.inf)
        np.maximum.at(best, pairs.ravel(), np.repeat(log_odds, 2))
        is_used &= log_odds >= best[pairs].max(1)
    at = np.flatnonzero(is_used)
    inputs = np.vstack([_OF_FIELD * terms[:, at], _OF_ALL * log_odds[at], np.full(len(at), _OF_SHIFT)])
    weight = _capped(weight[at], known[at], chance_of(log_odds[at]), label[pairs[at]].max(1))
    *of_fields, of_all, shift = _regression(inputs, log_odds[at], known[at], weight)
    return lambda terms, log_odds: (
        log_odds * (1 + _OF_ALL * of_all) + _OF_FIELD * np.array(of_fields) @ terms + _OF_SHIFT * shift
    )


def _capped(weight: Reals, outcome: Reals, chance: Reals, entity: Numbers) -> Reals:
    """Entities are what was drawn at random, so one with a large twin is one surprise, not one for each pair."""
    block = np.where(entity < 0, -1, 2 * entity + outcome.astype(np.int64)) + 1
    mistakes = np.bincount(block, weight * abs(outcome - chance))[block]
    return np.asarray(weight / np.where(entity < 0, 1, np.maximum(mistakes / _MOST_MISTAKES, 1)))


def _regression(inputs: Reals, offset: Reals, outcome: Reals, weight: Reals) -> Reals:
    """The mode under a standard normal prior, by Newton's method with steps halved until they gain.

    It is scaled by the chance that any change is called for, which Laplace's approximation gives.
    """

    def loss(change: Reals) -> float:
        return float(weight @ np.logaddexp(0, (1 - 2 * outcome) * (offset + change @ inputs)) + change @ change / 2)

    change = np.zeros(len(inputs))
    for _ in range(_STEPS):
        chance = chance_of(offset + change @ inputs)
        curvature = (inputs * weight * chance * (1 - chance)) @ inputs.T + np.eye(len(change))
        step = np.linalg.solve(curvature, inputs @ (weight * (outcome - chance)) - change)
        while loss(change + step) > loss(change) and abs(step).max() > 1e-6:
            step /= 2
        change += step
        if abs(step).max() < 1e-4:
            break
    evidence = loss(0 * change) - loss(change) - np.linalg.slogdet(curvature)[1] / 2
    return change * chance_of(evidence + _CALLED_FOR)
