"""The log weight of a world, component by component."""

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, Ints, Reals
from pdbsqlite._native.chain import Chain
from pdbsqlite._native.circuit import Counters


def component_scores(graph: Graph, world: Ints, control: Control, with_tallies: bool = True) -> Reals:
    watch = control.watch()
    scores = Chain([graph.native], "gibbs", None, world[None], 0, watch).energies()
    if graph.counts is not None:
        component = graph.component[graph.counted.heads]
        weights, broken = (
            np.bincount(component, own, len(scores)) for own in graph.counts.in_world(world, graph.tables)
        )
        scores += np.where(broken > 0, -np.inf, weights)
    if graph.tallies is not None and with_tallies:
        outcomes = Counters(graph.tallies.circuit.native, world, graph.tallies.weigh, watch).outcomes()
        scores += np.bincount(graph.tally_gate_component, outcomes, len(scores))
    return scores


def is_broken(graph: Graph, world: Ints, control: Control, with_tallies: bool = True) -> Flags:
    """For each variable, whether its component is forbidden."""
    return np.asarray(~np.isfinite(component_scores(graph, world, control, with_tallies))[graph.component])
