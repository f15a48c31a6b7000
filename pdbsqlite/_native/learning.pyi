import numpy as np
from numpy.typing import NDArray

from pdbsqlite._native.chain import Chain

_Ints = NDArray[np.int32]
_Reals = NDArray[np.float64]

def count_entries(chain: Chain, counts: _Reals) -> None: ...
def count_sweeps(chain: Chain, sweeps: int, counts: _Reals) -> None: ...
def spanning_forest(start: _Ints, scope: _Ints, order: _Ints, variables: int) -> NDArray[np.bool_]: ...

class Ranker:
    def __init__(
        self,
        chain: Chain,
        fixed: _Reals,
        term_start: _Ints,
        parameter: _Ints,
        multiplier: _Reals,
        parameters: int,
        truth: _Ints,
        movable: _Ints,
        margin: float,
    ) -> None: ...
    def advance(self, steps: int) -> None: ...
    def mean_weights(self) -> _Reals: ...
