"""Rows that are estimated from the distributions that a chain draws from, which vary less than its worlds do."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.ragged import Ints, Ragged, Reals, flags_of, ints, number, starts, where
from pdbsqlite._native.chain import Chain


@dataclass(frozen=True, eq=False, kw_only=True)
class Averaged:
    """A row that reads one variable is a sum of that variable's masses. See csrc/sampling/disjunctions.h too."""

    mass_start: Ints  # variable -> where its values' masses are kept, or -1
    size: int
    row: Ints  # each row of one variable gets the masses listed for it here
    mass: Ints
    members: Ragged  # variable -> the rows that it shares with other variables
    values: Ragged  # each of those -> the variable's values that yield it
    rows: int

    @staticmethod
    def of(size: Ints, row: Ints, variable: Ints, value: Ints, rows: int) -> "Averaged":
        """Each row is present if any of its variables has the value listed."""
        is_watched, example = flags_of(variable, len(size)), np.zeros(rows, np.int32)
        mass_start, example[row] = starts(size * is_watched), variable
        is_shared = flags_of(row[variable != example[row]], rows)[row]
        shared = where(is_shared)
        shared = shared[np.argsort(variable[shared], kind="stable")]
        member, first = number([variable[shared], row[shared]], len(shared))
        values = Ragged.grouping(member, len(first))
        return Averaged(
            mass_start=ints(np.where(is_watched, mass_start[:-1], -1)),
            size=int(mass_start[-1]),
            row=row[~is_shared],
            mass=(mass_start[variable] + value)[~is_shared],
            members=Ragged.of(np.bincount(variable[shared[first]], minlength=len(size)), row[shared[first]]),
            values=values.holding(value[shared[values.data]]),
            rows=rows,
        )


class Averages:
    """What one chain has been credited with."""

    def __init__(self, averaged: Averaged, chain: Chain) -> None:
        self._averaged = averaged
        self._mass, self._credit, self._seen = map(np.zeros, (averaged.size, averaged.rows, len(averaged.values)))
        chain.credit(self._mass, averaged.mass_start)
        if len(self._seen):
            chain.credit_disjunctions(averaged.members, averaged.values, self._credit, self._seen)

    def collect(self) -> Reals:
        """Each row's total since the last call."""
        averaged = self._averaged
        total = self._credit + np.bincount(averaged.row, self._mass[averaged.mass], averaged.rows)
        self._mass[:] = self._credit[:] = self._seen[:] = 0
        return total
