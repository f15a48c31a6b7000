import numpy as np
from numpy.typing import NDArray

_Ints = NDArray[np.int32]
_Reals = NDArray[np.float64]
_Singles = NDArray[np.float32]

def dot(left: _Reals, right: _Reals) -> float: ...
def add_and_dot(out: _Reals, scale: float, added: _Singles, other: _Singles) -> float: ...
def add_runs(out: _Reals, to: _Ints, vector: _Reals, source: _Ints, length: _Ints, value: _Reals) -> None: ...
