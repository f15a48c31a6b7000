"""Turns the pair scores of another matcher into a model of groupings."""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from pdbsqlite._recipes.dedupe.model import Scores

_LEAST_CHANCE = 1e-15  # a probability of 0 or 1 has only been rounded
_LARGEST_LOG_ODDS = 1000.0  # past 745, the lesser chance is 0 as a double anyway
_STRAY_PAIRS = 0.01  # how many pairs of unrelated records a world should have by chance
_IMPLIED_LOG_ODDS, _MOST_IMPLIED = -1.0, 100  # chosen: a mild penalty, and at most 5,000 pairs around one record


def log_odds_of_probability(probability: float) -> float:
    return math.log(max(probability, _LEAST_CHANCE) / max(1 - probability, _LEAST_CHANCE))


def log_odds_of_weight(match_weight: float) -> float:
    """A match weight is the log odds in base 2."""
    return max(-_LARGEST_LOG_ODDS, min(match_weight * math.log(2), _LARGEST_LOG_ODDS))


def given_scores(records: int, log_odds: Mapping[tuple[int, int], float]) -> Scores:
    """A pair that stands alone keeps its probability. The earlier record of each pair must come first.

    Pairs without a score are all but ruled out, unless both records are likely to match a third: blocking often
    misses those, so they count only a little against a cluster.
    """
    likely = defaultdict(list)
    for (first, second), value in log_odds.items():
        if value > 0:
            likely[first].append(second)
            likely[second].append(first)
    implied = (pair for own in likely.values() if len(own) <= _MOST_IMPLIED for pair in combinations(sorted(own), 2))
    listed = {**dict.fromkeys(implied, _IMPLIED_LOG_ODDS), **log_odds}
    penalty = math.log(records**2 / 2 / _STRAY_PAIRS)
    return Scores(np.array(list(listed), np.int64).reshape(-1, 2), np.array(list(listed.values())) + penalty, -penalty)
