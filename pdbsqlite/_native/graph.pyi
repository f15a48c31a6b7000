import numpy as np
from numpy.typing import NDArray

from pdbsqlite._native.base import Watch

class NativeGraph:
    def __init__(
        self, graph: object, weights: NDArray[np.float64], tally_scale: float, tally_penalty: float, vectors: bool
    ) -> None: ...
    def set_weights(self, weights: NDArray[np.float64]) -> None: ...
    def search(
        self,
        world: NDArray[np.int32],
        ruled_out: NDArray[np.bool_],
        seed: int,
        effort: int,
        watch: Watch,
        leave: NDArray[np.bool_] | None = None,
    ) -> bool | None: ...
