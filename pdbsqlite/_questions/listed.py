"""Every world of a question that has few, with all the variables that bear on it."""

import math

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Declined
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._exact.enumeration import MOST_WORLDS, all_worlds, count_worlds, joint_distribution, possible_settings
from pdbsqlite._graph.ragged import Ints, Reals, where
from pdbsqlite._questions.question import PreparedQuery


def listed_worlds(
    prepared: PreparedQuery, variables: Ints | None, budget: Budget, control: Control
) -> tuple[Ints, Reals]:
    """A row for each world, and its probability. Of the graph's variables only these differ, or with None all."""
    graph, composed = prepared.subgraph.graph, prepared.composed
    variables = where(graph.size > 1) if variables is None else variables
    spaces = composed.model.spaces if composed else []
    is_few = count_worlds(graph, variables) * math.prod(space.count_worlds() for space in spaces) <= MOST_WORLDS
    if not is_few or (joint := joint_distribution(graph, variables, budget, control)) is None:
        raise Declined("its worlds are too many to list")
    settings, probability = possible_settings(graph, variables, joint)
    if composed is None:
        worlds = np.zeros((len(settings), len(graph)), np.int32)
        worlds[:, variables] = settings
    else:
        with composed.blaming():
            worlds, probability = all_worlds(composed.model, variables, settings, probability, control)
    return worlds[probability > 0], probability[probability > 0] / probability.sum()
