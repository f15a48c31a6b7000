"""How often each row was present in each batch of each chain. Rows that are seldom present take little room."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.ragged import Array, Ints, Reals, where

_FEW_ROWS = 1000  # chosen; it affects only speed
_ROWS_AT_ONCE = 1 << 16  # chosen to bound temporary arrays


@dataclass(frozen=True, eq=False)
class Batch:
    rows: Ints | None  # in order; None for all, from 0
    times: Array
    length: int

    @staticmethod
    def of(times: Reals, length: int) -> "Batch":
        if len(times) <= _FEW_ROWS:
            return Batch(None, times, length)
        rows = where(times != 0) if 3 * np.count_nonzero(times) < len(times) else None
        # Single precision holds counts exactly up to 2**24.
        return Batch(
            rows, (times if rows is None else times[rows]).astype(np.float32 if length < 2**24 else float), length
        )

    @property
    def at(self) -> Ints | slice:
        return slice(len(self.times)) if self.rows is None else self.rows

    @property
    def width(self) -> int:
        return len(self.times) if self.rows is None else int(self.rows.max(initial=-1)) + 1

    def joined(self, other: "Batch") -> "Batch":
        total = np.zeros(max(self.width, other.width))
        total[self.at] += self.times
        total[other.at] += other.times
        return Batch.of(total, self.length + other.length)

    def renumbered(self, number: Ints) -> "Batch":
        rows = number[self.at]
        order = np.argsort(rows)
        return Batch(rows[order], self.times[order], self.length)


class Batches:
    def __init__(self, chains: list[list[Batch]], rows: int) -> None:
        self.rows, self.samples = rows, sum(batch.length for own in chains for batch in own)
        self.totals = np.zeros(rows)
        for batch in (batch for own in chains for batch in own):
            self.totals[batch.at] += batch.times
        # A last batch that was cut short counts towards the mean, but not towards its variance.
        usable = min(len(own) - (len(own) > 1 and 2 * own[-1].length < own[0].length) for own in chains)
        self._chains = [own[:usable] for own in chains]
        self.count = len(chains) * usable

    def means(self, rows: Ints) -> Iterator[Array]:
        """The batch means of these rows, which are in order, a slice at a time: by chain, batch and row."""
        for first in range(0, max(len(rows), 1), _ROWS_AT_ONCE):
            some = rows[first : first + _ROWS_AT_ONCE]
            low, high = (int(some[0]), int(some[-1]) + 1) if len(some) else (0, 0)
            means = np.zeros((len(self._chains), len(self._chains[0]), len(some)), np.float32)
            for out, batch in zip(means.reshape(self.count, -1), (batch for own in self._chains for batch in own)):
                times = np.zeros(high - low, batch.times.dtype)
                if batch.rows is None:
                    times[: max(min(high, len(batch.times)) - low, 0)] = batch.times[low:high]
                else:
                    inside = slice(*np.searchsorted(batch.rows, [low, high]))
                    times[batch.rows[inside] - low] = batch.times[inside]
                out[:] = (times if len(some) == high - low else times[some - low]) / batch.length
            yield means

    def sums(self, group: Ints, weight: Reals, groups: int) -> Reals:
        """The batch means of each group's total weight: by chain, batch and group."""

        def total(batch: Batch) -> Array:
            terms = weight[batch.at] * batch.times / batch.length
            order = np.argsort(terms)  # so that rounding does not depend on how rows are numbered
            return np.bincount(group[batch.at][order], terms[order], groups)

        return np.array([[total(batch) for batch in own] for own in self._chains], np.float64)
