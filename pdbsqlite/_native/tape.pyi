from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Reals = NDArray[np.float64]

class NativeTape:
    def __init__(
        self,
        indices: Sequence[NDArray[np.int32]],
        coefficient: _Reals,
        truths: NDArray[np.uint8],
        numbers: _Reals,
        use_avx2: bool,
    ) -> None: ...
    def forward(self) -> None: ...
    def backward(self, adjoint: _Reals) -> None: ...
    def distances(self, distance: _Reals) -> None: ...
    def normals(self, distance: _Reals, weight: _Reals, adjoint: _Reals) -> None: ...
