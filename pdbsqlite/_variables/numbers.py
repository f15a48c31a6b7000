"""The variables of a column of uncertain numbers. Tables cannot hold them, so the graph gives each one value."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np

from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.ragged import Array, Ints, indices, where
from pdbsqlite._sql.functions import as_number
from pdbsqlite._sql.values import as_stored
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.observed import Observed
from pdbsqlite._variables.plate import CopiedTables


@dataclass(frozen=True, eq=False)
class NumberField(Field):
    """Each row's domain is its stored or observed value, which is right only for the rows that are not free."""

    free: Ints  # positions
    laws: Laws  # of those
    is_in_graph = False

    @property
    def is_whole(self) -> bool:
        return bool(self.laws.is_whole.any())

    def typed(self, numbers: Array) -> list[float]:
        return list((numbers.astype(int) if self.is_whole else numbers).tolist())

    def given(self, observed: Observed) -> Self:
        at, numbers = observed.positions, np.array(list(map(as_number, observed.values)), float)
        place, stored = np.searchsorted(self.free, at), self.values_at(at, 0 * at)
        is_free = np.append(self.free, -1)[place] == at
        is_possible = np.array([own == value for own, value in zip(stored, observed.values)])
        is_possible[is_free] = self.laws.take(place[is_free]).log_density(numbers[is_free]) > -np.inf
        for bad in where(~is_possible):
            raise observed.refusal(bad, "its distribution has no such value" if is_free[bad] else "the row is certain")
        values, kept = as_stored(self.typed(numbers[is_free]), self.column.type.affinity), ~np.isin(self.free, at)
        own = replace(self, values=[*self.values, *values], free=self.free[kept], laws=self.laws.take(where(kept)))
        is_stored = np.array([one == other for one, other in zip(values, compress(stored, is_free))], bool)
        return own.fixed(at[is_free], indices(len(values)) + len(self.values), is_stored)

    def write_numbers(self, copy: CopiedTables, positions: Array, numbers: Array) -> None:
        self.put(copy, positions, self.typed(numbers))
