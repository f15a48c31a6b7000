"""Particular worlds of a composite model: ones to start from, the best, and all of them."""

import math
import time
from dataclasses import replace
from itertools import product

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._graph.ragged import Array, Ints, Reals, chain, ints
from pdbsqlite._sampling.best import SCALES, component_scores
from pdbsqlite._sampling.composite import Composite, CompositeChain
from pdbsqlite._sampling.partitions import PartitionChain, all_partitions
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import NoWorld, starting_worlds

_SEARCH_STEPS = 50_000
_SEARCH_SECONDS = 10


def composite_starts(
    model: Composite, stored: Ints, partitions: list[list[Ints]], chains: int, seed: int, control: Control
) -> list[Ints]:
    """A user's proposal may keep to worlds that the model alone does not, so with one all chains start as stored."""
    count = 1 if model.propose else chains
    own = [stored] if model.propose else starting_worlds(model.graph, stored, count, model.sampler, seed, control)
    worlds: list[Ints] = []
    for number, world in enumerate(own):
        wanted = chain([world, *(starts[number % len(starts)] for starts in partitions)])
        try:
            worlds.append(_mended(model, wanted, derive(seed, "mend", number), control))
        except NoWorld:
            if not worlds and number == count - 1:
                raise
    return [worlds[number % len(worlds)] for number in range(chains)]


def _mended(model: Composite, world: Ints, seed: int, control: Control) -> Ints:
    if all(factor.log_weight(world) > -math.inf for factor in model.spanning):
        return world
    watch = control.watch(time.monotonic() + _SEARCH_SECONDS / 4)
    try:
        walker = CompositeChain(replace(model, propose=None, sampler="block"), world, seed, watch, scale=0)
        for _ in range(_SEARCH_STEPS):
            walker.advance(1)
            if not walker.broken:
                return walker.world
    except OutOfTime:
        pass
    raise NoWorld(proven=False)


def best_composite_world(model: Composite, starts: list[Ints], seed: int, deadline: float, control: Control) -> Ints:
    model, watch = replace(model, propose=None, sampler="block"), control.watch(deadline)

    def score(world: Ints) -> float:
        own = component_scores(model.graph, world[: len(model.graph)], control).sum() if len(model.graph) else 0
        return float(own + CompositeChain(model, world, 0, control.watch()).log_weight())

    best, best_score = starts[0], score(starts[0])
    looks = int(np.clip(100 / model.sweep, 1, 12))
    sweeps = int(np.clip((3e3 if model.spanning else 3e5) / model.sweep / looks, 4, 60))
    try:
        for step, scale in enumerate(SCALES):
            for number, world in enumerate(starts):
                walker = CompositeChain(model, world, derive(seed, "anneal", step, number), watch, float(scale))
                for _ in range(looks):
                    walker.advance(sweeps * model.sweep)
                    starts[number] = walker.worlds()[0]
                    if (found := score(starts[number])) > best_score:
                        best, best_score = starts[number], found
            control.report("annealing", (step + 1) / len(SCALES))
    except OutOfTime:
        pass
    return best


def all_worlds(
    model: Composite, seen: Ints, settings: Array, probability: Reals, control: Control
) -> tuple[Ints, Reals]:
    """Every world and its probability, given the distribution of the graph's variables that anything else reads."""
    watch = control.watch()
    own = np.zeros((len(settings), len(model.graph)), np.int32)
    own[:, seen] = settings
    parts = [list(zip(own, np.log(probability)))]
    for clustering in model.clusterings:
        scored = (
            (world, PartitionChain(clustering, world, 0, 0, watch).log_weight()) for world in all_partitions(clustering)
        )
        parts.append([(world, weight) for world, weight in scored if weight > -math.inf])
    worlds, weights = [], []
    for choice in product(*parts):
        control.check()
        worlds.append(chain([world for world, _ in choice]))
        weights.append(sum(weight for _, weight in choice) + sum(f.log_weight(worlds[-1]) for f in model.spanning))
    if max(weights, default=-math.inf) == -math.inf:
        raise NoWorld(proven=True)
    return ints(worlds), np.exp(np.array(weights) - max(weights))
