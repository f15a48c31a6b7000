"""The distribution of a sum of many independent whole numbers."""

import numpy as np

from pdbsqlite._control import current_control
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, compact, where
from pdbsqlite._native.sums import convolve

NEGLIGIBLE = 1e-30  # chosen: a total that is less likely has no row
_MOST_POINTS, _MOST_WORK = 2**22, 2e9  # 64 MB; and about a second, in points times terms
_DEVIATIONS = 24  # across what is not negligible of a bell curve


def can_add(group: Array, reach: Reals, span: Reals) -> bool:
    """Whether each group's terms, of at most these magnitudes, are close enough together. `span` bounds its range."""
    terms, squares = np.bincount(group, minlength=len(span)), np.bincount(group, reach**2, len(span))
    points = np.minimum(span, _DEVIATIONS * np.sqrt(squares))
    return bool(points.sum() <= _MOST_POINTS and points @ terms <= _MOST_WORK)


def convolved(term: Ints, value: Reals, chance: Reals) -> tuple[int, Reals]:
    """The least sum, and the masses from there on. Each term takes one of its values."""
    possible = where(chance > 0)
    term, terms = compact(term[possible])
    blocks = Ragged.grouping(term, len(terms))
    values, room = blocks.holding(value[possible[blocks.data]]), 1024
    while len(terms):
        current_control().check()
        least, mass = convolve(values, chance[possible[blocks.data]], NEGLIGIBLE**1.5, room)
        if len(mass):
            return least, mass
        room *= 8
    return 0, np.ones(1)
