"""Bundles of whole worlds, whose parts are drawn exactly where they can be, and otherwise come from chains."""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.teams import TEAMS
from pdbsqlite._exact.draws import WholeDraws
from pdbsqlite._exact.masses import Drawable
from pdbsqlite._execution.ensembles import Ensembles
from pdbsqlite._execution.errands import Errand
from pdbsqlite._execution.workers import Workers
from pdbsqlite._graph.ragged import Flags, Ints, Reals, chain, indices, where
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._questions.numbers import NumberPart
from pdbsqlite._questions.question import PreparedQuery
from pdbsqlite._sampling.composite import Composite, Walking
from pdbsqlite._sampling.kernel import Kernel
from pdbsqlite._sampling.numbers.crew import Stint
from pdbsqlite._sampling.numbers.target import SampledPart
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import starting_worlds

_STARTS, _BURN_IN = 8, 32  # chosen: worlds that are far apart, and the worlds dropped before any are seen to be too few
_LIGHT_WORK = 1000  # updates to a world, below which threads would mostly queue for the interpreter; chosen
_MOST_AHEAD = 2**17  # gates times bundles; chosen, as about a second of work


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
        self._numbers, self._options, self._control, self._bundles = prepared.numbers, options, control, 0
        self._tied, self._variables = tied_variables(prepared), len(prepared.sampled)
        self.is_given: Flags = np.full(self._variables, walks_graph)
        self.is_given[self._tied[0]] = True
        self._chains, self.has_one_start, self.warm_up = list[Walking](), False, math.inf
        self.fresh = WORLDS  # worlds of the last bundle that count; fewer only if time ran out
        self._draws: WholeDraws | None = None
        self._ensembles: Ensembles | None = None
        if walks_graph and self._variables > len(self._tied[0]):
            graph, may_draw = prepared.subgraph.graph, options.may_draw_worlds and prepared.composed is None
            if may_draw and (drawable := Drawable.of(graph, budget_for(options, len(graph)), control)):
                self._draws = WholeDraws(drawable)
            else:
                self._start_chains(prepared, (time.monotonic() + deadline) / 2)
        if self._numbers is not None and self._numbers.sampled is not None:
            self._start_ensembles(self._numbers, self._numbers.sampled, deadline)

    def _start_chains(self, prepared: PreparedQuery, deadline: float) -> None:
        options, control, composed, graph = self._options, self._control, prepared.composed, prepared.subgraph.graph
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
        on_caller = any(
            own is not None and own.on_caller for own in (composed.model if composed else None, graph.tallies)
        )
        is_light = self._thin < _LIGHT_WORK or (isinstance(model, Composite) and bool(model.spanning or model.propose))
        # These chains cannot travel, since each is at some place in its sweep.
        self._workers = Workers(1 if is_light else options.thread_count, None, on_caller, control)
        self._walk(int(self.warm_up) * self._thin, 1, partial(control.report, "warming up"))

    def _walk(self, updates: int, times: int, waiting: Callable[[], None]) -> Ints:
        """The worlds of the graph's chains after each time, side by side."""
        found = np.empty((self._variables, times, TEAMS), np.int32)
        errands = [
            (team, Errand(partial(_worlds_of, own, updates, times), math.inf, math.inf))
            for team, own in enumerate(self._chains)
        ]
        for team, (worlds,) in self._workers.run(errands, False, waiting):
            found[:, :, team] = worlds.T
        return found.reshape(self._variables, times * TEAMS)

    def _start_ensembles(self, numbers: NumberPart, part: SampledPart, deadline: float) -> None:
        options = self._options
        self._ensembles = ensembles = Ensembles(part, options, self._control)
        self._sampled = where(numbers.direct.is_sampled[numbers.seen])
        self._rows = chain([np.searchsorted(part.numbers, numbers.seen[self._sampled]), self._tied[1]])
        self._spacing = math.ceil((options.thin or 1) / len(part.nodes))  # a move is a sweep
        self._ahead = np.empty((len(self._rows), 0))
        ensembles.warm_up(deadline)
        if options.burn_in:
            ensembles.burn_in(options.burn_in * self._spacing, deadline)
        self._is_settled = ensembles.is_settled and not ensembles.is_cut
        self.warm_up = min(self.warm_up, ensembles.moves / self._spacing + (options.burn_in or 0))
        self.has_one_start |= ensembles.has_one_start

    @property
    def chains(self) -> int:
        """The fewest that any part has. Worlds that are drawn exactly count as chains of their own."""
        return TEAMS if self._chains else WORLDS if self._ensembles is None else self._ensembles.chains

    @property
    def is_independent(self) -> bool:
        return self._ensembles is None and not self._chains

    @property
    def problems(self) -> list[str]:
        is_unsettled = self._ensembles is not None and not self._is_settled
        found = ["the chains had not come to agree on the numbers when their warm-up ended"] * is_unsettled
        return found + ["the chains share one start, since no other possible world was found"] * self.has_one_start

    def _of_ensembles(self, ensembles: Ensembles, wanted: float, deadline: float, waiting: Callable[[], None]) -> Reals:
        """Several bundles are drawn at a time, but never so many that much is lost if sampling stops here."""
        if not self._ahead.shape[1]:
            most = max(_MOST_AHEAD // (ensembles.work * self._spacing), 1)
            steps = math.ceil(min(wanted / WORLDS, 1 + self._bundles // 4, most)) * WORLDS // ensembles.chains
            self._ahead = ensembles.draw(self._rows, steps, self._spacing, deadline, waiting)
        found, self._ahead = np.hsplit(self._ahead, [WORLDS])
        self.fresh = found.shape[1]
        if self.fresh < WORLDS:
            return np.hstack([found, np.tile(ensembles.state[self._rows], (WORLDS - self.fresh) // ensembles.chains)])
        return found

    def bundle(self, wanted: float, deadline: float, waiting: Callable[[], None]) -> tuple[Ints, Reals]:
        """The values of the query's chains' variables, and the numbers that it reads. Each has a row.

        About `wanted` more worlds will be asked for. At the deadline the chains over numbers stand still.
        """
        part, self._bundles = self._numbers, self._bundles + 1
        values, seed = np.zeros((self._variables, WORLDS), np.int32), self._options.seed
        numbers = np.empty((0 if part is None else len(part.seen), WORLDS))
        if part is not None:
            part.direct.draw(part.seen, derive(seed, "numbers", self._bundles), numbers, indices(len(numbers)))
        if self._draws is not None:
            self._draws.draw(derive(seed, "values", self._bundles), values)
        if self._chains:
            values = self._walk(self._thin, WORLDS // TEAMS, waiting)
        if self._ensembles is not None:
            found = self._of_ensembles(self._ensembles, wanted, deadline, waiting)
            numbers[self._sampled], values[self._tied[0]] = np.split(found, [len(self._sampled)])
        return values, numbers


def _worlds_of(walker: Walking, updates: int, times: int, stint: Stint) -> Ints:
    found = []
    for _ in range(times):
        walker.advance(updates)
        found.append(walker.worlds()[0].copy())
    stint.waiting()
    return np.array(found)
