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

class NativeSteps:
    def __init__(self, bundle: NativeBundle, program: object) -> None: ...
    def weigh(self, gate: int, totals: tuple[int, ...]) -> float: ...
