"""Metropolis moves that need no gradient. They serve whole numbers and the graph's variables, and cross thresholds.

A *unit* is some variables that change together. No term reads two units, so each is accepted by itself.
"""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, indices, where
from pdbsqlite._sampling.numbers.hamiltonian import middle_and_spread
from pdbsqlite._sampling.numbers.target import Target, summing

_SHORTEST, _LONGEST = 0.003, 4  # a random step, in spreads; chosen
_EVEN = 0.3  # chosen: the share of a graph's variable's proposals that ignore its own weights


@dataclass(frozen=True, eq=False, kw_only=True)
class Proposal:
    state: Reals
    variables: Ints
    unit: Ints  # of each of those
    terms: Ragged  # of each unit
    log_ratio: Reals  # for each unit and chain

    def gains(self, before: Reals, after: Reals) -> Reals:
        changes = after[self.terms.data] - before[self.terms.data]
        return np.asarray(np.add.reduceat(changes, self.terms.start[:-1]))

    def take(self, is_taken: Array, state: Reals, terms: Reals, proposed: Reals) -> None:
        state[self.variables] = np.where(is_taken[self.unit], self.state[self.variables], state[self.variables])
        own = self.terms.data
        terms[own] = np.where(is_taken[self.terms.owners], proposed[own], terms[own])


