"""Looks for worlds that no factor forbids."""

import time
from contextlib import suppress

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import NoWorld
from pdbsqlite._graph.assemble import Impossible, unrolled
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals, distinct, ints
from pdbsqlite._native.chain import Chain
from pdbsqlite._native.circuit import Counters
from pdbsqlite._sampling.tempering import flattened

SEARCH_SECONDS = 20  # chosen to bound the wait for an error where factors call SQLite
_SEARCH_EFFORT = 10**9  # table entries, which take a few seconds
_MAX_PAIRS = 2_000_000  # chosen to bound the memory of groups that are unrolled for the search


def can_forbid(graph: Graph) -> bool:
    return graph.tallies is not None or bool(graph.hard_tables.any())


def component_scores(graph: Graph, world: Ints, control: Control) -> Reals:
    """Each component's log weight."""
    watch = control.watch()
    scores = Chain([graph.native], "gibbs", None, world[None], 0, watch).energies()
    if graph.tallies is not None:
        outcomes = Counters(graph.tallies.circuit.native, world, graph.tallies.weigh, watch).outcomes()
        scores += np.bincount(graph.tally_gate_component, outcomes, len(scores))
    return scores


def possible_world(graph: Graph, wanted: Ints, seed: int, control: Control) -> Ints:
    """A world of positive probability, near `wanted`."""
    if not can_forbid(graph):
        return wanted
    world, was_found = Search(graph, control, time.monotonic() + SEARCH_SECONDS).near(wanted, seed)
    if not was_found.all():
        raise NoWorld(proven=False)
    return world


class Search:
    """`ruled_out` has a flag for each value of each variable, and keeps what the searches prove impossible."""

    def __init__(self, graph: Graph, control: Control, deadline: float) -> None:
        self.graph, self._control, self._watch = graph, control, control.watch(deadline)
        self.ruled_out = Ragged.of(graph.size, np.zeros(int(graph.size.sum()), bool))

    @property
    def is_fixed(self) -> Flags:
        return np.asarray(np.add.reduceat(~self.ruled_out.data, self.ruled_out.start[:-1], dtype=np.int32) == 1)

    def propagate(self) -> None:
        """Rules out the values that some table cannot support."""
        with suppress(OutOfTime):
            self._satisfy_tables(np.zeros(len(self.graph), np.int32), 0, -1, None)

    def near(self, wanted: Ints, seed: int, leave: Flags | None = None, insists: bool = False) -> tuple[Ints, Flags]:
        """A world near `wanted`, and for each variable whether its component is possible there.

        The variables in `leave` get other values if they can. If it `insists`, no tally is mended by changing them.
        """
        graph, world = self.graph, wanted.copy()
        with suppress(OutOfTime):
            self._satisfy_tables(world, seed, _SEARCH_EFFORT, leave)
            self._satisfy_groups(world, seed)
            self._satisfy_tallies(world, seed, leave if insists else None)
        return world, np.isfinite(component_scores(graph, world, self._control))[graph.component]

    def _satisfy_tables(self, world: Ints, seed: int, effort: int, leave: Flags | None) -> None:
        try:
            tables = _with_hard_pairs(self.graph).native
        except Impossible:
            raise NoWorld(proven=True) from None
        if tables.search(world, self.ruled_out.data, seed, effort, self._watch, leave) is False:
            raise NoWorld(proven=True)

    def _satisfy_groups(self, world: Ints, seed: int) -> None:
        """Walks with forbidden entries at a mere penalty, and keeps each component once it has none."""
        graph = self.graph

        def is_broken(candidate: Ints) -> Flags:
            energies = Chain([graph.native], "gibbs", None, candidate[None], seed, self._watch).energies()
            return np.asarray(np.isinf(energies)[graph.component])

        broken = is_broken(world)
        if not broken.any():
            return
        walker = Chain([flattened(graph, 0, 8)], "gibbs", None, world[None], seed, self._watch)
        for _ in range(max(8, min(2000, 10**7 // len(graph)))):
            walker.advance(len(graph))
            np.copyto(world, walker.worlds()[0], where=broken)
            broken = is_broken(world)
            if not broken.any():
                return

    def _satisfy_tallies(self, world: Ints, seed: int, held: Flags | None) -> None:
        if self.graph.tallies is None:
            return
        tallied = ints(distinct(self.graph.tallies.circuit.arguments.data))
        tallied = tallied if held is None else tallied[~held[tallied]]
        chain = Chain([self.graph.native], "gibbs", None, world[None], seed, self._watch)
        chain.mend_tallies(tallied, int(np.clip(2e6 / max(len(tallied), 1), 24, 600)))
        world[:] = chain.worlds()[0]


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
