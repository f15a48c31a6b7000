"""Searches for the most probable world by simulated annealing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Ints, Reals
from pdbsqlite._native.chain import Chain, Plan
from pdbsqlite._sampling.composite import Composite, CompositeChain
from pdbsqlite._sampling.scores import component_scores
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import Starts, starting_worlds

_SCALES = np.append(np.geomspace(0.2, 5, 14), [20, 1000])  # chosen: from hot to cold, then greedy
_QUENCH = np.array([1, 3, 1000.0])
_QUENCH_SWEEPS = 8  # chosen short, since it is only there in case time runs out
_TIE = 1e-9  # the weight of a space's preference: above rounding, and below any log weight that is meant


@dataclass
class Best:
    world: Ints
    ran_out: bool = False  # whether time did, before annealing was done
    is_confined: bool = False  # whether constraints left only one world to search from


@dataclass(frozen=True)
class _Stage:
    """Some sweeps from one of the starts, with log weights multiplied by `scale`."""

    start: int
    scale: float
    sweeps: int
    seed: int


def annealed_graph(graph: Graph, stored: Ints, chains: int, seed: int, deadline: float, control: Control) -> Best:
    starts = starting_worlds(graph, stored, chains, "block", seed, deadline, control)
    budget = float(np.clip(1e5 / len(graph), 16, 256))
    plan, watch = (
        Plan(graph.native, budget=budget, wide=len(graph) < 2000, covers=4, seed=seed, watch=control.watch()),
        control.watch(deadline),
    )
    heated = {1.0: graph.native}  # only the latest is kept

    def walk(world: Ints, stage: _Stage) -> Iterator[Ints]:
        nonlocal heated
        if stage.scale not in heated:
            heated = {stage.scale: graph.reweighted(graph.tables.data * stage.scale, stage.scale)}
        chain = Chain([heated[stage.scale]], "block", plan, world[None], stage.seed, watch)
        yield from _watched(chain, 1, stage.sweeps * len(graph))

    def scores(world: Ints) -> Reals:
        return component_scores(graph, world, control)[graph.component]

    return _annealed(stored, starts, int(np.clip(2e5 / len(graph), 2, 200)), seed, walk, scores, control)


def annealed_composite(model: Composite, starts: Starts, seed: int, deadline: float, control: Control) -> Best:
    """The graph's part of the world is only sought if factors span it and the spaces."""
    model, watch = replace(model, propose=None, sampler="block"), control.watch(deadline)
    looks = int(np.clip(100 / model.sweep, 1, 12))

    def walk(world: Ints, stage: _Stage) -> Iterator[Ints]:
        chain = CompositeChain(model, world, stage.seed, watch, stage.scale)
        yield from _watched(chain, looks, stage.sweeps * model.sweep)

    def scores(world: Ints) -> Reals:
        count = len(model.graph)
        own = component_scores(model.graph, world[:count], control).sum() if count and model.spanning else 0
        preference = sum(
            space.preference(values) for space, values in zip(model.spaces, np.split(world, model.first)[1:])
        )
        return np.array([own + CompositeChain(model, world, 0, control.watch()).log_weight() + _TIE * preference])

    sweeps = int(np.clip((3e3 if model.spanning else 3e5) / model.sweep / looks, 4, 60))
    return _annealed(starts.worlds[0], starts, sweeps, seed, walk, scores, control)


def _watched(chain: Chain | CompositeChain, looks: int, updates: int) -> Iterator[Ints]:
    """The chain's world after each stretch of updates, and wherever it is when time runs out."""
    for _ in range(looks):
        try:
            chain.advance(updates)
        except OutOfTime:
            yield chain.worlds()[0]
            raise
        yield chain.worlds()[0]


def _annealed(
    stored: Ints,
    starts: Starts,
    sweeps: int,
    seed: int,
    walk: Callable[[Ints, _Stage], Iterator[Ints]],
    scores: Callable[[Ints], Reals],
    control: Control,
) -> Best:
    """Keeps, for each variable, its value in the best setting that its part of the model has been seen in.

    A hot chain is in poor worlds, so a quick quench comes first, and there is a good one whenever time runs out.
    """
    best, best_score = Best(stored.copy(), is_confined=bool(starts.shared.any())), scores(stored)
    try:
        for scales, length in ((_QUENCH, min(sweeps, _QUENCH_SWEEPS)), (_SCALES, sweeps)):
            worlds, count = list(starts.worlds), len(starts.worlds)
            stages = [
                _Stage(start, float(scale), length, derive(seed, "anneal", len(scales), step, start))
                for step, scale in enumerate(scales)
                for start in range(count)
            ]
            if scales is _QUENCH:
                stages.sort(key=lambda stage: stage.start)
            for done, stage in enumerate(stages):
                for world in walk(worlds[stage.start], stage):
                    worlds[stage.start], score = world, scores(world)
                    np.copyto(best.world, world, where=score > best_score)
                    best_score = np.maximum(best_score, score)
                control.report("annealing", None if scales is _QUENCH else (done + 1) / len(stages))
    except OutOfTime:
        best.ran_out = True
    return best
