"""Refuses a model whose huge log weights would round others away: one in which no world avoids every huge penalty.

Large tables have their peak at 0 by now, so to forgo a reward is a penalty too.
"""

import math
import time
from dataclasses import replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import NoWorld
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.hardening import Hardener
from pdbsqlite._graph.magnitudes import HUGE, largest
from pdbsqlite._graph.ragged import Ints, chain
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._options import Options
from pdbsqlite._questions.composing import composed
from pdbsqlite._sampling.annealing import annealed_graph
from pdbsqlite._sampling.composite_starts import composite_starts
from pdbsqlite._sampling.scores import component_scores
from pdbsqlite._sampling.search import SEARCH_SECONDS, possible_world


def safe_from_rounding(grounding: Grounding, seen: Ints, world: Ints, options: Options, control: Control) -> Grounding:
    """The same distribution over the `seen` variables, or an error. `world` is a possible one."""
    hardener, graph = Hardener(grounding.largest), grounding.graph
    if "avoids huge" not in graph.memo:
        is_plain = graph.tallies is None and largest(graph.tables.data) <= HUGE
        graph.memo["avoids huge"] = is_plain or _is_possible(hardener.graph(graph), world, control)
    if not graph.memo["avoids huge"]:
        subgraph = graph.around(chain([seen, *(factor.variables for factor in grounding.spanning)]))
        if len(subgraph.graph) and not _can_avoid_huge(subgraph.graph, hardener, subgraph.world(world), control):
            raise hardener.refusal()
    spaces, starts = dict(grounding.spaces), dict(grounding.space_starts)
    for own, space in grounding.spaces.items():
        if not ((seen >= own.first_variable) & (seen < own.first_variable + len(space))).any():
            continue
        try:
            spaces[own], starts[own] = space.safe_from_rounding(starts[own][0], hardener, control) or (
                space,
                starts[own],
            )
        except NoWorld:
            raise hardener.refusal() from None
    grounding = replace(grounding, spaces=spaces, space_starts=starts)
    if grounding.spanning and not _can_avoid_in_spanning(grounding, hardener, seen, world, options, control):
        raise hardener.refusal()
    return grounding


def _is_possible(graph: Graph, world: Ints, control: Control) -> bool:
    return bool(np.isfinite(component_scores(graph, world, control)).all())


def _can_avoid_huge(graph: Graph, hardener: Hardener, world: Ints, control: Control) -> bool:
    if graph.tables.data.max() > HUGE:  # a table that was not normalised
        return False
    hard = hardener.graph(graph)
    try:
        possible_world(hard, world, 0, control)
    except NoWorld as failure:
        if failure.proven:
            return False
        # Finite penalties may show a way that a search among forbidden worlds misses.
        deadline = time.monotonic() + SEARCH_SECONDS
        return _is_possible(hard, annealed_graph(graph, world, 2, 0, deadline, control).world, control)
    return True


def _can_avoid_in_spanning(
    grounding: Grounding, hardener: Hardener, seen: Ints, world: Ints, options: Options, control: Control
) -> bool:
    hard = replace(grounding, spanning=list(map(hardener.spanning, grounding.spanning)))
    whole = composed(hard, world, seen, options, None)
    assert whole is not None
    try:
        composite_starts(whole.model, whole.stored, whole.space_starts, 1, 0, math.inf, control)
    except NoWorld:
        return not hardener.has_met_any  # otherwise no world is possible at all, which has an error of its own
    return True
