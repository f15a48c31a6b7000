"""Worlds for the chains of a composite model to start from."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import NoWorld
from pdbsqlite._graph.ragged import Ints, chain, flags_of, ints
from pdbsqlite._graph.space import Space
from pdbsqlite._sampling.composite import Composite, CompositeChain
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import Starts, starting_worlds

_SEARCH_STEPS = 50_000  # this and the next are chosen to bound the wait for an error
_SEARCH_SECONDS = 2.5
_WANDERING_SWEEPS = 8  # a given variable then goes without a proposal once in 3,000 times


def composite_starts(
    model: Composite,
    stored: Ints,
    space_starts: list[list[Ints]],
    chains: int,
    seed: int,
    deadline: float,
    control: Control,
) -> Starts:
    if model.propose is None:
        own = starting_worlds(model.graph, stored, chains, model.sampler, seed, deadline, control)
        found = [_more_starts(*pair, chains, seed, deadline, control) for pair in zip(model.spaces, space_starts)]
        wanted = [
            chain([world, *(starts[number % len(starts)] for starts in found)])
            for number, world in enumerate(own.worlds)
        ]
        worlds = _allowed(model, wanted, seed, control)
        shared = chain([own.shared, np.zeros(model.first[-1] - len(model.graph), bool)], bool)
        if len(worlds) == 1 < chains:
            shared |= flags_of(chain([factor.variables for factor in model.spanning]), len(shared))
    else:
        (first,) = _allowed(model, [chain([stored, *(starts[0] for starts in space_starts)])], seed, control)
        worlds = [first, *(_wandered(model, first, derive(seed, k), deadline, control) for k in range(1, chains))]
        shared = np.zeros(len(first), bool)
    alike = chain([model.graph.size > 1, *(np.full(len(own), own.count_worlds() > 1) for own in model.spaces)], bool)
    for world in worlds[1:]:
        alike &= model.states(world) == model.states(worlds[0])
    return Starts([worlds[number % len(worlds)] for number in range(chains)], alike, shared)


def _more_starts(
    space: Space, starts: list[Ints], chains: int, seed: int, deadline: float, control: Control
) -> list[Ints]:
    """Where constraints left only one of the usual starts, others are searched for."""
    starts, watch = list(starts), control.watch(deadline)
    with suppress(NoWorld, OutOfTime):
        for number in range(1, chains) if len(starts) == 1 else ():
            starts.append(space.searched(derive(seed, "space", number), watch))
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
