"""All the variables of a model, numbered one plate after another."""

from dataclasses import dataclass, field, replace

import numpy as np

from pdbsqlite._graph.ragged import Array, Flags, Ints, chain
from pdbsqlite._sql.schema import Relation
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.numbers import NumberField
from pdbsqlite._variables.plate import Plate, Presence
from pdbsqlite._variables.rows import Rows

Scope = dict[Relation, Array]  # the sorted rowids to ground, for each table that is not grounded whole

# Variable 0 has one value. It stands in where a LEFT JOIN finds no row.
MISSING = 0


@dataclass
class Variables:
    rows: dict[Relation, Rows] = field(default_factory=dict)
    fields: dict[tuple[Relation, str], Field] = field(default_factory=dict)
    presence: dict[Relation, Presence] = field(default_factory=dict)
    named: dict[str, Plate] = field(default_factory=dict)  # by declaration; a table's fields come before its presence
    size: Ints = field(default_factory=lambda: np.ones(1, np.int32))
    _ends: dict[Plate, int] = field(default_factory=dict)

    @property
    def plates(self) -> list[Plate]:
        return list(self._ends)

    @property
    def numbers(self) -> list[NumberField]:
        return [plate for plate in self._ends if isinstance(plate, NumberField)]

    def add(self, name: str, plate: Plate) -> None:
        self.size = chain([self.size, plate.sizes])
        self.named[name], self._ends[plate] = plate, len(self.size)
        if isinstance(plate, Field):
            self.fields[plate.rows.relation, plate.column.name] = plate
        elif isinstance(plate, Presence):
            self.presence[plate.rows.relation] = plate

    def with_field(self, old: Field, new: Field, more: Ints) -> "Variables":
        """One field in place of another, and variables of these sizes, in no plate, after all the rest."""
        size = chain([self.size[: old.first_variable], new.sizes, self.size[self._ends[old] :], more])
        return replace(
            self,
            fields={key: new if own is old else own for key, own in self.fields.items()},
            named={key: new if own is old else own for key, own in self.named.items()},
            size=size,
            _ends={new if own is old else own: end for own, end in self._ends.items()},
        )

    def span(self, plate: Plate) -> slice:
        return slice(plate.first_variable, self._ends[plate])

    def can_change(self) -> Flags:
        flags = self.size > 1
        for plate in self.plates:
            flags[self.span(plate)] |= not plate.is_in_graph
        return flags

    def stored_world(self) -> Ints:
        world = chain([np.zeros(1, np.int32), *(plate.stored_choices() for plate in self.plates)])
        return np.minimum(world, self.size - 1)