class Jumps:
    def __init__(self, target: Target) -> None:
        self._target, graph, reads = target, target.graph, target.reads
        self._numbers, self._low, self._high = len(target.laws), *(end[:, None] for end in target.laws.support)
        terms = Ragged.grouping(reads.data, len(target))
        self._terms_of = terms.holding(reads.owners[terms.data])
        self._sizes, self._terms = (
            np.bincount(target.component),
            Ragged.grouping(target.component[reads.heads], target.components),
        )
        self._by_component = summing(target.component, indices(len(target)), target.components, len(target))
        whole = where(np.append(target.laws.is_whole, np.zeros(len(graph), bool)))
        counts = Ragged.grouping(target.component[whole], target.components)
        self._counted = where(counts.lengths > 1)
        self._counts = counts.holding(whole[counts.data]).take(self._counted)
        logs = graph.tables.take(graph.unary_table)
        weight = (
            np.exp(logs.data - np.maximum.reduceat(logs.data, logs.start[:-1])[logs.owners])
            if len(graph)
            else logs.data
        )
        chance = (1 - _EVEN) * weight / logs.sums(weight)[logs.owners] + _EVEN / graph.size[logs.owners]
        self._first, self._log_chance, self._so_far = logs.start[:-1, None], np.log(chance), np.cumsum(chance)
        self.spread = np.ones(self._numbers)

    def fit(self, samples: Reals, keeps_them: bool = False) -> None:
        """Only `along` needs them kept."""
        self._earlier = samples[: self._numbers if keeps_them else 0].copy()
        spread = middle_and_spread(samples[: self._numbers])[1]
        self.spread = np.where(self._target.laws.is_whole, np.maximum(spread, 1), spread)

    def _of_numbers(
        self, numbers: Ints, old: Reals, is_fresh: Array, random: np.random.Generator
    ) -> tuple[Reals, Reals]:
        """Draws from the prior where `is_fresh`, and random steps elsewhere. Also the log Hastings ratios."""
        laws = self._target.laws if len(numbers) == self._numbers else self._target.laws.take(numbers)
        fresh, length = (
            laws.draw(random, old.shape[1]),
            _LONGEST * (_SHORTEST / _LONGEST) ** random.random(old.shape) ** 2,
        )
        step = self.spread[numbers, None] * length * random.standard_normal(old.shape)
        new = np.where(
            is_fresh, fresh, old + np.where(laws.is_whole[:, None], np.sign(step) * np.ceil(abs(step)), step)
        )
        ratio = np.where(is_fresh, laws.log_density(old) - laws.log_density(fresh), 0)
        is_inside = (new >= self._low[numbers]) & (new <= self._high[numbers])
        return np.where(is_inside, new, old), np.where(is_inside, ratio, -np.inf)

    def _of_graph(self, variables: Ints, old: Reals, random: np.random.Generator) -> tuple[Reals, Reals]:
        if self._target.is_proposed:
            return old, np.zeros(old.shape)
        first, last = self._first[variables], self._target.graph.size[variables, None] - 1
        new = np.clip(np.searchsorted(self._so_far, variables[:, None] + random.random(old.shape)) - first, 0, last)
        return new, self._log_chance[first + old.astype(np.int64)] - self._log_chance[first + new]

    def _proposed(
        self, state: Reals, variables: Ints, is_fresh: Array, random: np.random.Generator
    ) -> tuple[Reals, Reals]:
        count = int(np.searchsorted(variables, self._numbers))
        old = state[variables]
        parts = [self._of_numbers(variables[:count], old[:count], is_fresh[:count], random)] if count else []
        parts += [self._of_graph(variables[count:] - self._numbers, old[count:], random)] if count < len(old) else []
        return np.vstack([new for new, _ in parts]), np.vstack([ratio for _, ratio in parts])

    def singly(self, state: Reals, random: np.random.Generator) -> Proposal:
        """Of the variables that draw the highest lot in all their terms. One with many terms has as many lots."""
        reads, terms_of = self._target.reads, self._terms_of
        lot = np.log(random.random(len(state))) / terms_of.lengths
        highest = np.maximum.reduceat(lot[reads.data], reads.start[:-1])
        chosen = where(np.maximum.reduceat(highest[terms_of.data], terms_of.start[:-1]) == lot)
        new = state.copy()
        new[chosen], ratio = self._proposed(state, chosen, random.random((len(chosen), state.shape[1])) < 1 / 3, random)
        return Proposal(
            state=new, variables=chosen, unit=indices(len(chosen)), terms=terms_of.take(chosen), log_ratio=ratio
        )

    def together(self, state: Reals, random: np.random.Generator) -> Proposal:
        """Of a random share of each component, from one variable to all."""
        target, everything = self._target, indices(len(state))
        shape, unit = (target.components, state.shape[1]), target.component
        share = np.minimum(1.5 * (1.5 * self._sizes[:, None]) ** -random.random(shape), 1)
        new, ratio = self._proposed(state, everything, (random.random(shape) < 2 / 3)[unit], random)
        is_moved = random.random(state.shape) < share[unit]
        return Proposal(
            state=np.where(is_moved, new, state),
            variables=everything,
            unit=unit,
            terms=self._terms,
            log_ratio=self._by_component @ np.where(is_moved, ratio, 0),
        )

    def along(self, state: Reals, random: np.random.Generator) -> Proposal:
        """By a multiple of the difference between two states of the warm-up, as in differential evolution.

        It follows a straight ridge however narrow, which the Hamiltonian's coordinates bend near a bound.
        """
        target, numbers = self._target, indices(self._numbers)
        shape, unit = (target.components, state.shape[1]), target.component[numbers]
        one, other = (
            np.take_along_axis(self._earlier, random.integers(self._earlier.shape[1], size=shape)[unit], 1)
            for _ in range(2)
        )
        step = (one - other) * (1.7 / np.sqrt(self._sizes[:, None]) * random.uniform(0.2, 1.2, shape))[unit]
        moved = state[numbers] + np.where(target.laws.is_whole[:, None], np.rint(step), step)
        new, is_outside = state.copy(), np.zeros(state.shape)
        is_outside[numbers] = ~((moved >= self._low) & (moved <= self._high))
        new[numbers] = np.where(is_outside[numbers], state[numbers], moved)
        ratio = np.where(self._by_component @ is_outside, -np.inf, 0)
        return Proposal(
            state=new, variables=indices(len(state)), unit=target.component, terms=self._terms, log_ratio=ratio
        )

    @property
    def can_transfer(self) -> bool:
        return len(self._counted) > 0

    def transfer(self, state: Reals, random: np.random.Generator) -> Proposal:
        """From one whole number of a component to another, which keeps their sum."""
        counts, chains = self._counts, state.shape[1]
        size, shape = counts.lengths[:, None], (len(counts), chains)
        place = random.integers(size, size=shape)
        giver, taker = (
            counts.data[counts.start[:-1, None] + own]
            for own in (place, (place + random.integers(1, size, shape)) % size)
        )
        amount = np.ceil(np.minimum(self.spread[giver], self.spread[taker]) * 2 * (1 - random.random(shape)))
        is_inside = state[giver, indices(chains)] - amount >= self._low[giver, 0]
        is_inside &= state[taker, indices(chains)] + amount <= self._high[taker, 0]
        new = state.copy()
        new[giver, indices(chains)] -= amount * is_inside
        new[taker, indices(chains)] += amount * is_inside
        terms = self._terms.take(self._counted)
        return Proposal(state=new, variables=counts.data, unit=counts.owners, terms=terms, log_ratio=np.zeros(shape))
