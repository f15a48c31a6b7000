import numpy as np
from numpy.typing import NDArray

_Ints = NDArray[np.int32]
_Reals = NDArray[np.float64]

def inverse_diagonal(start: _Ints, row: _Ints, value: _Reals, pivots: _Reals) -> _Reals: ...
