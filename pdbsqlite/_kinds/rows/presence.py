"""The variables of uncertain rows: one for each set of rows that exclude each other, saying which exists, if any."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, where
from pdbsqlite._sql.mirror import stored_columns, table_definition
from pdbsqlite._variables.plate import Changes, CopiedTables, Presence, Refused


@dataclass(frozen=True, eq=False)
class Alternatives(Presence):
    choices: Ragged  # variable -> the row that each choice makes exist; the first may be -1, for none

    @property
    def sizes(self) -> Ints:
        return self.choices.lengths

    def stored_choices(self) -> Ints:
        return self.sizes - 1

    def proposed(
        self, values: dict[int, Any], current: Callable[[int], int], position_of: Callable[[Any], int]
    ) -> Changes:
        changes = {}
        for position, exists in sorted(values.items(), key=lambda change: not change[1]):
            variable, pick = self.variable_at(position), int(self.pick[position])
            choices = self.choices[variable - self.first_variable]
            if exists and pick >= len(choices):
                raise Refused
            if exists:
                changes[variable] = pick
            elif variable not in changes and current(variable) == pick:
                if choices[0] >= 0:
                    raise Refused
                changes[variable] = 0
        return changes

    def begin(self, copy: CopiedTables, is_seen: Flags) -> Ints:
        relation = self.rows.relation
        twin = copy.twins[self.rows] = f"temp.pdb_all_rows{len(copy.twins)}"
        columns = ", ".join(stored_columns(relation))
        copy.db.execute(f"CREATE TABLE {twin} {table_definition(relation)}")
        copy.db.execute(f"INSERT INTO {twin}({columns}) SELECT {columns} FROM {relation.qualified}")
        self._delete(copy, where(is_seen[self.variable - self.first_variable]))
        return np.full(len(self.choices), -1, np.int32)

    def write(self, copy: CopiedTables, variables: Array, choices: Array, before: Array) -> None:
        first, row = self.choices.start[variables], self.choices.data
        leaving, coming = row[(first + before)[before >= 0]], row[first + choices]
        self._delete(copy, leaving[leaving >= 0])
        rows, columns = self.rows, ", ".join(stored_columns(self.rows.relation))
        select = f"SELECT {columns} FROM {copy.twins[rows]} WHERE {rows.key_condition}"
        copy.db.executemany(
            f"INSERT INTO {rows.relation.qualified}({columns}) {select}", rows.keys(coming[coming >= 0])
        )

    def _delete(self, copy: CopiedTables, positions: Array) -> None:
        rows = self.rows
        copy.db.executemany(f"DELETE FROM {rows.relation.qualified} WHERE {rows.key_condition}", rows.keys(positions))
