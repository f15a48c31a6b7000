"""What some of an ensemble's chains do between two of its meetings.

Each function is a piece of work that can be done in another process, or twice: it changes nothing that it is given.
"""

import time
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.ragged import Flags, Ints, Reals, indices, where
from pdbsqlite._grounding.grounding import no_world
from pdbsqlite._sampling.numbers.density import Density
from pdbsqlite._sampling.numbers.given_moves import given_moves
from pdbsqlite._sampling.numbers.hamiltonian import Hamiltonian
from pdbsqlite._sampling.numbers.jumps import Jumps, Proposal
from pdbsqlite._sampling.numbers.target import Target
from pdbsqlite._sampling.starts import starting_worlds

_LEAST_SEARCH, _LONGEST_SEARCH, _STARTS, _KEPT_STATES = 50, 2000, 8, 16  # all chosen


@dataclass(frozen=True)
class Stint:
    """How a piece of work is watched."""

    control: Control
    end: float
    waiting: Callable[[], None]

    def is_over(self) -> bool:
        self.waiting()
        return time.monotonic() > self.end


@dataclass(eq=False)
class Moves:
    target: Target
    hamiltonian: Hamiltonian
    jumps: Jumps
    effort: int = 1
    scale: float = 1  # of the terms


@dataclass(frozen=True, eq=False, kw_only=True)
class Arrival:
    """Where chains stand after some work."""

    state: Reals
    log_density: Reals  # by component and chain
    step: Reals  # of each component's Hamiltonian moves
    is_cut: bool  # by time


@dataclass(frozen=True, eq=False, kw_only=True)
class Window:
    """Sums of each variable and each component's log density, brought within -1 and 1."""

    halves: Reals  # the means in each half, for each chain
    squares: Reals  # the mean over all
    states: list[Reals]  # some of the later ones


class _Crew:
    def __init__(self, moves: Moves, state: Reals, seed: int, control: Control) -> None:
        self._moves, self._hamiltonian, self._random = moves, copy(moves.hamiltonian), np.random.default_rng(seed)
        self.state, self._density = state.copy(), Density(moves.target, state.shape[1], control)
        self._terms, self._given = self._density.terms(self.state), given_moves(moves.target)

    @property
    def log_density(self) -> Reals:
        return np.asarray(self._moves.target.by_component @ self._terms)

    def arrival(self, is_cut: bool) -> Arrival:
        return Arrival(state=self.state, log_density=self.log_density, step=self._hamiltonian.step, is_cut=is_cut)

    def _jump(self, propose: Callable[[Reals, np.random.Generator], Proposal]) -> None:
        proposal = propose(self.state, self._random)
        proposed = self._density.terms(proposal.state)
        log_ratio = self._moves.scale * proposal.gains(self._terms, proposed) + proposal.log_ratio
        proposal.take(np.log(self._random.random(log_ratio.shape)) < log_ratio, self.state, self._terms, proposed)

    def advance(self, gain: float) -> None:
        reals, jumps, effort, scale = (
            len(self._hamiltonian.reals),
            self._moves.jumps,
            self._moves.effort,
            self._moves.scale,
        )
        if reals:
            self._hamiltonian.move(self._density, self._random, self.state, self._terms, effort, scale, gain)
        for _ in range(1 if reals == len(self.state) else 2 * effort):
            self._jump(jumps.singly)
            if jumps.can_transfer:
                self._jump(jumps.transfer)
        for own in self._given:
            for _ in range(own.moves.repeats * effort):
                self._jump(own.propose)
        for _ in range(effort - 1):
            self._jump(jumps.along)
        self._jump(jumps.together)


@np.errstate(all="ignore")
def started(moves: Moves, chains: int, seed: int, stint: Stint) -> tuple[Arrival, bool]:
    """Far apart, in possible worlds. Also whether there is one start for a variable that constraints could hold."""
    target, random, has_one_start = moves.target, np.random.default_rng(seed), False
    state, density = np.empty((len(target), chains)), Density(target, chains, stint.control)
    state[: len(target.laws)] = target.laws.draw(random, chains)
    if target.is_proposed:
        state[len(target.laws) :] = target.stored[:, None]
        has_one_start = given_moves(target)[0].wander(state, density, random, stint.is_over)
    elif len(target.graph):
        starts = starting_worlds(target.graph, target.stored, _STARTS, "block", seed, stint.end, stint.control)
        state[len(target.laws) :] = np.array(starts.worlds).T[:, indices(chains) % _STARTS]
        has_one_start = bool(starts.shared.any())
    (jumps := copy(moves.jumps)).fit(state)
    is_possible = _search(target, density, jumps, state, random, stint)
    state = np.take_along_axis(state, sources(is_possible, random)[target.component], 1)
    log_density = target.by_component @ density.terms(state)
    return Arrival(state=state, log_density=log_density, step=moves.hamiltonian.step, is_cut=False), has_one_start


