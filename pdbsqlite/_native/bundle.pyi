import numpy as np
from numpy.typing import NDArray

_Ints = NDArray[np.int32]
_Reals = NDArray[np.float64]

WORLDS: int

class NativeBundle:
    truths: NDArray[np.uint64]
    numbers: _Reals
    def __init__(self, truths: int, numbers: int, use_avx2: bool, compensates: bool) -> None: ...
    def draw(self, start: _Ints, mass: _Reals, rest: _Reals, seed: int) -> None: ...
    def evaluate(self, layer: object) -> bool: ...

def rank_chances(start: _Ints, chances: _Reals, skipped: int, end: int) -> _Reals: ...
def sum_quantiles(
    first: _Ints, end: _Ints, values: object, chance: _Reals, settings: _Reals, shares: _Reals, room: int
) -> _Reals: ...
