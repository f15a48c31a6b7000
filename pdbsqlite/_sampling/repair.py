"""Local search for a possible world: the block sampler walks while what is forbidden only costs a penalty."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._native.base import Watch
from pdbsqlite._native.chain import Chain, Plan
from pdbsqlite._sampling.scores import is_broken
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.tempering import local_range, sloped

# All chosen. The model's own weights guide the search, scaled so that the last penalties outweigh them.
_GUIDANCE, _PENALTIES = 3.0, (0.1, 0.2, 0.4, 0.8, 1.6, 4.0, 12.0)
_UPDATES, _LEAST_SWEEPS, _MOST_SWEEPS, _MOST_WITH_TALLIES = 5e6, 150, 2000, 150


def repair(graph: Graph, world: Ints, seed: int, watch: Watch, control: Control) -> None:
    """Sets each component of `world` to the first possible setting that it comes upon."""
    plan = Plan(graph.native, budget=64, wide=False, covers=2, seed=seed, watch=watch)
    left = np.clip(_UPDATES / len(graph), _LEAST_SWEEPS, _MOST_SWEEPS if graph.tallies is None else _MOST_WITH_TALLIES)
    scale, walked, broken = min(1, _GUIDANCE / max(local_range(graph), 1e-9)), world, is_broken(graph, world, control)
    for stage, (penalty, sweeps) in enumerate(_stages()):
        chain = Chain([sloped(graph, scale, penalty)], "block", plan, walked[None], derive(seed, stage), watch)
        for _ in range(sweeps):
            chain.advance(len(graph))
            if penalty > _GUIDANCE:
                found = chain.worlds()[0]
                mended = broken & ~is_broken(graph, found, control)
                world[mended], broken = found[mended], broken & ~mended
                if not broken.any():
                    return
        walked, left = chain.worlds()[0], left - sweeps
        if left <= 0 and penalty == _PENALTIES[-1]:
            return


def _stages() -> Iterator[tuple[float, int]]:
    """Penalties with their sweeps: a quench, which keeps near the start, and then ever slower coolings."""
    yield _PENALTIES[-1], 6
    for cooling in count():
        yield from ((penalty, 3 << cooling) for penalty in _PENALTIES)
