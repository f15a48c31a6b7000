"""SampleRank for a cluster column. Of two groupings, the better has more pairs of labelled rows right."""

import math
import random
from collections import defaultdict

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._kinds.clusters.training.features import Arrangement, ClusterFamily
from pdbsqlite._kinds.clusters.training.truth import LabelledClusters
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._training.lbfgs import Minimum
from pdbsqlite._training.numbering import KeyNumbering

_PROPOSALS_PER_NODE, _LEAST_PROPOSALS, _MOST_PROPOSALS = 20, 3000, 200_000  # chosen
_ALONE, _STRANGER = 0.25, 0.15  # shares of the proposals; the rest go to a listed partner
_MARGIN = 1.0  # the usual one; it sets only the scale of the weights


def fit_cluster_samplerank(
    labelled: LabelledClusters, numbering: KeyNumbering, steps: int | None, seed: int, control: Control
) -> Minimum:
    """A step is one proposal. The weights are averaged over all steps."""
    family, rng = ClusterFamily(labelled.clustering), random.Random(derive(seed, "rank"))
    walk, entity = Arrangement(family, labelled.cluster_of(labelled.world)), labelled.entity.tolist()
    nodes = np.flatnonzero(labelled.is_labelled).tolist()
    steps = steps or min(max(_PROPOSALS_PER_NODE * len(nodes), _LEAST_PROPOSALS), _MOST_PROPOSALS)
    weights: defaultdict[int, float] = defaultdict(float)
    mean: defaultdict[int, float] = defaultdict(float)

    def pairs_right(node: int, target: int) -> int:
        others = (other for other in walk.others(node, target) if entity[other] >= 0)
        return sum(len(family.rows_of[other]) * (1 if entity[other] == entity[node] else -1) for other in others)

    for step in range(steps):
        control.report("ranking", step / steps)
        node, draw = rng.choice(nodes), rng.random()
        own, partners = int(walk.cluster[node]), labelled.clustering.partners[node]
        is_stranger = draw < _ALONE + _STRANGER or not len(partners)
        other = rng.choice(nodes) if is_stranger else partners[rng.randrange(len(partners))]
        target = -1 if draw < _ALONE else int(walk.cluster[other])
        if target == own or (change := walk.changes(node, [target])[0]).is_forbidden:
            continue
        terms = list(zip(*(part.tolist() for part in change.below(len(numbering)))))
        gain = change.constant + sum(weights[parameter] * multiplier for parameter, multiplier in terms)
        better = int(np.sign(pairs_right(node, target) - pairs_right(node, own)))
        if better and terms and better * gain < _MARGIN:
            # The least change of the weights that ranks the two as the labels do, by the margin.
            rate = (better * _MARGIN - gain) / sum(multiplier**2 for _, multiplier in terms)
            for parameter, multiplier in terms:
                weights[parameter] += rate * multiplier
                mean[parameter] += rate * multiplier * (1 - step / steps)
            gain = better * _MARGIN
        if math.log(1 - rng.random()) < gain:
            walk.move(node, target)
    return Minimum(np.array([mean[parameter] for parameter in range(len(numbering))]), None, steps, True)
