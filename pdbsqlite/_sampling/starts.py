"""Starting worlds: possible ones, and far apart, so that chains which cannot mix disagree."""

import time

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._graph.assemble import Impossible, unrolled
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Ints, ints
from pdbsqlite._native.chain import Chain, Plan
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.tempering import flattened

_SEARCH_EFFORT = 10**9
_SEARCH_SECONDS = 20
_MAX_PAIRS = 2_000_000
# Single-site samplers would take too long to leave an arbitrary world of a graph larger than this.
_LARGE_GRAPH = 5000


class NoWorld(Exception):
    def __init__(self, proven: bool) -> None:
        self.proven = proven


def can_forbid(graph: Graph) -> bool:
    return graph.tallies is not None or bool(graph.hard_tables.any())


def starting_worlds(graph: Graph, stored: Ints, chains: int, sampler: str, seed: int, control: Control) -> list[Ints]:
    """`stored` must be possible. The worlds are kept for later calls, so they are read-only."""
    key = (chains, sampler == "block", seed)
    if graph.memo.get("starts", (None,))[0] != key:
        worlds: list[Ints] = []
        for chain in range(chains):
            wanted = _dispersed(graph, worlds[0] if worlds else stored, chain, seed)
            try:
                worlds.append(possible_world(graph, wanted, derive(seed, "start", chain), control))
            except NoWorld:
                worlds.append(worlds[0] if worlds else stored)
            if chain == 0 and chains > 1 and len(graph) <= _LARGE_GRAPH and graph.tallies is None:
                # Once the first chain has fallen into a mode, the second can start opposite it.
                falling = Chain([graph.native], "gibbs", None, worlds[0][None], derive(seed, "fall"), control.watch())
                falling.advance(3 * len(graph))
                worlds[0] = falling.worlds()[0]
        if sampler != "block" and len(graph) > _LARGE_GRAPH:
            worlds = _settled(graph, worlds, seed, control)
        worlds = [world.view() for world in worlds]
        for world in worlds:
            world.flags.writeable = False
        graph.memo["starts"] = (key, worlds)
    return list(graph.memo["starts"][1])


def _dispersed(graph: Graph, first: Ints, chain: int, seed: int) -> Ints:
    if chain <= 1:
        return ints((first + chain) % graph.size)
    if chain <= 3:
        return graph.size - 1 if chain == 2 else np.zeros_like(graph.size)
    return ints(np.random.default_rng(derive(seed, "dispersed", chain)).random(len(graph)) * graph.size)


def _settled(graph: Graph, worlds: list[Ints], seed: int, control: Control) -> list[Ints]:
    watch = control.watch()
    plan = Plan(graph.native, 0, False, 1, 0, watch)
    settled = []
    for number, world in enumerate(worlds):
        chain = Chain([graph.native], "block", plan, world[None], derive(seed, "settle", number), watch)
        chain.advance(len(graph) if graph.tallies is None else 0)
        settled.append(chain.worlds()[0])
    return settled


def possible_world(graph: Graph, wanted: Ints, seed: int, control: Control) -> Ints:
    """A world of positive probability, near `wanted`."""
    if not can_forbid(graph):
        return wanted
    watch = control.watch(time.monotonic() + _SEARCH_SECONDS)
    world = wanted.copy()
    try:
        found = _with_hard_pairs(graph).native.search(world, seed, _SEARCH_EFFORT, watch)
        if found is False:
            raise NoWorld(proven=True)
        chain = Chain([graph.native], "gibbs", None, world[None], seed, watch)
        if not np.isfinite(chain.energies()).all():
            walker = Chain([flattened(graph, 0, 8)], "gibbs", None, world[None], seed, watch)
            for _ in range(max(8, min(2000, 10**7 // len(graph)))):
                walker.advance(len(graph))
                chain = Chain([graph.native], "gibbs", None, walker.worlds(), seed, watch)
                if np.isfinite(chain.energies()).all():
                    break
            else:
                raise NoWorld(proven=False)
        if graph.tallies is not None:
            tallied = ints(np.unique(graph.tallies.circuit.arguments.data))
            if not chain.mend_tallies(tallied, int(np.clip(2e6 / max(len(tallied), 1), 24, 600))):
                raise NoWorld(proven=False)
    except Impossible:
        raise NoWorld(proven=True) from None
    except OutOfTime:
        raise NoWorld(proven=False) from None
    return ints(chain.worlds()[0])


def _with_hard_pairs(graph: Graph) -> Graph:
    """The search sees only tables, so groups that forbid anything become pairs, as many as can be afforded."""
    members = np.sort(graph.members.lengths).astype(float)
    affordable = members[np.cumsum(members**2 / 2) <= _MAX_PAIRS]
    if not graph.hard_tables[graph.group_table].any() or not len(affordable):
        return graph
    if "hard pairs" not in graph.memo:
        largest = int(affordable[-1])
        graph.memo["hard pairs"] = unrolled(graph, largest - (len(affordable) < len(members)))
    return graph.memo["hard pairs"]  # type: ignore[no-any-return]
