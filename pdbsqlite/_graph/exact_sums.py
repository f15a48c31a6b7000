"""Adds up log weights so that large ones which cancel, or are the same throughout a table, take no small ones along.

A weight is cut into digits of base 2**24 and a fraction. Each digit's sum is a whole number that a float holds exactly.
"""

import numpy as np

from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, flags_of, indices, ints, where

_DIGIT_BITS = 24  # so that 2**29 digits add up exactly in a double's 53 bits
_ROUNDS_HARMLESSLY = 1024  # below this, plain sums are off by about 1e-13


class _Sums:
    def __init__(self, owner: Array, weight: Reals, count: int) -> None:
        is_finite = weight > -np.inf
        self._is_forbidden = flags_of(owner[~is_finite], count)
        rest = np.where(is_finite, weight, 0)
        self._digits: list[tuple[float, Array]] = []  # the most significant first
        for place in range(int(np.frexp(abs(rest).max(initial=0))[1]) // _DIGIT_BITS, -1, -1):
            unit = 2.0 ** (place * _DIGIT_BITS)
            digit = np.trunc(rest / unit)
            if digit.any():
                rest -= digit * unit
                self._digits.append((unit, np.bincount(owner, digit, count)))
        self._digits.append((1, np.bincount(owner, rest, count)))

    def rounded(self) -> Reals:
        total = np.where(self._is_forbidden, -np.inf, 0)
        for unit, digits in self._digits:
            total += unit * digits
        return total

    def subtract(self, others: Ints) -> None:
        """From each sum, the one with this number."""
        for _, digits in self._digits:
            digits -= digits[others]


def exact_sums(owner: Array, weight: Reals, count: int) -> Reals:
    return _Sums(owner, weight, count).rounded()


def normalise_large(tables: Ragged, entry: Array, weight: Reals) -> None:
    """Each table holds the plain sums of these weights. One with large weights is made anew, with its peak at 0."""
    size = np.where(weight > -np.inf, abs(weight), 0)
    if size.sum() <= _ROUNDS_HARMLESSLY:
        return
    is_large = np.maximum.reduceat(np.bincount(entry, size, len(tables.data)), tables.start[:-1]) > _ROUNDS_HARMLESSLY
    if not is_large.any():
        return
    large = tables.positions(where(is_large))
    place = np.full(len(tables.data), -1, np.int32)
    place[large.data] = indices(len(large.data))
    kept = place[entry] >= 0
    sums, heads, owners = _Sums(place[entry[kept]], weight[kept], len(large.data)), large.start[:-1], large.owners
    # Rounding may hide which entry is the peak, but each pass comes some fifteen digits nearer.
    while True:
        total = sums.rounded()
        peak = np.maximum.reduceat(total, heads)
        best = np.maximum.reduceat(np.where(total == peak[owners], indices(len(total)), -1), heads)
        sums.subtract(ints(best[owners]))
        if (abs(peak[peak > -np.inf]) <= 1).all():
            tables.data[large.data] = sums.rounded()
            return
