import numpy as np
from numpy.typing import NDArray

_Ints = NDArray[np.int32]
_Reals = NDArray[np.float64]

def rank_chances(start: _Ints, chances: _Reals, skipped: int, end: int) -> _Reals: ...
def rank_slopes(
    first: _Ints, weights: object, chances: _Reals, left: _Reals, previous: _Ints, skipped: int, end: int
) -> None: ...
def sum_quantiles(
    first: _Ints, end: _Ints, values: object, chance: _Reals, settings: _Reals, shares: _Reals, room: int
) -> _Reals: ...
def convolve(values: object, chance: _Reals, negligible: float, room: int) -> tuple[int, _Reals]: ...
