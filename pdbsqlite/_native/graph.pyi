import numpy as np
from numpy.typing import NDArray

from pdbsqlite._native.base import Watch

class NativeGraph:
    def __init__(
        self, graph: object, weights: NDArray[np.float64], tally_scale: float, tally_penalty: float, vectors: bool
    ) -> None: ...
    def set_weights(self, weights: NDArray[np.float64]) -> None: ...
    def sum_paths(self, is_inner: NDArray[np.bool_]) -> tuple[NDArray[np.int32], NDArray[np.float64]]: ...
    def search(
        self,
        world: NDArray[np.int32],
        ruled_out: NDArray[np.bool_],
        seed: int,
        effort: int,
        watch: Watch,
        leave: NDArray[np.bool_] | None = None,
    ) -> bool | None: ...
