"""The answer to a question, as Python sees it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_HIDDEN = ("rhat", "ess")


class Result:
    """Rows of the query's own columns followed by their statistics."""

    def __init__(
        self,
        names: Sequence[str],
        values: Sequence[tuple[Any, ...]],
        statistics: Mapping[str, NDArray[np.float64]],
    ) -> None:
        self._names = tuple(names)
        self._values = values
        self._statistics = statistics

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self._names, *(name for name in self._statistics if name not in _HIDDEN))

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        shown = [column.tolist() for name, column in self._statistics.items() if name not in _HIDDEN]
        return ((*value, *numbers) for value, *numbers in zip(self._values, *shown))