def _search(
    target: Target, density: Density, jumps: Jumps, state: Reals, random: np.random.Generator, stint: Stint
) -> Flags:
    """In place, by moves that make no violation worse. Returns, by component and chain, whether none is left."""
    violations = density.violations(state)
    ways = [jumps.together, jumps.singly, jumps.singly, *(own.propose for own in given_moves(target))]
    for rounds in range(_LONGEST_SEARCH):
        found, is_long = (target.by_component @ violations == 0).mean(1).min(), rounds > _LEAST_SEARCH
        if found == 1 or (is_long and found >= 0.5) or (stint.is_over() and (is_long or found > 0)):
            break
        proposal = ways[rounds % len(ways)](state, random)
        proposed = density.violations(proposal.state)
        gains, ratio = proposal.gains(proposed, violations), proposal.log_ratio
        # Only a draw from the prior may be no better, since steps would wander off.
        is_taken = (gains > 0) | ((gains == 0) & (ratio != 0) & (proposal.gains(0 * violations, violations) > 0))
        proposal.take(is_taken & (ratio > -np.inf), state, violations, proposed)
    is_possible = np.asarray(target.by_component @ violations == 0)
    if not (has_any := np.asarray(is_possible.any(1))).all():
        is_blamed = violations.any(1) & ~has_any[target.component[target.reads.heads]]
        raise no_world(target.names_of(where(is_blamed)), proven=False)
    return is_possible


def sources(is_kept: Flags, random: np.random.Generator) -> Ints:
    """By component and chain: the chain itself if it is kept, and otherwise a random one that is."""
    kept_first, count = np.argsort(~is_kept, 1, kind="stable"), is_kept.sum(1, keepdims=True)
    source = np.take_along_axis(kept_first, random.integers(count, size=is_kept.shape), 1)
    return np.where(is_kept, indices(is_kept.shape[1]), source)


@np.errstate(all="ignore")
def watched(
    moves: Moves, state: Reals, seed: int, stint: Stint, *, gains: Sequence[float], middle: Reals, spread: Reals
) -> tuple[Arrival, Window]:
    """A move for each of the gains, by which its step size adapts. `middle` and `spread` scale the window's sums."""
    crew, length, kept = _Crew(moves, state, seed, stint.control), len(gains), []
    halves, squares, is_cut = np.zeros((2, len(middle), state.shape[1])), np.zeros(len(middle)), False
    for step, gain in enumerate(gains):
        if is_cut := stint.is_over():
            break
        crew.advance(gain)
        bounded = np.tanh((np.vstack([crew.state, crew.log_density]) - middle[:, None]) / (2 * spread[:, None]))
        halves[2 * step // length] += bounded / (length / 2)
        squares += (bounded**2).mean(1) / length
        if 2 * step >= length and not step % max(length // 2 // _KEPT_STATES, 1):
            kept.append(crew.state.copy())
    return crew.arrival(is_cut), Window(halves=halves, squares=squares, states=kept)


@np.errstate(all="ignore")
def walked(
    moves: Moves, state: Reals, seed: int, stint: Stint, *, moves_apart: int, gain: float, times: int, rows: Ints
) -> tuple[Arrival, Reals]:
    """Also these rows at so many times, by row, time and chain. The step sizes adapt by `gain`, and then ever less."""
    crew, kept = _Crew(moves, state, seed, stint.control), np.empty((len(rows), times, state.shape[1]))
    for done in range(times):
        for move in range(moves_apart):
            if stint.is_over():
                return crew.arrival(True), kept[:, :done]
            crew.advance(gain / (1 + move / 2))
        kept[:, done] = crew.state[rows]
    return crew.arrival(False), kept
