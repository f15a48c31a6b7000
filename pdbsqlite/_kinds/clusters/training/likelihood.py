"""Regularised likelihood for a cluster column.

The groupings of a few rows are listed. Otherwise the fit starts at the best pseudo-likelihood (Besag 1975), in which
each labelled row chooses among the others' true clusters, and goes on with gradients from two persistent chains.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.ragged import Ragged, Reals, chain, ints, where
from pdbsqlite._kinds.clusters.chain import SPLIT_MERGE, ClusterChain
from pdbsqlite._kinds.clusters.training.features import Arrangement, ClusterFamily, Linear
from pdbsqlite._kinds.clusters.training.truth import MOST_LISTED, LabelledClusters
from pdbsqlite._kinds.clusters.worlds import all_groupings, count_groupings
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._training.lbfgs import Minimum, Point, minimise
from pdbsqlite._training.numbering import KeyNumbering
from pdbsqlite._training.sparse import Sparse
from pdbsqlite._training.stochastic import Estimate, descend

_MOST_STEPS, _MOST_STARTING_STEPS = 1000, 300  # chosen far above what a fit takes; reaching the first warns
_MOST_OPTIONS = 12_000  # in the pseudo-likelihood
_STRANGERS = 3  # clusters drawn for each row, to stand for all those that hold none of its partners
_PROPOSALS_PER_STEP, _SWEEPS_PER_WORLD, _MOST_WORLDS = 40_000, 5, 12  # chosen: noise against time
_PARTNERS_PER_PROPOSAL = 50  # scoring this many doubles a proposal's cost
_SPARE_WEIGHTS = 256  # for keys that the chains are the first to meet


class _Option(NamedTuple):
    score: Linear
    agrees: bool  # with the labels
    times: float = 1  # how many options it stands for


class _Choices:
    """The negative log-probability that each of some independent choices agrees with the labels, with the penalty."""

    def __init__(self, choices: Sequence[Sequence[_Option]], numbering: KeyNumbering, l2: float, scale: float) -> None:
        options = [option for choice in choices for option in choice]
        self._count, self._l2, self._scale = len(numbering), l2, scale
        self._choices = Ragged.counting(ints([len(choice) for choice in choices]))
        self._constant = np.array([option.score.constant + math.log(option.times) for option in options])
        self._agrees = np.array([option.agrees for option in options], bool)
        terms = [option.score.below(self._count) for option in options]
        parameter, multiplier = chain([own.parameter for own in terms]), chain([own.multiplier for own in terms], float)
        owners = Ragged.counting(ints([len(own.parameter) for own in terms])).owners
        self._matrix = Sparse.of(owners, parameter, multiplier)
        self.reach = np.zeros(self._count)
        np.maximum.at(self.reach, parameter, abs(multiplier))
        self.reach[self.reach == 0] = 1

    def _normalised(self, scores: Reals) -> tuple[float, Reals]:
        owners = self._choices.owners
        peak = np.maximum.reduceat(scores, self._choices.start[:-1])
        odds = np.exp(scores - peak[owners])
        total = self._choices.sums(odds)
        return float((peak + np.log(total)).sum()), odds / total[owners]

    def point(self, weights: Reals) -> Point:
        scores = self._matrix.add_product(self._constant.copy(), weights)
        (free, chance), (held, wanted) = map(self._normalised, (scores, np.where(self._agrees, scores, -np.inf)))
        gradient = self._matrix.transposed().add_product(2 * self._l2 * weights, self._scale * (chance - wanted))
        least, squared = 2 * self._l2 + 0.01 * self.reach**2, self._matrix.squared().transposed()
        return Point(
            self._scale * (free - held) + self._l2 * float(weights @ weights),
            gradient,
            lambda: squared.add_product(least.copy(), self._scale * chance * (1 - chance)),
        )

    def minimum(self, steps: int, control: Control) -> Minimum:
        found = minimise(self.point, np.zeros(self._count), steps, lambda: control.report("fitting"))
        penalty = self._l2 * float(found.weights @ found.weights)
        return replace(found, value=max(self.point(found.weights).value - penalty, 0))


def fit_cluster_likelihood(
    labelled: LabelledClusters, numbering: KeyNumbering, l2: float, steps: int | None, seed: int, control: Control
) -> Minimum:
    family = ClusterFamily(labelled.clustering)
    if count_groupings(labelled.clustering) <= MOST_LISTED:
        listed = _Choices([list(_groupings(family, labelled, control))], numbering, l2, 1)
        return listed.minimum(steps or _MOST_STEPS, control)
    rng = np.random.default_rng(derive(seed, "start"))
    moves = list(_moves(family, labelled, rng, control))
    choices = _Choices(moves, numbering, l2, labelled.is_labelled.sum() / len(moves))
    found = choices.minimum(_MOST_STARTING_STEPS, control)
    chains = _Chains(family, labelled, l2, seed, control)
    for _ in range(3):
        spare = len(numbering) + _SPARE_WEIGHTS if labelled.clustering.is_asked else 0
        start = np.pad(found.weights, (0, len(numbering) + spare - len(found.weights)))
        reach = np.pad(choices.reach, (0, len(start) - len(choices.reach)), constant_values=1)
        found = descend(
            chains.estimate, start, reach, chains.worlds, steps, lambda fraction: control.report("refining", fraction)
        )
        if len(numbering) <= len(start):
            return replace(found, weights=found.weights[: len(numbering)])
    return replace(found, weights=np.pad(found.weights, (0, len(numbering) - len(start))), converged=False)


def _groupings(family: ClusterFamily, labelled: LabelledClusters, control: Control) -> Iterator[_Option]:
    clustering, watch = labelled.clustering, control.watch()
    for world in all_groupings(clustering):
        control.report("listing")
        if ClusterChain(clustering, world, 0, 0, watch).log_weight() > -math.inf:
            yield _Option(family.whole(labelled.cluster_of(world)), labelled.agrees(world))


def _moves(
    family: ClusterFamily, labelled: LabelledClusters, rng: np.random.Generator, control: Control
) -> Iterator[list[_Option]]:
    truth, is_labelled = Arrangement(family, labelled.cluster_of(labelled.world)), labelled.is_labelled
    entities, options = np.unique(truth.cluster[is_labelled]), 0
    for node in rng.permutation(where(is_labelled)).tolist():
        if options > _MOST_OPTIONS:
            return
        control.report("listing")
        own, partners = int(truth.cluster[node]), labelled.clustering.partners[node]
        near = {own, *truth.cluster[partners[is_labelled[partners]]].tolist()}
        times = dict.fromkeys(near, 1.0)
        drawn = rng.choice(entities, min(len(entities), len(near) + _STRANGERS), replace=False).tolist()
        strangers = [target for target in drawn if target not in near][:_STRANGERS]
        times.update((target, (len(entities) - len(near)) / len(strangers)) for target in strangers)
        if is_labelled[truth.others(node, own)].any():
            times[-1] = 1
        options += len(times)
        changes = zip(times, truth.changes(node, times))
        yield [_Option(change, target == own, times[target]) for target, change in changes if not change.is_forbidden]


class _Chains:
    """One chain is free. The other keeps to the labels, and stands still if every row has one."""

    def __init__(self, family: ClusterFamily, labelled: LabelledClusters, l2: float, seed: int, control: Control):
        self._family, self._labelled, self._l2, self._seed, self._watch = family, labelled, l2, seed, control.watch()
        nodes = len(labelled.entity)
        proposals = int(
            _PROPOSALS_PER_STEP / (1 + len(labelled.clustering.partners.data) / nodes / _PARTNERS_PER_PROPOSAL)
        )
        self._thin = _SWEEPS_PER_WORLD * max(nodes, 20)
        self.worlds = int(np.clip(proposals // self._thin, 1, _MOST_WORLDS))
        self._latest = {True: labelled.world, False: labelled.world}
        self._step = 0

    def estimate(self, weights: Reals) -> Estimate:
        pair_weights = self._family.pair_weights(weights)
        free, held = (self._features(weights, pair_weights, is_held) for is_held in (False, True))
        return Estimate(free - held + 2 * self._l2 * weights, np.full(len(weights), 2 * self._l2 + 1e-6))

    def _features(self, weights: Reals, pair_weights: Reals, is_held: bool) -> Reals:
        labelled = self._labelled
        if is_held and labelled.is_labelled.all():
            return self._family.mean_features([labelled.cluster_of(labelled.world)], len(weights))
        self._step += 1
        seed, world = derive(self._seed, "clusters", self._step), self._latest[is_held]
        walker = ClusterChain(
            labelled.clustering, world, SPLIT_MERGE, seed, self._watch, pair_weights, weights.tolist()
        )
        if is_held:
            walker.native.hold(labelled.is_labelled)
        clusters = []
        for _ in range(self.worlds):
            walker.advance(self._thin)
            walker.changes()
            clusters.append(labelled.cluster_of(walker.world))
        self._latest[is_held] = walker.world
        return self._family.mean_features(clusters, len(weights))
