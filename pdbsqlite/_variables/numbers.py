"""The variables of a column of uncertain numbers. Tables cannot hold them, so the graph gives each one value."""

from dataclasses import dataclass

from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.ragged import Array, Ints
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.plate import CopiedTables


@dataclass(frozen=True, eq=False)
class NumberField(Field):
    """Each row's domain is its stored value, which is right only for the rows that are not free."""

    free: Ints  # positions
    laws: Laws  # of those
    is_in_graph = False

    @property
    def is_whole(self) -> bool:
        return bool(self.laws.is_whole.any())

    def typed(self, numbers: Array) -> list[float]:
        return list((numbers.astype(int) if self.is_whole else numbers).tolist())

    def write_numbers(self, copy: CopiedTables, positions: Array, numbers: Array) -> None:
        self.put(copy, positions, self.typed(numbers))
