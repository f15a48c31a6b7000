from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._native.base import Watch

_Ints = NDArray[np.int32]

class NativeClustering:
    def __init__(
        self,
        rows: _Ints,
        first_row: _Ints,
        pairs: object,
        weights: NDArray[np.float64],
        askers: Sequence[Callable[[list[int]], float] | None],
        label: _Ints,
        seed: int,
        watch: Watch,
    ) -> None: ...
    def temper(self, scale: float, penalty: float) -> None: ...
    def ask_last(self) -> None: ...
    def hold(self, flags: NDArray[np.bool_]) -> None: ...
    def advance(self, proposals: int, split_merge: float, at_random: bool = False) -> None: ...
    def move(self, node: int, target: int, scored: bool = True) -> tuple[float, int]: ...
    def score(self) -> tuple[float, int]: ...
    def changes(self) -> tuple[_Ints, _Ints]: ...
