"""One world, kept in a private copy of the tables, for SQLite to run queries in."""

from collections.abc import Callable

import apsw
import numpy as np

from pdbsqlite._graph.ragged import Ints, Reals, flags_of
from pdbsqlite._sql.mirror import Mirror
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.numbers import NumberField
from pdbsqlite._variables.plate import CopiedTables


class WorldCopy:
    """Only the variables in `seen` are kept right; the mirror's SQL cannot tell about the others."""

    def __init__(
        self, mirror: Mirror, variables: Variables, seen: Ints, values: Ints, check: Callable[[], None]
    ) -> None:
        self.db: apsw.Connection = mirror.open(check)
        self.db.execute("PRAGMA journal_mode = OFF").fetchall()
        self.db.execute("BEGIN")
        reach, self._copy = mirror.reach, CopiedTables(self.db)
        changing = {
            *variables.presence,
            *(own for (own, _), found in variables.fields.items() if reach.reads(found.column)),
        }
        for index in mirror.indexes:
            if not changing.intersection(reach.relations).isdisjoint(index.tables):
                index.follow(self.db)
        self._is_seen = flags_of(seen, len(variables.size))
        self._plates = [
            (plate, variables.span(plate)) for plate in variables.plates if plate.rows.relation in reach.relations
        ]
        self._current = np.full(len(variables.size), -1, np.int32)
        for plate, span in self._plates:
            self._current[span] = plate.begin(self._copy, self._is_seen[span])
        self.write(seen, values)

    def write(self, variables: Ints, values: Ints) -> bool:
        """Returns whether anything changed."""
        differs = (self._current[variables] != values) & self._is_seen[variables]
        if not differs.any():
            return False
        variables, values = variables[differs], values[differs]
        for plate, span in self._plates:
            inside = (variables >= span.start) & (variables < span.stop)
            if len(own := variables[inside]):
                plate.write(self._copy, own - span.start, values[inside], self._current[own])
        self._current[variables] = values
        return True

    def write_numbers(self, variables: Ints, numbers: Reals) -> None:
        for plate, span in self._plates:
            if isinstance(plate, NumberField):
                inside = (variables >= span.start) & (variables < span.stop)
                plate.write_numbers(self._copy, variables[inside] - span.start, numbers[inside])
