"""Scores the records' pairs, and says how far off the scores may be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._recipes.dedupe.blocking import agreeing, sampled_pairs, similar_pairs
from pdbsqlite._recipes.dedupe.comparing import Levels
from pdbsqlite._recipes.dedupe.correcting import correction_by
from pdbsqlite._recipes.dedupe.facts import Facts
from pdbsqlite._recipes.dedupe.fitting import Compared, chance_of, fit
from pdbsqlite._recipes.dedupe.values import Numbers, Pairs, Reals, Values, connected, places_in, sorted_pairs

_DRAWS = 200
_TRIMMED = 3  # the largest sampled terms count as the least of them, since one lucky pair can stand for thousands
# Set by the coverage of the interval on generated records. The errors of weights are larger than their counts suggest,
# since which pairs match is itself estimated; and the model's own errors shift all the log odds.
_WIDER, _SHIFT = 2, 0.7
_LEAST_UNMATCHED = 0.1  # share of a source; chosen
_UNLIKELY = -15  # log odds


@dataclass(frozen=True, eq=False)
class Scores:
    pairs: Pairs
    log_odds: Reals
    are_given: bool = False
    missed: float = 0  # matches that blocking probably left out
    doubt: float = 0  # the deviation that error in the weights gives the number of entities


def scored(values: Values, rules: Sequence[Values], facts: Facts, seed: int) -> Scores:
    """With rules, only their pairs are kept. Other similar pairs still teach the weights, and show what was missed."""
    records = len(values)
    if records < 2:
        return Scores(np.empty((0, 2), np.int64), np.empty(0))
    similar = similar_pairs(values, facts.source if facts.is_one_to_one else None)
    asked = agreeing(rules) if rules else similar
    pairs = sorted_pairs([similar, asked, facts.decided, facts.some_labelled_pairs()], records)
    compared, known = Compared.of(values, pairs, facts.source), facts.known(pairs)
    weights = fit(values, facts.source, compared, known, seed)
    if facts.is_one_to_one:
        weights = replace(weights, prior=weights.prior + _for_the_unmatched(pairs, weights.log_odds(compared), facts))
    correction = correction_by(weights.terms(compared), weights.log_odds(compared), pairs, facts, known)

    def log_odds_of(some: Compared) -> Reals:
        return correction(weights.terms(some), weights.log_odds(some))

    log_odds, is_asked = log_odds_of(compared), np.zeros(len(pairs), bool)
    is_asked[places_in(pairs, asked, records)] = True
    tree = _strongest_tree(pairs, np.where(np.isnan(known), log_odds, np.where(known == 1, np.inf, -np.inf)), records)
    others, stands_for = _uncompared(values, pairs, connected(pairs[tree[log_odds[tree] > 0]], records), facts, seed)
    tree = tree[np.isnan(known[tree])]
    missed = chance_of(log_odds[tree]) @ ~is_asked[tree]
    beyond = np.sort(chance_of(log_odds_of(Compared.of(values, others, facts.source))) * stands_for)
    missed += np.minimum(beyond, beyond[-_TRIMMED:].min(initial=np.inf)).sum()
    doubt = _doubt(log_odds[tree], compared.levels[:, tree], weights.errors, seed)
    return Scores(pairs[is_asked], log_odds[is_asked], missed=float(missed), doubt=doubt)


def _for_the_unmatched(pairs: Pairs, log_odds: Reals, facts: Facts) -> float:
    """A pair can match only if both its records have no other partner, and among such records matches are commoner."""
    sizes = np.bincount(facts.source)
    matches = chance_of(log_odds[_strongest_tree(pairs, log_odds, len(facts.source))]).sum() / max(len(sizes) - 1, 1)
    return float(-np.log(np.maximum(1 - matches / np.array([sizes.min(), sizes.max()]), _LEAST_UNMATCHED)).sum())


def _uncompared(values: Values, pairs: Pairs, entity: Numbers, facts: Facts, seed: int) -> tuple[Pairs, Reals]:
    """A sample of the pairs that blocking left out and that could join two entities, with how many each stands for."""
    others, stands_for = sampled_pairs(values, seed)
    listed = np.vstack([pairs, [-1, -1]])[places_in(pairs, others, len(values))]
    one, other = others.T
    is_open = (listed != others).any(1) & (entity[one] != entity[other])
    is_open &= (facts.source[one] != facts.source[other]) | (not facts.is_one_to_one)
    return others[is_open], stands_for[is_open]


def _strongest_tree(pairs: Pairs, log_odds: Reals, records: int) -> Numbers:
    """Each of these pairs that matches makes one entity fewer."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    order = np.flatnonzero(log_odds > _UNLIKELY)
    order = order[np.argsort(-log_odds[order], kind="stable")]
    ranks = csr_array((np.arange(1.0, len(order) + 1), tuple(pairs[order].T.astype(np.int32))), (records, records))
    return np.asarray(order[minimum_spanning_tree(ranks).data.astype(np.int64) - 1])


def _doubt(log_odds: Reals, levels: Levels, errors: Reals, seed: int) -> float:
    random, is_open = np.random.default_rng(seed % 2**64), log_odds < -_UNLIKELY
    log_odds, levels, changes = log_odds[is_open], levels[:, is_open], []
    cells = levels + np.arange(0, errors.size, errors.shape[1])[:, None]
    for _ in range(_DRAWS):
        shifts = _WIDER * errors * random.standard_normal(errors.shape)
        shifted = log_odds + shifts.take(cells).sum(0) + _SHIFT * random.standard_normal()
        changes.append(chance_of(shifted).sum())
    return float(np.std(changes))
