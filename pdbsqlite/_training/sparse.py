"""A sparse matrix kept as diagonal runs, since a feature's keys tend to be numbered as a table's entries are.

On WikiGold's two million entries, SciPy's CSR products take 1.4 times as long, and 0.2 seconds to import.
"""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.ragged import Ints, Ragged, Reals, ints, number, where
from pdbsqlite._native.algebra import add_runs


@dataclass(frozen=True, eq=False)
class Sparse:
    """Run r has value[r] at (row[r] + i, column[r] + i), for each i below length[r]."""

    row: Ints
    column: Ints
    length: Ints
    value: Reals

    @staticmethod
    def of(row: Ints, column: Ints, value: Reals) -> "Sparse":
        begins = np.ones(len(row), bool)
        begins[1:] = (np.diff(row) != 1) | (np.diff(column) != 1) | (value[1:] != value[:-1])
        heads = where(begins)
        length = ints(np.diff(heads, append=len(row)))
        run, first = number([row[heads], column[heads], length], len(heads))
        total = np.bincount(run, value[heads], len(first)).astype(np.float64, copy=False)
        return Sparse(row[heads[first]], column[heads[first]], length[first], total)

    def add_product(self, out: Reals, vector: Reals) -> Reals:
        add_runs(out, self.row, vector, self.column, self.length, self.value)
        return out

    def transposed(self) -> "Sparse":
        return Sparse(self.column, self.row, self.length, self.value)

    def squared(self) -> "Sparse":
        return Sparse(self.row, self.column, self.length, self.value**2)

    def largest_products(self, vector: Reals, rows: int) -> Reals:
        """The product with magnitudes, and with maxima in place of sums."""
        products = vector[Ragged.counting(self.length, self.column).data] * np.repeat(abs(self.value), self.length)
        largest = np.zeros(rows)
        np.maximum.at(largest, Ragged.counting(self.length, self.row).data, products)
        return largest
