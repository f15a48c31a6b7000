"""Which of a query's tables its conditions tie together."""

from collections.abc import Hashable, Iterable
from collections.abc import Set as AbstractSet
from typing import TypeVar

T = TypeVar("T", bound=Hashable)


def tied_to(start: Iterable[T], ties: Iterable[AbstractSet[T]]) -> set[T]:
    """`start`, and all that a path of ties leads to. These are a few sets, for which SciPy is not worth importing."""
    reached, ties = set(start), list(ties)
    while more := {item for tie in ties if tie & reached for item in tie} - reached:
        reached |= more
    return reached
