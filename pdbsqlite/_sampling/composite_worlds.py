"""Particular worlds of a composite model: ones to start from, and all of them."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._graph.clustering import Clustering
from pdbsqlite._graph.ragged import Array, Ints, Reals, chain, flags_of, ints
from pdbsqlite._sampling.composite import Composite, CompositeChain
from pdbsqlite._sampling.partitions import PartitionChain, all_partitions, searched_partition
from pdbsqlite._sampling.search import NoWorld
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import Starts, starting_worlds

_SEARCH_STEPS = 50_000
_SEARCH_SECONDS = 2.5
_WANDERING_SWEEPS = 8  # a given variable then goes without a proposal once in 3,000 times


def composite_starts(
    model: Composite,
    stored: Ints,
    partitions: list[list[Ints]],
    chains: int,
    seed: int,
    deadline: float,
    control: Control,
) -> Starts:
    if model.propose is None:
        own = starting_worlds(model.graph, stored, chains, model.sampler, seed, deadline, control)
        found = [
            _more_partitions(*pair, chains, seed, deadline, control) for pair in zip(model.clusterings, partitions)
        ]
        wanted = [
            chain([world, *(starts[number % len(starts)] for starts in found)])
            for number, world in enumerate(own.worlds)
        ]
        worlds = _allowed(model, wanted, seed, control)
        shared = chain([own.shared, np.zeros(model.first[-1] - len(model.graph), bool)], bool)
        if len(worlds) == 1 < chains:
            shared |= flags_of(chain([factor.variables for factor in model.spanning]), len(shared))
    else:
        (first,) = _allowed(model, [chain([stored, *(starts[0] for starts in partitions)])], seed, control)
        worlds = [first, *(_wandered(model, first, derive(seed, k), deadline, control) for k in range(1, chains))]
        shared = np.zeros(len(first), bool)
    alike = chain([model.graph.size > 1, *(np.full(own.rows, len(own.members) > 1) for own in model.clusterings)], bool)
    for world in worlds[1:]:
        alike &= model.states(world) == model.states(worlds[0])
    return Starts([worlds[number % len(worlds)] for number in range(chains)], alike, shared)


def _more_partitions(
    clustering: Clustering, starts: list[Ints], chains: int, seed: int, deadline: float, control: Control
) -> list[Ints]:
    """Where constraints left only one of the usual starts, others are searched for."""
    starts, watch = list(starts), control.watch(deadline)
    with suppress(NoWorld, OutOfTime):
        for number in range(1, chains) if len(starts) == 1 else ():
            starts.append(searched_partition(clustering, derive(seed, "partition", number), watch))
    return starts


def _wandered(model: Composite, world: Ints, seed: int, deadline: float, control: Control) -> Ints:
    """A user's proposal may keep to worlds that the model alone does not, so it makes its own way from the first."""
    walker = CompositeChain(model, world, seed, control.watch(), scale=0)
    for _ in range(_WANDERING_SWEEPS * model.sweep):
        walker.advance(1)
        if time.monotonic() > deadline:
            break
    return ints(walker.worlds()[0])


def _allowed(model: Composite, wanted: list[Ints], seed: int, control: Control) -> list[Ints]:
    """For as many of the worlds as it can, one nearby that the spanning factors allow."""
    mended = (_mended(model, world, derive(seed, "mend", number), control) for number, world in enumerate(wanted))
    worlds = [world for world in mended if world is not None]
    if not worlds:
        raise NoWorld(proven=False)
    return worlds


def _mended(model: Composite, world: Ints, seed: int, control: Control) -> Ints | None:
    if not model.forbids(world):
        return world
    with suppress(OutOfTime):
        watch = control.watch(time.monotonic() + _SEARCH_SECONDS)
        walker = CompositeChain(replace(model, propose=None, sampler="block"), world, seed, watch, scale=0)
        for _ in range(_SEARCH_STEPS):
            walker.advance(1)
            if not walker.broken:
                return walker.world
    return None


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
