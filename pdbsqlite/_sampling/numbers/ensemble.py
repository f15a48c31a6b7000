"""Many chains over the numbers that must be sampled, and the variables tied to them. They tune each other's moves."""

import time

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.ragged import Flags, Ints, Reals, indices, where
from pdbsqlite._grounding.grounding import no_world
from pdbsqlite._sampling.numbers.hamiltonian import Hamiltonian, middle_and_spread
from pdbsqlite._sampling.numbers.jumps import Jumps, Proposal
from pdbsqlite._sampling.numbers.target import SampledPart, Target
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import starting_worlds

# All chosen. The warm-up is a few short windows, and then ever longer ones until the chains forget within one.
_SHORT_WINDOWS, _MOST_SHORT_WINDOWS, _SHORT_WINDOW, _LONGEST_WINDOW = 4, 30, 8, 2048
_MEMORY, _DRIFT = 0.25, 6  # the share of a variance that is between chains; and standard errors between two halves
_RARE = 0.02  # a variance, below which a statistic from -1 to 1 hardly varies
_MOST_EFFORT, _KEPT_STATES = 16, 16
_FAR_BEHIND, _FOR_A_VARIABLE = 30, 6  # in log density: a chain that is so far behind the best is started again
_SEARCH_ROUNDS, _STARTS = 2000, 8
_COOLINGS, _MOVES_A_COOLING = 40, 4  # each halves the temperature, so that a mode is found to 1e-6 deviations


