"""A relation as all the rows that it could have, each with the literal that it is there."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import FALSE
from pdbsqlite._graph.ragged import Array, Ints, chain, number, where
from pdbsqlite._lineage.builder import Builder
from pdbsqlite._lineage.choices import Values, listing, stacked_values
from pdbsqlite._sql.values import Coded, Collation


@dataclass(frozen=True, eq=False)
class Candidates:
    """A bag: equal rows are counted apart. A correlated subquery has rows for each *binding* of the outer values."""

    present: Ints
    binding: Ints
    columns: list[Values] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.present)

    def take(self, rows: Array) -> "Candidates":
        return Candidates(self.present[rows], self.binding[rows], [column.take(rows) for column in self.columns])

    def where(self, present: Ints) -> "Candidates":
        found = replace(self, present=present)
        return found.take(where(present != FALSE)) if (present == FALSE).any() else found

    def certain_at(self, place: int) -> Coded:
        if not isinstance(column := self.columns[place], Coded):
            raise Declined("it needs the value of an uncertain number where only comparisons and arithmetic are native")
        return column

    @property
    def certain(self) -> list[Coded]:
        return list(map(self.certain_at, range(len(self.columns))))

    def listed(self, builder: Builder, places: Sequence[int] | None = None) -> "Candidates":
        """With a row for each value of the uncertain values in these columns, or in all."""
        found = self
        for place in range(len(self.columns)) if places is None else places:
            if not isinstance(column := found.columns[place], Coded):
                rows, literals, values = listing(builder, column)
                found = found.take(rows)
                found.columns[place] = values
                found = found.where(builder.both(found.present, literals))
        return found


def stacked(builder: Builder, parts: Sequence[Candidates]) -> Candidates:
    if len(parts) == 1:
        return parts[0]
    columns = [stacked_values(builder, own) for own in zip(*(part.columns for part in parts))]
    return Candidates(chain([part.present for part in parts]), chain([part.binding for part in parts]), columns)


def equal_rows(binding: Array, columns: Sequence[Coded], collations: Sequence[Collation]) -> tuple[Ints, Ints]:
    """Numbers the rows as DISTINCT tells them apart. Also gives each number's first row."""
    return number([binding, *(column.equal_codes(how) for column, how in zip(columns, collations))], len(binding))


def shared(column: Coded, group: Ints, first: Ints) -> Coded:
    """Each group's value. If its rows differ, which one SQLite shows would depend on the world."""
    if (column.codes != column.codes[first][group]).any():
        raise Declined("a group's rows differ in a value that it shows, if only in spelling")
    return column.take(first)
