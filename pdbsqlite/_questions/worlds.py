"""Bundles of whole worlds, whose parts are drawn exactly where they can be, and otherwise come from chains."""

import math
import time

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.teams import TEAMS
from pdbsqlite._exact.draws import WholeDraws
from pdbsqlite._exact.masses import Drawable
from pdbsqlite._graph.ragged import Flags, Ints, Reals, indices, where
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._questions.question import PreparedQuery
from pdbsqlite._sampling.composite import Walking
from pdbsqlite._sampling.kernel import Kernel
from pdbsqlite._sampling.numbers.ensemble import Ensemble
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import starting_worlds

_STARTS, _BURN_IN = 8, 32  # chosen: worlds that are far apart, and the worlds dropped before any are seen to be too few


def tied_variables(prepared: PreparedQuery) -> tuple[Ints, Ints]:
    """Those that the query reads and factors tie to numbers: their places in its chains, and in the sampled part."""
    part = None if prepared.numbers is None else prepared.numbers.sampled
    place = np.full(len(prepared.grounding.graph), -1, np.int32)
    if part is not None:
        place[part.subgraph.variables] = indices(len(part.subgraph.variables)) + len(part.numbers)
    own = where(place[prepared.sampled] >= 0)
    return own, place[prepared.sampled[own]]


class ChainedWorlds:
    """World k of a bundle is from chain k modulo their number, which is a multiple of TEAMS."""

    def __init__(
        self, prepared: PreparedQuery, walks_graph: bool, options: Options, deadline: float, control: Control
    ) -> None:
        """Unless it `walks_graph`, it gives only the graph's variables that are tied to numbers."""
        self._numbers, self._options, self._bundles = prepared.numbers, options, 0
        self._tied, self._variables = tied_variables(prepared), len(prepared.sampled)
        self.is_given: Flags = np.full(self._variables, walks_graph)
        self.is_given[self._tied[0]] = True
        self.ensemble, self._chains, self.has_one_start, self.warm_up = None, list[Walking](), False, math.inf
        halfway = (time.monotonic() + deadline) / 2
        self._draws: WholeDraws | None = None
        if walks_graph and self._variables > len(self._tied[0]):
            graph, may_draw = prepared.subgraph.graph, options.sampler == "auto" and prepared.composed is None
            may_draw &= options.burn_in is None and options.thin is None
            if may_draw and (drawable := Drawable.of(graph, budget_for(options, len(graph)), control)):
                self._draws = WholeDraws(drawable)
            else:
                self._start_chains(prepared, halfway, control)
        if self._numbers is not None and self._numbers.sampled is not None:
            self.ensemble = Ensemble(self._numbers.sampled, options.seed, halfway, control)
            self.ensemble.warm_up(halfway)
            for _ in range(options.burn_in or 0):
                self.ensemble.advance()
            self.warm_up = min(self.warm_up, self.ensemble.moves)
            self.has_one_start |= self.ensemble.has_one_start

    def _start_chains(self, prepared: PreparedQuery, deadline: float, control: Control) -> None:
        options, composed, graph = self._options, prepared.composed, prepared.subgraph.graph
        if composed is None:
            starts = starting_worlds(graph, prepared.stored, _STARTS, options.moves, options.seed, deadline, control)
        else:
            starts = composed.starts(options, _STARTS, deadline, control)
        model = Kernel(graph, options.moves) if composed is None else composed.sampled_by(options)
        self._thin, self.has_one_start = options.thin or model.sweep, bool(starts.shared.any())
        self.warm_up = _BURN_IN if options.burn_in is None else options.burn_in
        for team in range(TEAMS):
            world = starts.worlds[team % len(starts.worlds)][None].copy()
            self._chains.append(model.chain(world, derive(options.seed, "team", team), control.watch()))
            self._chains[-1].advance(int(self.warm_up) * self._thin)

    @property
    def chains(self) -> int:
        """The fewest that any part has. Worlds that are drawn exactly count as chains of their own."""
        return TEAMS if self._chains else WORLDS if self.ensemble is None else self.ensemble.target.chains

    @property
    def is_independent(self) -> bool:
        return self.ensemble is None and not self._chains

    @property
    def problems(self) -> list[str]:
        is_unsettled = self.ensemble is not None and not self.ensemble.is_settled
        found = ["the chains had not come to agree on the numbers when their warm-up ended"] * is_unsettled
        return found + ["the chains share one start, since no other possible world was found"] * self.has_one_start

    def bundle(self) -> tuple[Ints, Reals]:
        """The values of the query's chains' variables, and the numbers that it reads. Each has a row."""
        part, self._bundles = self._numbers, self._bundles + 1
        values, seed = np.zeros((self._variables, WORLDS), np.int32), self._options.seed
        numbers = np.empty((0 if part is None else len(part.seen), WORLDS))
        if part is not None:
            part.direct.draw(part.seen, derive(seed, "numbers", self._bundles), numbers, indices(len(numbers)))
        if self._draws is not None:
            self._draws.draw(derive(seed, "values", self._bundles), values)
        for world in range(WORLDS if self._chains else 0):
            self._chains[world % TEAMS].advance(self._thin)
            values[:, world] = self._chains[world % TEAMS].worlds()[0]
        if self.ensemble is not None and part is not None and part.sampled is not None:
            sampled, chains = where(part.direct.is_sampled[part.seen]), self.ensemble.target.chains
            place = np.searchsorted(part.sampled.numbers, part.seen[sampled])
            for first in range(0, WORLDS, chains):
                self.ensemble.advance()
                numbers[sampled, first : first + chains] = self.ensemble.state[place]
                values[self._tied[0], first : first + chains] = self.ensemble.state[self._tied[1]]
        return values, numbers
