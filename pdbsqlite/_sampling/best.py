"""The most probable world: exactly where elimination can, and by annealing elsewhere."""

import time

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Ints, Reals, where
from pdbsqlite._native.chain import Chain, Plan
from pdbsqlite._native.circuit import Counters
from pdbsqlite._sampling.elimination import Budget, eliminable, planned
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import starting_worlds

SCALES = np.append(np.geomspace(0.2, 5, 14), [20, 1000])


def best_world(
    graph: Graph, stored: Ints, chains: int, seed: int, budget: Budget | None, deadline: float, control: Control
) -> Ints:
    """Without a budget, nothing is solved exactly."""
    world, unsolved = stored.copy(), np.ones(len(graph), bool)
    if budget is not None:
        plain = eliminable(graph)
        exact = planned(plain, budget, control)
        solved = budget.choose(exact.entries, plain.components.lengths)
        world, unsolved = exact.best(where(solved)), ~solved[plain.component]
    if unsolved.any():
        part = graph.around(where(unsolved))
        starts = starting_worlds(part.graph, stored[part.variables], chains, "block", seed, control)
        world[part.variables] = _anneal(part.graph, starts, seed, deadline, control)
    return world


def _anneal(graph: Graph, starts: list[Ints], seed: int, deadline: float, control: Control) -> Ints:
    """Keeps, for each component, the best setting that any chain has been in."""
    best, best_score = starts[0].copy(), component_scores(graph, starts[0], control)
    watch = control.watch(deadline)
    sweeps = int(np.clip(2e5 / len(graph), 2, 200))
    try:
        plan = Plan(graph.native, float(np.clip(1e5 / len(graph), 16, 256)), len(graph) < 2000, 4, seed, watch)
        for step, scale in enumerate(SCALES):
            heated = graph.reweighted(graph.tables.data * scale, scale)
            for number, world in enumerate(starts):
                chain = Chain([heated], "block", plan, world[None], derive(seed, "anneal", step, number), watch)
                chain.advance(sweeps * len(graph))
                starts[number] = world = chain.worlds()[0]
                score = component_scores(graph, world, control)
                np.copyto(best, world, where=(score > best_score)[graph.component])
                best_score = np.maximum(best_score, score)
                if time.monotonic() > deadline:
                    raise OutOfTime
            control.report("annealing", (step + 1) / len(SCALES))
    except OutOfTime:
        pass
    return best


def component_scores(graph: Graph, world: Ints, control: Control) -> Reals:
    watch = control.watch()
    scores = Chain([graph.native], "gibbs", None, world[None], 0, watch).energies()
    if graph.tallies is not None:
        outcomes = Counters(graph.tallies.circuit.native, world, graph.tallies.weigh, watch).outcomes()
        scores += np.bincount(graph.tally_gate_component, outcomes, len(scores))
    return scores
