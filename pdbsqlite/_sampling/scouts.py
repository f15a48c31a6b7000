"""Tests variables that have had one value in every world of every chain. Such chains agree whether or not they mix.

A variable passes if it is proved to have no other value, or if a scout, a chain that starts with another value for it,
comes back. That shows the value to be the likely one, and not merely the one that the chains were given.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._graph.ragged import Flags, Ints, chain, flags_of, ints, where
from pdbsqlite._sampling.bounds import rule_out_by_bounds
from pdbsqlite._sampling.composite import Composite
from pdbsqlite._sampling.kernel import Kernel
from pdbsqlite._sampling.search import Search
from pdbsqlite._sampling.seeds import derive

_SEARCHES = 8  # each changes as many variables at once as it can
_RELEASES = 2  # besides the chains' own starts; chosen
_LEAST_PATIENCE = 32  # sweeps, as long as a warm-up
_MOST_WANDERING = 16  # times the chain's sweeps
_WORK_A_STEP = 256  # as the watch counts work
_UPDATES_AN_ASK = 100  # about what one call into SQLite costs
_LEAST_ASKS, _MOST_ASKS = 100_000, 1_000_000  # a second or two, and ten times that


@dataclass
class Report:
    fixed: Flags  # proved to have one value
    returned: Flags
    strayed: Flags  # a scout kept another value for them


class Scouts:
    def __init__(self, kernel: Kernel | Composite, world: Ints, sweeps: int, deadline: float, control: Control) -> None:
        """`sweeps` is how long a chain ran to reach `world`."""
        self._kernel, self._world, self._sweeps = kernel, world, sweeps
        self._home, self._watch = kernel.states(world), control.watch(deadline)
        self._search = Search(kernel.graph, control, deadline)
        self._report = Report(*np.zeros((3, len(world)), bool))

    def test(self, unmoved: Flags, shared: Flags, seed: int) -> Report:
        """Only a proof will do for the `shared` variables, so no scout is sent for them."""
        report = self._report

        def untested() -> Flags:
            return unmoved & ~(shared | report.fixed | report.returned | report.strayed)

        with suppress(OutOfTime):
            self._propagate()
            self._release(untested(), derive(seed, "release"))
            for attempt in range(_SEARCHES):
                if not self._send(self._searched(untested(), derive(seed, "search", attempt)), untested(), seed):
                    break
            if untested().any():
                self._wander(untested(), derive(seed, "wander"))
            self._step_aside(untested())
            self._prove((untested() | shared) & ~report.fixed)
            for variable in where(untested()[: len(self._kernel.graph)])[:_SEARCHES]:
                only = flags_of(variable[None], len(unmoved)) & untested()
                self._send(self._searched(only, derive(seed, "alone"), insists=True), untested(), seed)
        return report

    def _propagate(self) -> None:
        if len(self._kernel.graph):
            self._search.propagate()
            self._report.fixed[: len(self._kernel.graph)] = self._search.is_fixed

    def _release(self, wanted: Flags, seed: int) -> None:
        """No search can prove what clashes fix. So these scouts start in forbidden worlds, and are repaired."""
        graph, home = self._kernel.graph, self._world
        if not isinstance(self._kernel, Kernel) or not (wanted := wanted & graph.clashing).any():
            return
        is_back = wanted.copy()
        for attempt in range(_RELEASES):
            steps = 1 + np.random.default_rng(derive(seed, attempt)).random(len(graph)) * (graph.size - 1)
            start = ints((home + wanted * steps.astype(np.int32)) % graph.size)
            found, is_possible = self._search.near(start, derive(seed, attempt))
            self._send(np.where(is_possible, found, home), wanted, seed)
            is_back &= is_possible
        self._report.returned = (self._report.returned | is_back) & ~self._report.strayed

    def _searched(self, leave: Flags, seed: int, insists: bool = False) -> Ints:
        """A possible world in which as many of the graph's variables in `leave` as can be have other values."""
        kernel, count = self._kernel, len(self._kernel.graph)
        # A proposal may keep to fewer worlds than the model allows, so only its own moves may leave this one.
        if not leave[:count].any() or (isinstance(kernel, Composite) and kernel.propose):
            return self._world
        found, is_possible = self._search.near(self._world[:count], seed, leave[:count], insists)
        self._report.fixed[:count] = self._search.is_fixed
        world = chain([np.where(is_possible, found, self._world[:count]), self._world[count:]])
        return self._world if isinstance(kernel, Composite) and kernel.forbids(world) else world

    def _send(self, start: Ints, wanted: Flags, seed: int) -> bool:
        """Returns whether any of the wanted variables starts away from home."""
        kernel = self._kernel
        left = wanted & (kernel.states(start) != self._home)
        if not left.any():
            return False
        away, scout = left.copy(), kernel.chain(start[None], derive(seed, "scout"), self._watch)
        for _ in range(min(max(_LEAST_PATIENCE, self._sweeps // 8), self._sweeps)):
            scout.advance(kernel.sweep)
            away &= kernel.states(scout.worlds()[0]) != self._home
            if not away.any():
                break
        self._report.returned |= left & ~away
        self._report.strayed |= away
        return True

    def _wander(self, wanted: Flags, seed: int) -> None:
        """With all possible worlds equally likely, the sampler's own moves reach values that exclude each other."""
        kernel, still = self._kernel, wanted.copy()
        wanderer = kernel.chain(self._world[None], seed, self._watch, scale=0)
        done, end = 0, self._sweeps
        while done < end and still.any():
            wanderer.advance(kernel.sweep)
            done, moved = done + 1, still & (kernel.states(wanderer.worlds()[0]) != self._home)
            if moved.any():  # the last few take longest to find
                still, end = still & ~moved, min(max(end, 2 * done), _MOST_WANDERING * self._sweeps)
        self._send(wanderer.worlds()[0], wanted, seed)
        self._report.returned |= wanted & ~still & ~self._report.strayed

    def _step_aside(self, wanted: Flags) -> None:
        """A variable that can take another value by itself was offered it in every sweep, and always declined."""
        graph = self._kernel.graph
        if not isinstance(self._kernel, Kernel) or not wanted.any():
            return
        probe = Kernel(graph, "gibbs").chain(self._world[None], 0, self._watch)
        for variable in where(wanted)[:, None]:
            home = self._world[variable]
            for value in where(~self._search.ruled_out[variable[0]])[:, None]:
                self._watch.spend(_WORK_A_STEP)
                if value != home:
                    self._report.returned[variable] = np.isfinite(probe.assign(variable, value))
                    probe.assign(variable, home)
                    if self._report.returned[variable]:
                        break

    def _prove(self, suspects: Flags) -> None:
        kernel, graph = self._kernel, self._kernel.graph
        asks = int(np.clip(self._sweeps * kernel.sweep / _UPDATES_AN_ASK, _LEAST_ASKS, _MOST_ASKS))
        open_values = None
        while graph.tallies is not None and open_values != (open_values := (~self._search.ruled_out.data).sum()):
            unproved = suspects[: len(graph)] & ~self._search.is_fixed
            rule_out_by_bounds(graph.tallies, self._search.ruled_out, unproved, asks, self._watch)
            self._propagate()
        if isinstance(kernel, Composite):
            for space, first, end in zip(kernel.spaces, kernel.first, kernel.first[1:]):
                self._report.fixed[first:end] = space.fixed(suspects[first:end], asks, self._watch)
