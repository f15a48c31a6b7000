"""Looks for worlds that no factor forbids."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import Impossible, NoWorld
from pdbsqlite._graph.assemble import unrolled
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, distinct, flags_of, indices, ints, where
from pdbsqlite._native.chain import Chain
from pdbsqlite._native.exact import Exact
from pdbsqlite._sampling.programme import best_by_programme
from pdbsqlite._sampling.repair import repair
from pdbsqlite._sampling.scores import is_broken

SEARCH_SECONDS = 20  # chosen to bound the wait for an error where factors call SQLite
_SEARCH_EFFORT = 10**9  # table entries, which take a few seconds
_EFFORT_WITH_COUNTS = 5 * 10**7  # other means suit those better
_EXACT_ENTRIES = 4e7  # half a second
_MAX_PAIRS = 2_000_000  # chosen to bound the memory of groups that are unrolled for the search


def can_forbid(graph: Graph) -> bool:
    return graph.tallies is not None or bool(graph.hard_tables.any() or graph.clashing.any())


def possible_world(graph: Graph, wanted: Ints, seed: int, control: Control) -> Ints:
    """A world of positive probability, near `wanted`."""
    if not can_forbid(graph) or not is_broken(graph, wanted, control).any():
        return wanted
    world, was_found = Search(graph, control, time.monotonic() + SEARCH_SECONDS).near(wanted, seed)
    if not was_found.all():
        raise NoWorld(proven=False)
    return world


class Search:
    """`ruled_out` has a flag for each value of each variable, and keeps what the searches prove impossible."""

    def __init__(self, graph: Graph, control: Control, deadline: float) -> None:
        self.graph, self._control, self._watch = graph, control, control.watch(deadline)
        self._deadline = deadline
        self.ruled_out = Ragged.of(graph.size, np.zeros(int(graph.size.sum()), bool))

    @property
    def is_fixed(self) -> Flags:
        return np.asarray(np.add.reduceat(~self.ruled_out.data, self.ruled_out.start[:-1], dtype=np.int32) == 1)

    def propagate(self) -> None:
        """Rules out the values that some table or count cannot support, or that a small diagram lacks."""
        with suppress(OutOfTime):
            self._satisfy_tables(np.zeros(len(self.graph), np.int32), 0, -1, None)
            if (graph := self.graph).counts is not None:
                exact, support = (
                    Exact(graph.native, 0, 0, _EXACT_ENTRIES, self._watch),
                    np.zeros(len(self.ruled_out.data)),
                )
                components = where(np.isfinite(exact.entries))
                components = components[np.isfinite(exact.support(components, support, self.ruled_out.start))]
                is_known = flags_of(components, len(graph.components))[graph.component]
                self.ruled_out.data[:] |= np.repeat(is_known, graph.size) & (support == 0)

    def near(self, wanted: Ints, seed: int, leave: Flags | None = None, insists: bool = False) -> tuple[Ints, Flags]:
        """A world near `wanted`, and for each variable whether its component is possible there.

        The variables in `leave` get other values if they can. If it `insists`, no tally is mended by changing them.
        """
        graph, world = self.graph, wanted.copy()
        with suppress(OutOfTime):
            self._satisfy_tables(world, seed, _EFFORT_WITH_COUNTS if graph.counts else _SEARCH_EFFORT, leave)
            for mend in (self._by_diagram, partial(self._by_walking, seed=seed), self._by_programme):
                if not self._mend(world, mend, with_tallies=False):
                    break
            self._satisfy_tallies(world, seed, leave if insists else None)
            if graph.tallies is not None and not insists and (graph.hard_tables.any() or graph.counts):
                self._mend(world, partial(self._by_walking, seed=seed), with_tallies=True)
        return world, ~is_broken(graph, world, self._control)

    def _mend(self, world: Ints, mend: Callable[[Graph, Ints], object], with_tallies: bool) -> bool:
        """Hands it the components that are still forbidden, and returns whether there were any."""
        broken = is_broken(self.graph, world, self._control, with_tallies)
        if broken.any():
            part = self.graph.around(where(broken))
            own = world[part.variables]
            try:
                mend(
                    part.graph if with_tallies or part.graph.tallies is None else replace(part.graph, tallies=None), own
                )
            finally:
                world[part.variables] = own
        return bool(broken.any())

    def _by_diagram(self, graph: Graph, world: Ints) -> None:
        if graph.counts is None:
            return
        exact = Exact(_preferring(graph, world).native, 0, 0, _EXACT_ENTRIES, self._watch)
        components = where(np.isfinite(exact.entries))
        if (exact.totals(components) == -np.inf).any():
            raise NoWorld(proven=True)
        np.copyto(world, exact.best(components), where=np.isfinite(exact.entries)[graph.component])

    def _by_walking(self, graph: Graph, world: Ints, seed: int) -> None:
        if graph.counts or graph.tallies or len(graph.members):  # backtracking has had its turn with tables
            repair(graph, world, seed, self._watch, self._control)

    def _by_programme(self, graph: Graph, world: Ints) -> None:
        if graph.counts is not None:
            best_by_programme(_preferring(graph, world), world, self._deadline, self._control)

    def _satisfy_tables(self, world: Ints, seed: int, effort: int, leave: Flags | None) -> None:
        try:
            tables = _with_hard_pairs(self.graph).native
        except Impossible:
            raise NoWorld(proven=True) from None
        if tables.search(world, self.ruled_out.data, seed, effort, self._watch, leave) is False:
            raise NoWorld(proven=True)

    def _satisfy_tallies(self, world: Ints, seed: int, held: Flags | None) -> None:
        if self.graph.tallies is None:
            return
        tallied = ints(distinct(self.graph.tallies.circuit.arguments.data))
        tallied = tallied if held is None else tallied[~held[tallied]]
        chain = Chain([self.graph.native], "gibbs", None, world[None], seed, self._watch)
        chain.mend_tallies(tallied, int(np.clip(2e6 / max(len(tallied), 1), 24, 600)))
        world[:] = chain.worlds()[0]


def _preferring(graph: Graph, world: Ints) -> Graph:
    """The same possible worlds, each weighing as many variables as it has in common with this one."""
    tables = graph.tables.holding(np.where(graph.tables.data == -np.inf, -np.inf, 0))
    unary = tables.take(graph.unary_table)
    unary.data[unary.start[:-1] + world] += 1
    return replace(
        graph, unary_table=indices(len(graph)) + len(tables), tables=Ragged.stack([tables, unary], np.float64)
    )


def _with_hard_pairs(graph: Graph) -> Graph:
    """The search sees no groups, so those that forbid anything become pairs, as many as can be afforded."""
    members = np.sort(graph.members.lengths).astype(float)
    affordable = members[np.cumsum(members**2 / 2) <= _MAX_PAIRS]
    if not graph.hard_tables[graph.group_table].any() or not len(affordable):
        return graph
    if "hard pairs" not in graph.memo:
        largest = int(affordable[-1])
        graph.memo["hard pairs"] = unrolled(graph, largest - (len(affordable) < len(members)))
    return graph.memo["hard pairs"]  # type: ignore[no-any-return]
