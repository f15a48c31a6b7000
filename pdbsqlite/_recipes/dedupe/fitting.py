"""Learns what each level of agreement says, without labels: the model of Fellegi and Sunter (1969), fitted by EM.

A field adds log(m / u), the chances of its level in a match and in any other pair. For equal values, u is the share
of the other records that have that value, so common names say little.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from pdbsqlite._recipes.dedupe.comparing import EQUAL, LEVELS, MISSING, ONE_EDIT, Levels, levels_of
from pdbsqlite._recipes.dedupe.values import Flags, Numbers, Pairs, Reals, Values, pairs_within

# All chosen. What is expected of a match before the data speaks, as so many pairs at each level.
_PRIOR = np.array([0, 3, 0.6, 0.4, 0.35, 0.3, 0.25, 0.2, 0.15, 0.3, 0.05])
_SAMPLED_PAIRS, _STEPS, _SETTLED = 100_000, 60, 1e-3
_ALIKE, _FEW_PAIRS, _LEAST_EXCESS = 0.5, 10, 1.3
_HOPELESS = -6  # log odds under the first weights, below which a pair takes no part in the fit
_BY_MATCHES = 2  # times the matches found so far, which may be too few
_NEAR, _LEAST_OTHERS = 0.7, 0.05


def chance_of(log_odds: Reals) -> Reals:
    return np.asarray(0.5 + 0.5 * np.tanh(log_odds / 2))


@dataclass(frozen=True, eq=False)
class Compared:
    levels: Levels
    holders: Reals  # by field and pair: of the commoner of the two values
    is_across: Numbers  # whether the two are from different sources

    @staticmethod
    def of(values: Values, pairs: Pairs, source: Numbers) -> "Compared":
        holders = np.array([np.bincount(codes)[codes] for codes in values.codes], np.float32)
        is_across = (source[pairs[:, 0]] != source[pairs[:, 1]]).astype(np.int64)
        return Compared(levels_of(values, pairs), np.maximum(*(holders[:, side] for side in pairs.T)), is_across)

    def take(self, pairs: Numbers) -> "Compared":
        return Compared(self.levels[:, pairs], self.holders[:, pairs], self.is_across[pairs])

    def counts(self, weight: Reals) -> Reals:
        """By field and level."""
        return np.where(np.arange(LEVELS) == MISSING, 0, [np.bincount(own, weight, LEVELS) for own in self.levels])


@dataclass(frozen=True, eq=False, kw_only=True)
class Weights:
    of_levels: Reals  # by field and level. For EQUAL, as if one other record had the value.
    errors: Reals  # of those, from the numbers of pairs behind them
    others: Reals  # for each field: how many strangers have a value that two records have, on average
    usual: Reals  # for each field: how many records have a match's value, typically
    overlaps: list[tuple[int, int, float]]  # two fields that strangers agree on together, and the log of how much more
    prior: Reals  # log odds, within a source and across two

    def terms(self, compared: Compared) -> Reals:
        """What each field adds to each pair's log odds."""
        terms = np.empty(compared.levels.shape)
        for field, (levels, holders) in enumerate(zip(compared.levels, compared.holders)):
            own = terms[field] = self.of_levels[field][levels]
            at = np.flatnonzero(levels == EQUAL)
            terms[field, at] = np.maximum(own[at] - np.log(holders[at] - 2 + self.others[field]), 0)
            at = np.flatnonzero(levels == ONE_EDIT)  # a misspelling is as common as its original
            commonness = np.maximum(_NEAR * np.log(holders[at] / self.usual[field]), -1)
            terms[field, at] -= np.minimum(commonness, np.maximum(own[at], 0))
        for one, other, excess in self.overlaps:
            twice = np.clip(np.minimum(terms[one], terms[other]), 0, excess)
            terms[other] -= twice
        return terms

    def log_odds(self, compared: Compared) -> Reals:
        return np.asarray(self.terms(compared).sum(0) + self.prior[compared.is_across])


class _Totals:
    """What is counted over all pairs."""

    def __init__(self, values: Values, source: Numbers) -> None:
        fields, self.records = range(len(values.codes)), len(values)
        self.present = np.maximum(np.count_nonzero(values.codes, 1), 1)
        within = _pair_count(source)
        self.pairs = np.array([within, self.records * (self.records - 1) / 2 - within])
        # By Good and Turing's rule, as if no two records matched.
        frequency = np.array([np.bincount(np.bincount(codes)[1:], minlength=3)[1:3] for codes in values.codes])
        self.others = np.clip(2 * (frequency[:, 1] + 1) / (frequency[:, 0] + 2), _LEAST_OTHERS, 1)
        both, by_chance = np.zeros((2, len(fields), len(fields)))
        self.equal: tuple[Reals, Reals] = both, by_chance  # as `_together` gives them
        for two in combinations(fields, 2):
            key = values.combined(two)
            if (count := (key >= 0).sum()) > 1:
                apart = math.prod(_pair_count(values.codes[field, key >= 0]) for field in two)
                both[two], by_chance[two] = _pair_count(key[key >= 0]), apart / (count * (count - 1.0) / 2)


