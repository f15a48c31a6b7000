"""Refuses a model whose huge log weights would round others away: one in which no world avoids every huge penalty.

Large tables have their peak at 0 by now, so to forgo a reward is a penalty too.
"""

import math
import time
from dataclasses import replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.magnitudes import HUGE, largest
from pdbsqlite._graph.ragged import Ints, chain
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._options import Options
from pdbsqlite._questions.composing import composed
from pdbsqlite._sampling.best import best_world
from pdbsqlite._sampling.composite_worlds import composite_starts
from pdbsqlite._sampling.hardening import Hardener, meets_huge
from pdbsqlite._sampling.partitions import partition_starts
from pdbsqlite._sampling.search import SEARCH_SECONDS, NoWorld, component_scores, possible_world


def safe_from_rounding(grounding: Grounding, seen: Ints, world: Ints, options: Options, control: Control) -> Grounding:
    """The same distribution over the `seen` variables, or an error. `world` is a possible one."""
    hardener, graph = Hardener(grounding), grounding.graph
    if "avoids huge" not in graph.memo:
        is_plain = graph.tallies is None and largest(graph.tables.data) <= HUGE
        graph.memo["avoids huge"] = is_plain or _is_possible(hardener.graph(graph), world, control)
    if not graph.memo["avoids huge"]:
        part = graph.around(chain([seen, *(factor.variables for factor in grounding.spanning)]))
        if len(part.graph) and not _can_avoid_huge(part.graph, hardener, part.world(world), control):
            raise hardener.refusal()
    clusterings, starts = dict(grounding.clusterings), dict(grounding.partition_starts)
    for field, clustering in grounding.clusterings.items():
        is_seen = ((seen >= field.first_variable) & (seen < field.first_variable + clustering.rows)).any()
        if is_seen and meets_huge(clustering, starts[field][0], control):
            try:
                starts[field] = partition_starts(hardener.clustering(clustering), field.stored, 0, control)
            except NoWorld:
                raise hardener.refusal() from None
            clusterings[field] = hardener.joined(clustering)
    grounding = replace(grounding, clusterings=clusterings, partition_starts=starts)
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
        return _is_possible(hard, best_world(graph, world, 2, 0, None, deadline, control).world, control)
    return True


def _can_avoid_in_spanning(
    grounding: Grounding, hardener: Hardener, seen: Ints, world: Ints, options: Options, control: Control
) -> bool:
    hard = replace(grounding, spanning=list(map(hardener.spanning, grounding.spanning)))
    whole = composed(hard, world, seen, options, None)
    assert whole is not None
    try:
        composite_starts(whole.model, whole.stored, whole.partition_starts, 1, 0, math.inf, control)
    except NoWorld:
        return not hardener.has_met_any  # otherwise no world is possible at all, which has an error of its own
    return True