class Ensemble:
    def __init__(self, part: SampledPart, seed: int, deadline: float, control: Control) -> None:
        """Its chains start far apart, in possible worlds."""
        self.target = target = Target(part, control)
        self._random, self._control = np.random.default_rng(derive(seed, "ensemble")), control
        self._hamiltonian, self._jumps = Hamiltonian(target, self._random), Jumps(target, self._random)
        self._effort, self._scale, self.moves, self.is_settled = 1, 1.0, 0, False
        self.state = np.empty((len(target), target.chains))
        self.state[: len(target.laws)] = target.laws.draw(self._random, target.chains)
        self.has_one_start = False  # for a variable that constraints could hold fast
        if len(graph := target.graph):
            starts = starting_worlds(graph, part.stored, _STARTS, "block", seed, deadline, control)
            self.state[len(target.laws) :] = np.array(starts.worlds).T[:, indices(target.chains) % _STARTS]
            self.has_one_start = bool(starts.shared.any())
        with np.errstate(all="ignore"):
            self._jumps.fit(self.state)
            self._find_possible(deadline)
            self._terms = target.terms(self.state)
            self._fit(self.state)

    def _find_possible(self, deadline: float) -> None:
        """By moves that make no violation worse. A chain that fails copies one that did not."""
        target, violations = self.target, self.target.violations(self.state)
        for rounds in range(_SEARCH_ROUNDS):
            is_possible = target.by_component @ violations == 0
            if is_possible.all() or time.monotonic() > deadline or (rounds > 50 and is_possible.mean(1).min() >= 0.5):
                break
            proposal = (self._jumps.singly if rounds % 3 else self._jumps.together)(self.state)
            proposed = target.violations(proposal.state)
            gains, ratio = proposal.gains(proposed, violations), proposal.log_ratio
            # Only a draw from the prior may be no better, since steps would wander off.
            is_taken = (gains > 0) | ((gains == 0) & (ratio != 0) & (proposal.gains(0 * violations, violations) > 0))
            proposal.take(is_taken & (ratio > -np.inf), self.state, violations, proposed)
        is_possible = target.by_component @ violations == 0
        if not (has_any := is_possible.any(1)).all():
            is_blamed = violations.any(1) & ~has_any[target.component[target.reads.heads]]
            raise no_world(target.names_of(where(is_blamed)), proven=False)
        self._copy_from(is_possible)

    def _copy_from(self, is_kept: Flags) -> None:
        """By component and chain."""
        kept_first, count = np.argsort(~is_kept, 1, kind="stable"), is_kept.sum(1, keepdims=True)
        source = np.take_along_axis(kept_first, self._random.integers(count, size=is_kept.shape), 1)
        source = np.where(is_kept, indices(is_kept.shape[1]), source)
        self.state = np.take_along_axis(self.state, source[self.target.component], 1)

    def _fit(self, samples: Reals) -> None:
        self._jumps.fit(samples)
        if len(reals := self._hamiltonian.reals):
            self._hamiltonian.fit(samples[reals])

    def _jump(self, proposal: Proposal) -> None:
        proposed = self.target.terms(proposal.state)
        log_ratio = self._scale * proposal.gains(self._terms, proposed) + proposal.log_ratio
        proposal.take(np.log(self._random.random(log_ratio.shape)) < log_ratio, self.state, self._terms, proposed)

    def advance(self, gain: float = 0) -> None:
        reals = len(self._hamiltonian.reals)
        with np.errstate(all="ignore"):
            if reals:
                self._hamiltonian.move(self.state, self._terms, self._effort, self._scale, gain)
            for _ in range(1 if reals == len(self.target) else 2 * self._effort):
                self._jump(self._jumps.singly(self.state))
                if self._jumps.can_transfer:
                    self._jump(self._jumps.transfer(self.state))
            for _ in range(self._effort - 1):
                self._jump(self._jumps.along(self.state))
            self._jump(self._jumps.together(self.state))
        self.moves += 1

    def _statistics(self, state: Reals) -> Reals:
        return np.vstack([state, self.target.by_component @ self._terms])

    def _window(self, length: int, deadline: float) -> tuple[Reals, bool]:
        """Some of its later states side by side, and whether the chains mixed in it."""
        middle, spread = (own[:, None] for own in middle_and_spread(self._statistics(self.state)))
        spread[len(self.target.laws) : len(self.target)] = 1
        spread[len(self.target) :] += 0.5
        halves, squares, kept = np.zeros((2, len(middle), self.target.chains)), np.zeros(len(middle)), []
        for step in range(length):
            self.advance(gain=1.5 if length == _SHORT_WINDOW else 4 / (4 + step))
            bounded = np.tanh((self._statistics(self.state) - middle) / (2 * spread))
            halves[2 * step // length] += bounded / (length / 2)
            squares += (bounded**2).mean(1) / length
            if 2 * step >= length and not step % max(length // 2 // _KEPT_STATES, 1):
                kept.append(self.state.copy())
            if time.monotonic() > deadline:
                return self.state, False
        means, change = halves.mean(0), halves[1] - halves[0]
        variance = np.maximum(squares - means.mean(1) ** 2, _RARE)
        noise = np.sqrt((change.var(1, ddof=1) + _RARE / length) / self.target.chains)
        has_mixed = (means.var(1, ddof=1) <= _MEMORY * variance) & (abs(change.mean(1)) <= _DRIFT * noise)
        return np.hstack(kept), bool(has_mixed.all())

    def _restart_stragglers(self) -> bool:
        """Those far behind the best, but never more than half, so that a mode is not lost before it is reached.

        Returns whether there were any.
        """
        log_density = self.target.by_component @ self._terms
        margin = _FAR_BEHIND + _FOR_A_VARIABLE * np.bincount(self.target.component)
        is_kept = log_density >= np.minimum(log_density.max(1) - margin, np.median(log_density, 1))[:, None]
        if not is_kept.all():
            self._copy_from(is_kept)
            self._terms = self.target.terms(self.state)
        return bool(not is_kept.all())

    def warm_up(self, deadline: float, longest: int = _LONGEST_WINDOW) -> None:
        self._control.report("warming up")
        with np.errstate(all="ignore"):
            for window in range(_MOST_SHORT_WINDOWS):
                samples, _ = self._window(_SHORT_WINDOW, deadline)
                has_stragglers = window > 0 and self._restart_stragglers()
                self._fit(self.state if has_stragglers else samples)
                if window + 1 >= _SHORT_WINDOWS and not has_stragglers:
                    break
            length = 2 * _SHORT_WINDOW
            while length <= longest and not self.is_settled and time.monotonic() < deadline:
                samples, self.is_settled = self._window(length, deadline)
                self.is_settled &= not self._restart_stragglers()
                self._fit(samples)
                if length >= 32 and not self.is_settled:
                    self._effort = min(2 * self._effort, _MOST_EFFORT)
                length *= 2
            for step in range(_SHORT_WINDOW):
                self.advance(gain=3 / (2 + step))

    def likeliest(self, deadline: float) -> tuple[Reals, bool]:
        """By annealing. Also whether there was time for that."""
        self._effort = min(self._effort, 4)
        for _ in range(_COOLINGS):
            if time.monotonic() < deadline:
                self._scale, self._hamiltonian.step, self._jumps.spread = (
                    2 * self._scale,
                    self._hamiltonian.step / 2**0.5,
                    self._jumps.spread / 2**0.5,
                )
                for _ in range(_MOVES_A_COOLING):
                    self.advance(gain=1)
        best: Ints = (self.target.by_component @ self._terms).argmax(1)
        return self.state[indices(len(self.state)), best[self.target.component]], self._scale == 2**_COOLINGS