def _pair_count(keys: Numbers) -> float:
    sizes = np.bincount(keys).astype(float)
    return float(sizes @ (sizes - 1) / 2)


def fit(values: Values, source: Numbers, compared: Compared, known: Reals, seed: int) -> Weights:
    """`known` is 1 or 0 for the compared pairs that are labelled, and otherwise NaN."""
    records, totals = len(values), _Totals(values, source)
    count = max(_SAMPLED_PAIRS, 2 * records)
    pairs = np.random.default_rng(seed % 2**64).integers(records, size=(count, 2))
    pairs = pairs_within(0 * source) if records**2 <= 2 * count else pairs[pairs[:, 0] != pairs[:, 1]]
    sample = Compared.of(values, pairs, source)
    anyone = sample.counts(np.ones(len(pairs)))
    weights = _weights(totals, compared.take(np.arange(0)), np.zeros(0), anyone, records / 4)
    is_alike = weights.terms(sample) > _ALIKE
    alike = _together(is_alike, sample.levels != MISSING)
    # Left free, EM may settle on a large class of pairs that are merely neighbours.
    kept = np.flatnonzero((weights.log_odds(compared) > _HOPELESS) | (known == 1))
    likely = np.flatnonzero(weights.log_odds(sample) > _HOPELESS)
    compared, known, sample, is_alike = compared.take(kept), known[kept], sample.take(likely), is_alike[:, likely]
    is_equal, before = compared.levels == EQUAL, -np.ones(len(known))
    for _ in range(_STEPS):
        chance = np.where(np.isnan(known), chance_of(weights.log_odds(compared)), known)
        if abs(chance - before).sum() <= _SETTLED * chance.sum():
            break
        in_sample, before = chance_of(weights.log_odds(sample)), chance
        weights = _weights(totals, compared, chance, np.maximum(anyone - sample.counts(in_sample), 0), 1)
        excess = np.maximum(_excess(*totals.equal, is_equal, chance), _excess(*alike, is_alike, in_sample))
        weights = replace(weights, overlaps=_forest(excess))
    return weights


def _weights(totals: _Totals, compared: Compared, chance: Reals, strangers: Reals, expected: float) -> Weights:
    """The step that maximises, as if so many more matches were expected."""
    matches, strangers = compared.counts(chance) + _PRIOR + 1e-9, strangers + 0.5
    m, u = (counts / counts.sum(1, keepdims=True) for counts in (matches, strangers))
    u[:, EQUAL] = 1 / totals.present
    errors = np.sqrt(1 / (matches + 0.5) + (np.arange(LEVELS) != EQUAL) / strangers)
    is_equal = compared.levels == EQUAL
    found = np.bincount(compared.is_across, chance, 2) + expected * totals.pairs / totals.pairs.sum()
    return Weights(
        of_levels=np.log(m / u) * (np.arange(LEVELS) != MISSING),
        errors=errors * (np.arange(LEVELS) != MISSING),
        others=totals.others,
        usual=((is_equal * compared.holders) @ chance + 2) / (is_equal @ chance + 1),
        overlaps=[],
        prior=np.log((found + 1e-9) / np.maximum(totals.pairs - found, found + 1)),
    )


def _together(holds: Flags, is_present: Flags) -> tuple[Reals, Reals]:
    """For each two fields, the pairs in which both hold, and how many would if they were independent."""
    own, present = holds.astype(np.float32), is_present.astype(np.float32)
    apart = (own @ present.T).astype(float)
    return (own @ own.T).astype(float), apart * apart.T / np.maximum(present @ present.T, 1)


def _excess(both: Reals, by_chance: Reals, holds: Flags, chance: Reals) -> Reals:
    """How many times oftener than by chance two fields agree together, beyond what matches could well explain."""
    return np.asarray((both - _BY_MATCHES * (holds * chance) @ holds.T - _FEW_PAIRS) / (by_chance + 1))


def _forest(excess: Reals) -> list[tuple[int, int, float]]:
    """The greatest overlaps that form no loop."""
    tree, found = list(range(len(excess))), []
    for one, other in sorted(combinations(tree, 2), key=lambda two: -excess[two]):
        if excess[one, other] > _LEAST_EXCESS and tree[one] != tree[other]:
            tree = [tree[one] if own == tree[other] else own for own in tree]
            found.append((one, other, math.log(excess[one, other])))
    return found
