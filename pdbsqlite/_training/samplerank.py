"""SampleRank: a Metropolis walk that corrects the weights whenever they rank a proposal against the labels."""

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.ragged import Ragged, where
from pdbsqlite._native.chain import Chain
from pdbsqlite._native.learning import Ranker
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._training.lbfgs import Minimum
from pdbsqlite._training.truth import Labelled

_PROPOSALS_PER_VALUE, _LEAST_PROPOSALS = 20, 10_000  # chosen
_PROPOSALS_PER_REPORT = 50_000
# The margin sets the scale of the weights. At 1, sampled worlds are full of wrong labels; at 4, the walk sticks.
_MARGIN = 2.5


def fit_samplerank(labelled: Labelled, steps: int | None, seed: int, control: Control) -> Minimum:
    """A step is one proposal. The weights are averaged over all steps."""
    family = labelled.family
    graph, own, fixed = family.graph, family.parameters, family.graph.tables.data
    steps = steps or max(_PROPOSALS_PER_VALUE * int((graph.size - 1).sum()), _LEAST_PROPOSALS)
    asymmetric = graph.reweighted(np.arange(len(fixed), dtype=np.float64))
    chain = Chain([asymmetric], "metropolis", None, labelled.world[None], derive(seed, "rank"), control.watch())
    terms = Ragged.grouping(own.entry, len(fixed))
    parameter, multiplier = own.parameter[terms.data], own.multiplier[terms.data]
    ranker = Ranker(
        chain, fixed, terms.start, parameter, multiplier, family.count, labelled.truth, where(graph.size > 1), _MARGIN
    )
    for done in range(0, steps, _PROPOSALS_PER_REPORT):
        control.report("ranking", done / steps)
        ranker.advance(min(_PROPOSALS_PER_REPORT, steps - done))
    return Minimum(ranker.mean_weights(), None, steps, True)
