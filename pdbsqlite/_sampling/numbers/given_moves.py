"""Proposals from the moves that come with a model: those of clusters, and a user's own."""

from collections.abc import Callable

import numpy as np

from pdbsqlite._graph.ragged import Ragged, Reals, distinct_pairs, indices, where
from pdbsqlite._grounding.moves import Moves
from pdbsqlite._sampling.numbers.density import Density
from pdbsqlite._sampling.numbers.jumps import Proposal
from pdbsqlite._sampling.numbers.target import Target

_WANDERING_SWEEPS = 8  # a given variable then goes without a proposal once in 3,000 times


class GivenMoves:
    def __init__(self, target: Target, moves: Moves, parts: Ragged) -> None:
        """`parts` are the moves', as rows of a state."""
        self.moves, self._parts, reads, self._numbers = moves, parts, target.reads, len(target.laws)
        part = np.full(len(target), -1, np.int32)
        part[parts.data] = parts.owners
        at = where(part[reads.data] >= 0)
        self._terms, self._term_count = distinct_pairs(part[reads.data[at]], reads.owners[at], len(parts)), len(reads)
        self._low, self._high = (
            np.append(end, np.full(len(target.graph), far))[parts.data, None]
            for end, far in zip(target.laws.support, (-np.inf, np.inf))
        )
        self._are_apart = np.bincount(self._terms.data).max() == 1

    def propose(self, state: Reals, random: np.random.Generator) -> Proposal:
        """For the parts that draw the highest lot in all their terms."""
        parts, terms, chosen = self._parts, self._terms, indices(len(self._parts))
        if not self._are_apart:
            lot, highest = random.random(len(parts)), np.zeros(self._term_count)
            np.maximum.at(highest, terms.data, lot[terms.owners])
            chosen = where(np.maximum.reduceat(highest[terms.data], terms.start[:-1]) == lot)
        values, log_ratio = self.moves.propose(state[parts.data], random)
        is_inside = np.logical_and.reduceat((values >= self._low) & (values <= self._high), parts.start[:-1])
        at, new = parts.positions(chosen), state.copy()
        rows = parts.data[at.data]
        new[rows] = np.where(is_inside[chosen][at.owners], values[at.data], state[rows])
        log_ratio = np.where(is_inside, log_ratio, -np.inf)[chosen]
        return Proposal(state=new, variables=rows, unit=at.owners, terms=terms.take(chosen), log_ratio=log_ratio)

    def wander(self, state: Reals, density: Density, random: np.random.Generator, is_over: Callable[[], bool]) -> bool:
        """In place, for the graph's variables of all chains but the first, with all weights ignored but the forbidding.

        Returns whether any that are awaited stayed as they were.
        """
        start, broken = state.copy(), np.isinf(density.terms(state)).astype(float)
        for _ in range(_WANDERING_SWEEPS * (len(state) - self._numbers)):
            proposal = self.propose(state, random)
            proposed = np.isinf(density.terms(proposal.state)).astype(float)
            is_taken = (proposal.gains(broken, proposed) <= 0) & (proposal.log_ratio > -np.inf)
            proposal.take(is_taken, state, broken, proposed)
            if is_over():
                break
        state[: self._numbers], state[:, 0] = start[: self._numbers], start[:, 0]
        return bool((state == start).all(1)[self._parts.data[self.moves.awaited]].any())


def given_moves(target: Target) -> list[GivenMoves]:
    return [GivenMoves(target, *own) for own in target.given]
