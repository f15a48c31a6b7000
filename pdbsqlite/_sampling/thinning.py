"""Worlds of a space that are as good as independent: a chain's, so far apart that trial chains show no memory."""

import math
import time
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control, current_control
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, number
from pdbsqlite._graph.space import Remainder, Space, SpaceChain
from pdbsqlite._native.bundle import WORLDS, NativeBundle
from pdbsqlite._sampling.seeds import derive

_CHAINS, _TRIAL, _FIRST_SWEEPS = 4, 1024, 4  # chosen: a trial's chains, each one's worlds, and the sweeps between two
# For batches of so many worlds, how many times the variance of independent ones their means may have. Independent ones
# pass each, by the chi-squared law of 512, 32 and 4 batches, in all but one case in a million or fewer.
_INFLATIONS = {8: 1.5, 128: 2.7, _TRIAL: 10.5}
_RARE = 0.01  # a variance; visits to a rarer state are too few for that law
_MARGIN = 2  # times the sweeps that passed, which squares what correlation is left
_PROPOSALS_A_SECOND, _MOST_SECONDS = 2e6, 600  # a third or so of what a chain manages, so that sampling has time left
_KEPT = 16  # one in so many of the trial's worlds may begin a bundle


@dataclass(frozen=True, eq=False, kw_only=True)
class Thinned:
    remainder: Remainder
    starts: Ints  # a row for each
    proposals: int  # between two worlds

    def draw(self, bundle: NativeBundle, leaves: Ragged, seed: int) -> None:
        """`leaves` has, for each of the space's variables, its truths and the values that they stand for."""
        world = self.starts[seed % len(self.starts)].copy()
        chain = self.remainder.space.chain(world, "block", seed, current_control().watch(), 1)
        worlds = np.array([_next(chain, world, self.proposals).copy() for _ in range(WORLDS)])
        truth, value = leaves.data.T
        holds = np.ascontiguousarray(worlds.T)[leaves.owners] == value[:, None]
        bundle.truths[truth] = np.packbits(holds, 1, bitorder="little").view("<u8")


def _next(chain: SpaceChain, world: Ints, proposals: int) -> Ints:
    chain.advance(proposals)
    variables, values = chain.changes()
    world[variables] = values
    return world


def thinned(remainder: Remainder, seconds: float, seed: int, control: Control) -> Thinned | None:
    """None if the chain forgets too slowly for the time limit, of which the trials may take about a third."""
    space, starts, proposals = remainder.space, remainder.space.starts(control), _FIRST_SWEEPS * len(remainder.space)
    seconds, expected = min(seconds, _MOST_SECONDS), 0.0
    while _CHAINS * _TRIAL * proposals <= _PROPOSALS_A_SECOND * seconds and expected <= seconds / 3:
        began = time.monotonic()
        trials = [
            _trial(space, starts[k % len(starts)], proposals, derive(seed, "trial", proposals, k), control)
            for k in range(_CHAINS)
        ]
        worlds, states, totals = (np.concatenate(parts) for parts in zip(*trials))
        if (excess := _excess(states, totals)) <= 1:
            return Thinned(remainder=remainder, starts=worlds, proposals=_MARGIN * proposals)
        growth = 2 ** min(math.ceil(math.log2(excess)), 3)
        proposals, expected = growth * proposals, growth * (time.monotonic() - began)
    return None


def _trial(space: Space, start: Ints, proposals: int, seed: int, control: Control) -> tuple[Array, Array, Array]:
    """Some of its worlds; and for all, their states, and two numbers that many small drifts would add up in."""
    world, kept, states, totals = start.copy(), [], [], []
    chain = space.chain(world, "block", seed, control.watch(), 1)
    _next(chain, world, proposals * _TRIAL // 8)
    for step in range(_TRIAL):
        states.append(space.states(_next(chain, world, proposals)))
        totals.append((chain.log_weight(), space.preference(world)))
        kept += [world.copy()] * (step % _KEPT == 0)
    return np.array(kept), np.array(states), np.array(totals)


def _excess(states: Ints, totals: Reals) -> float:
    """The greatest inflation of any variable's state, or of any total, over what is allowed."""
    worlds, batch, worst = len(states), min(_INFLATIONS), 0.0
    for own in (totals, *states.T):
        if own is totals:
            means, variance = own.reshape(-1, batch, own.shape[1]).mean(1), own.var(0)
        else:
            state, first = number([own], worlds)
            cell = np.arange(worlds) // batch * len(first) + state
            means = np.bincount(cell, minlength=worlds // batch * len(first)).reshape(-1, len(first)) / batch
            variance = means.mean(0) * (1 - means.mean(0))
        for size, allowed in _INFLATIONS.items():
            spread = means.reshape(worlds // size, -1, means.shape[1]).mean(1).var(0, ddof=1)
            worst = max(worst, (size * spread / np.maximum(variance, _RARE)).max() / allowed)
    return worst
