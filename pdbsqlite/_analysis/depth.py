"""Declines trees that SQLite can walk and Python's stack cannot."""

from collections.abc import Callable
from typing import TypeVar

from pdbsqlite._errors import Declined

T = TypeVar("T")
_SPARE_FRAMES = 100  # chosen: room for the calls that a walk's leaves make


def within_stack(walk: Callable[[], T], spare: int = _SPARE_FRAMES) -> T:
    """Walks from further down the stack, so that a like walk will also succeed from wherever it is made later."""
    try:
        return within_stack(walk, spare - 1) if spare else walk()
    except RecursionError:
        raise Declined("it is nested too deeply to analyse") from None
