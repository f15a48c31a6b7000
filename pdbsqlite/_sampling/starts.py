"""Starting worlds: possible ones, and far apart, so that chains which cannot mix disagree."""

import time
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, Ints, ints
from pdbsqlite._native.chain import Chain, Plan
from pdbsqlite._sampling.search import SEARCH_SECONDS, Search, can_forbid
from pdbsqlite._sampling.seeds import derive

# Single-site samplers would take too long to leave an arbitrary world of a graph larger than this.
_LARGE_GRAPH = 5000


@dataclass(frozen=True)
class Starts:
    worlds: list[Ints]  # one for each chain
    alike: Flags  # variables with several values that every chain starts at the same one
    shared: Flags  # variables under constraints for which no second start was found


def starting_worlds(
    graph: Graph, stored: Ints, chains: int, sampler: str, seed: int, deadline: float, control: Control
) -> Starts:
    """`stored` must be possible. The worlds are kept for later calls, so they are read-only."""
    key = (chains, sampler == "block", seed)
    kept_key, starts = graph.memo.get("starts", (None, None))
    if kept_key != key:
        starts = _far_apart(graph, stored, chains, seed, deadline, control)
        if sampler != "block" and len(graph) > _LARGE_GRAPH:
            starts = replace(starts, worlds=_settled(graph, starts.worlds, seed, control))
        starts = replace(starts, worlds=[world.view() for world in starts.worlds])
        for world in starts.worlds:
            world.flags.writeable = False
        if not can_forbid(graph) or time.monotonic() < deadline:
            graph.memo["starts"] = (key, starts)
    return Starts(list(starts.worlds), starts.alike, starts.shared)


def _far_apart(graph: Graph, stored: Ints, chains: int, seed: int, deadline: float, control: Control) -> Starts:
    first = stored
    if chains > 1 and len(graph) <= _LARGE_GRAPH and graph.tallies is None:
        # Once the first chain has fallen into a mode, the second can start opposite it.
        falling = Chain([graph.native], "gibbs", None, stored[None], derive(seed, "fall"), control.watch())
        falling.advance(3 * len(graph))
        first = falling.worlds()[0]
    worlds, alike, shared = [first], graph.size > 1, graph.constrained & (chains > 1)
    for chain in range(1, chains):
        world = _dispersed(graph, first, chain, seed)
        if can_forbid(graph):
            search = Search(graph, control, min(time.monotonic() + SEARCH_SECONDS, deadline))
            world, was_found = search.near(world, derive(seed, "start", chain))
            world, shared = np.where(was_found, world, first), shared & ~was_found
        worlds.append(world)
        alike &= world == first
    return Starts(worlds, alike, shared)


def _dispersed(graph: Graph, first: Ints, chain: int, seed: int) -> Ints:
    if chain == 1:
        return ints((first + 1) % graph.size)
    if chain <= 3:
        return graph.size - 1 if chain == 2 else np.zeros_like(graph.size)
    return ints(np.random.default_rng(derive(seed, "dispersed", chain)).random(len(graph)) * graph.size)


def _settled(graph: Graph, worlds: list[Ints], seed: int, control: Control) -> list[Ints]:
    watch = control.watch()
    plan = Plan(graph.native, budget=0, wide=False, covers=1, seed=0, watch=watch)
    settled = []
    for number, world in enumerate(worlds):
        chain = Chain([graph.native], "block", plan, world[None], derive(seed, "settle", number), watch)
        chain.advance(len(graph) if graph.tallies is None else 0)
        settled.append(chain.worlds()[0])
    return settled
