"""A cache of the things that were last asked for."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Recent(Generic[K, V]):
    """Before it makes a thing, it drops the oldest until those that are left weigh at most `room`."""

    def __init__(self, room: float = 128, weight: Callable[[V], float] = lambda _: 1) -> None:
        self._room, self._weight = room, weight
        self._kept: dict[K, V] = {}

    def get(self, key: K, make: Callable[[], V]) -> V:
        if key in self._kept:
            value = self._kept.pop(key)
        else:
            while sum(map(self._weight, self._kept.values())) > self._room:
                del self._kept[next(iter(self._kept))]
            value = make()
        self._kept[key] = value
        return value
