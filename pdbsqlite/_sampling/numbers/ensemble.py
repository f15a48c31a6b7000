"""Many chains over one shard of the numbers that must be sampled. They tune each other's moves.

It moves no chain itself. Its methods are *plans*, which yield pieces of work and are sent their results.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pdbsqlite._graph.ragged import Ints, Reals, indices
from pdbsqlite._sampling.numbers import crew
from pdbsqlite._sampling.numbers.hamiltonian import Hamiltonian, middle_and_spread
from pdbsqlite._sampling.numbers.jumps import Jumps
from pdbsqlite._sampling.numbers.shards import Shard
from pdbsqlite._sampling.seeds import derive

T = TypeVar("T")
Work = Callable[[crew.Stint], Any]
Plan = Generator[list[Work], list[Any], T]

# All chosen. The warm-up is a few short windows, and then ever longer ones until the chains forget within one.
_SHORT_WINDOWS, _MOST_SHORT_WINDOWS, _SHORT_WINDOW, LONGEST_WINDOW = 4, 30, 8, 2048
_MEMORY, _DRIFT = 0.25, 6  # the share of a variance that is between chains; and standard errors between two halves
_RARE = 0.02  # a variance, below which a statistic from -1 to 1 hardly varies
_MOST_EFFORT = 16
_FAR_BEHIND, _FOR_A_VARIABLE = 30, 6  # in log density: a chain that is so far behind the best is started again
_COOLINGS, _MOVES_A_COOLING = 40, 4  # each halves the temperature, so that a mode is found to 1e-6 deviations


class Ensemble:
    def __init__(self, shard: Shard, seed: int) -> None:
        self.shard, self._target, self._seed, self._meetings = shard, shard.target, seed, 0
        self._moves = crew.Moves(shard.target, Hamiltonian(shard.target), Jumps(shard.target))
        self._random = np.random.default_rng(derive(seed, "stragglers"))
        self.moves, self.is_settled = 0, False  # of the warm-up
        self.has_one_start = self.is_cut = False  # the second is of the last work

    def start(self) -> Plan[None]:
        ((arrival, self.has_one_start),) = yield [partial(crew.started, self._moves, self.shard.chains, self._seed)]
        self._meet([arrival])
        self._fit(self.state)

    def _meet(self, arrivals: Sequence[crew.Arrival]) -> None:
        self.state = np.hstack([own.state for own in arrivals])
        self._log_density = np.hstack([own.log_density for own in arrivals])
        self._moves.hamiltonian.step = np.prod([own.step for own in arrivals], 0) ** (1 / len(arrivals))
        self.is_cut = any(own.is_cut for own in arrivals)

    def _by_crews(self, work: Callable[..., tuple[crew.Arrival, T]], **details: Any) -> Plan[list[T]]:
        self._meetings += 1
        results = yield [
            partial(work, self._moves, state, derive(self._seed, self._meetings, place), **details)
            for place, state in enumerate(np.hsplit(self.state, self.shard.crews))
        ]
        self._meet([arrival for arrival, _ in results])
        return [found for _, found in results]

    @np.errstate(all="ignore")
    def _fit(self, samples: Reals) -> None:
        moves = self._moves
        moves.jumps.fit(samples, keeps_them=moves.effort > 1)
        if len(reals := moves.hamiltonian.reals):
            moves.hamiltonian.fit(samples[reals])

    def _window(self, length: int) -> Plan[tuple[Reals, bool]]:
        """Some of its later states side by side, and whether the chains mixed in it."""
        with np.errstate(all="ignore"):
            middle, spread = middle_and_spread(np.vstack([self.state, self._log_density]))
        spread[len(self._target.laws) : len(self._target)] = 1
        spread[len(self._target) :] += 0.5
        gains = [1.5 if length == _SHORT_WINDOW else 4 / (4 + step) for step in range(length)]
        windows = yield from self._by_crews(crew.watched, gains=gains, middle=middle, spread=spread)
        if self.is_cut:
            return self.state, False
        self.moves += length
        halves = np.concatenate([own.halves for own in windows], 2)
        means, change = halves.mean(0), halves[1] - halves[0]
        variance = np.maximum(np.mean([own.squares for own in windows], 0) - means.mean(1) ** 2, _RARE)
        noise = np.sqrt((change.var(1, ddof=1) + _RARE / length) / self.shard.chains)
        has_mixed = (means.var(1, ddof=1) <= _MEMORY * variance) & (abs(change.mean(1)) <= _DRIFT * noise)
        return np.hstack([state for own in windows for state in own.states]), bool(has_mixed.all())

    def _restart_stragglers(self) -> bool:
        """Those far behind the best, but never more than half, so that a mode is not lost before it is reached.

        Returns whether there were any.
        """
        log_density, component = self._log_density, self._target.component
        margin = _FAR_BEHIND + _FOR_A_VARIABLE * np.bincount(component)
        is_kept = log_density >= np.minimum(log_density.max(1) - margin, np.median(log_density, 1))[:, None]
        if not is_kept.all():
            source = crew.sources(is_kept, self._random)
            self.state = np.take_along_axis(self.state, source[component], 1)
            self._log_density = np.take_along_axis(log_density, source, 1)
        return bool(not is_kept.all())

    def _short_window(self, may_restart: bool) -> Plan[bool]:
        """Returns whether there were stragglers."""
        samples, _ = yield from self._window(_SHORT_WINDOW)
        has_stragglers = may_restart and self._restart_stragglers()
        self._fit(self.state if has_stragglers else samples)
        return has_stragglers

    def _long_window(self, length: int) -> Plan[None]:
        samples, self.is_settled = yield from self._window(length)
        self.is_settled &= not self._restart_stragglers()
        if not self.is_cut:
            if length >= 32 and not self.is_settled:
                self._moves.effort = min(2 * self._moves.effort, _MOST_EFFORT)
            self._fit(samples)

    def warm_up(self, longest: int) -> Plan[None]:
        for window in range(_MOST_SHORT_WINDOWS):
            has_stragglers = yield from self._short_window(may_restart=window > 0)
            if self.is_cut or (window + 1 >= _SHORT_WINDOWS and not has_stragglers):
                break
        length = 2 * _SHORT_WINDOW
        while length <= longest and not self.is_settled and not self.is_cut:
            yield from self._long_window(length)
            length *= 2

    def end_tuning(self) -> Plan[None]:
        """Suits the step sizes to the last fit."""
        yield from self.walk(_SHORT_WINDOW, 1, indices(0), gain=1.5)
        self.moves += _SHORT_WINDOW * (not self.is_cut)

    def walk(self, moves_apart: int, times: int, rows: Ints, gain: float = 0) -> Plan[Reals]:
        """As `crew.walked`, for all its chains."""
        found = yield from self._by_crews(crew.walked, moves_apart=moves_apart, gain=gain, times=times, rows=rows)
        times = min(own.shape[1] for own in found)
        return np.concatenate([own[:, :times] for own in found], 2)

    def likeliest(self) -> Plan[Reals]:
        """By annealing."""
        moves = self._moves
        moves.effort = min(moves.effort, 4)
        for _ in range(_COOLINGS):
            moves.scale *= 2
            moves.hamiltonian.step, moves.jumps.spread = moves.hamiltonian.step / 2**0.5, moves.jumps.spread / 2**0.5
            yield from self.walk(_MOVES_A_COOLING, 1, indices(0), gain=1.5)
            if self.is_cut:
                break
        best: Ints = self._log_density.argmax(1)
        return self.state[indices(len(self.state)), best[self._target.component]]
