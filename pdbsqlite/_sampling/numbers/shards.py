"""Divides the numbers that must be sampled into work that can be done side by side.

It depends on the model alone, so that who does the work changes nothing.
"""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Ints, compact, distinct, indices, ints
from pdbsqlite._sampling.numbers.target import SampledPart, Target

MOST_ENTRIES = 2**27  # gates times chains: 2 GB with their derivatives
_CHAINS = ((600, 256), (5000, 64), (np.inf, 32))  # by gates; chosen, so that the interpreter's share stays small
_LEAST_WORK = 10_000  # gates, from which a move costs no more for each than it does in a larger shard
_MOST_SHARDS = 64  # chosen, since making each takes a pass over the whole model
_IN_SQL = 50  # gates that cost about as much as one variable of a factor that SQLite runs


@dataclass(frozen=True, eq=False, kw_only=True)
class Shard:
    target: Target
    places: Ints  # of its variables, in the whole part
    chains: int
    crews: int  # equal sets of its chains, which meet only to tune their moves


def work_of(target: Target) -> int:
    """In gates."""
    return target.layers.numbers + len(target.graph) + _IN_SQL * sum(map(len, target.in_full))


def shards_of(part: SampledPart, control: Control) -> list[Shard]:
    """All have the same number of chains."""
    whole, shards = Target(part), []
    total = work_of(whole)
    chains = _CHAINS[-1][1] if whole.in_full else next(chains for gates, chains in _CHAINS if total <= gates)
    owner = _dealt(part, whole, min(2 ** int(np.log2(max(total / _LEAST_WORK, 1))), _MOST_SHARDS))
    for shard in (owners := distinct(owner)):
        control.report("warming up")
        target, places = whole, indices(len(whole))
        if len(owners) > 1:
            own, places = part.only(owner == shard)
            target = Target(own)
        if target.layers.numbers * chains > MOST_ENTRIES:
            raise Error(f"the factors on {len(target.laws):,} uncertain numbers are too many to sample together")
        # Halving the chains costs up to a fifth more in all, and quartering them over a half.
        is_halved = work_of(target) >= max(2 * _LEAST_WORK, total / 3)
        shards.append(Shard(target=target, places=places, chains=chains, crews=1 + is_halved))
    return shards


def _dealt(part: SampledPart, whole: Target, count: int) -> Ints:
    """For each variable, one of so many runs of components, which are about equally often read."""
    component = compact(part.densities.component[part.nodes])[0]
    reads = np.bincount(component[whole.reads.data])
    return ints(((np.cumsum(reads) - reads / 2) * count // reads.sum())[component])
