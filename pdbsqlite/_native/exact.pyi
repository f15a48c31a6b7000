import numpy as np
from numpy.typing import NDArray

from pdbsqlite._native.base import Watch
from pdbsqlite._native.bundle import NativeBundle
from pdbsqlite._native.graph import NativeGraph

_Ints = NDArray[np.int32]
_Reals = NDArray[np.float64]

MOST_DRAWN_VALUES: int

class Exact:
    entries: _Reals
    def __init__(
        self, graph: NativeGraph, budget: float, effort: int, allowance: float, watch: Watch, watched: int = 0
    ) -> None: ...
    def totals(self, components: _Ints) -> _Reals: ...
    def marginals(
        self,
        components: _Ints,
        mass: _Reals,
        mass_start: _Ints,
        expected: _Reals | None = None,
        expected_start: _Ints | None = None,
    ) -> _Reals: ...
    def support(self, components: _Ints, mass: _Reals, mass_start: _Ints) -> _Reals: ...
    def prepare_draws(self, components: _Ints) -> None: ...
    def draw(self, bundle: NativeBundle, leaves: object, largest: int, seed: int) -> None: ...
    def best(self, components: _Ints) -> _Ints: ...
    def best_with_weights(self, components: _Ints) -> tuple[_Ints, _Reals]: ...
