"""One world, kept in a private copy of the tables, for SQLite to run queries in."""

from collections.abc import Callable

import apsw
import numpy as np

from pdbsqlite._graph.ragged import Array, Ints, flags_of, where
from pdbsqlite._grounding.fields import Field
from pdbsqlite._grounding.presence import Presence
from pdbsqlite._grounding.rows import Rows
from pdbsqlite._grounding.variables import Variables
from pdbsqlite._sql.mirror import Mirror, stored_columns, table_definition
from pdbsqlite._sql.quoting import quote_name


def key_condition(rows: Rows) -> str:
    return " AND ".join(f"{quote_name(name)} = ?" for name in rows.relation.row_key)


class World:
    """Only the variables in `seen` are kept right; the mirror's SQL cannot tell about the others."""

    def __init__(
        self, mirror: Mirror, variables: Variables, seen: Ints, values: Ints, check: Callable[[], None]
    ) -> None:
        self.db: apsw.Connection = mirror.open(check)
        self.db.execute("PRAGMA journal_mode = OFF").fetchall()
        self.db.execute("BEGIN")
        reached = mirror.reach.relations
        self._is_seen = flags_of(seen, len(variables.size))
        self._fields = [found for found in variables.fields.values() if found.rows.relation in reached]
        self._presence = [found for found in variables.presence.values() if found.rows.relation in reached]
        self._current = np.full(len(variables.size), -1, np.int32)
        for found in self._fields:
            self._current[found.first_variable : found.first_variable + len(found.rows)] = found.stored
        changing = {found.rows.relation for found in self._presence}
        changing.update(found.rows.relation for found in self._fields if mirror.reach.reads(found.column))
        for index in mirror.indexes:
            if not changing.isdisjoint(index.tables):
                index.follow(self.db)
        # A table with uncertain rows has a twin that keeps them all.
        self._twins: dict[Rows, str] = {}
        for number, presence in enumerate(self._presence):
            relation = presence.rows.relation
            twin = self._twins[presence.rows] = f"temp.pdb_all_rows{number}"
            columns = ", ".join(stored_columns(relation))
            self.db.execute(f"CREATE TABLE {twin} {table_definition(relation)}")
            self.db.execute(f"INSERT INTO {twin}({columns}) SELECT {columns} FROM {relation.qualified}")
            self._delete(presence, where(self._is_seen[presence.variable]))
        self.write(seen, values)

    def write(self, variables: Ints, values: Ints) -> bool:
        """Returns whether anything changed."""
        differs = (self._current[variables] != values) & self._is_seen[variables]
        if not differs.any():
            return False
        variables, values = variables[differs], values[differs]
        for found in self._fields:
            self._write_field(found, *_within(variables, values, found.first_variable, len(found.rows)))
        for presence in self._presence:
            self._write_presence(presence, *_within(variables, values, presence.first_variable, len(presence.choices)))
        self._current[variables] = values
        return True

    def _write_field(self, field: Field, positions: Array, choices: Array) -> None:
        if not len(positions):
            return
        changes = [(value, *key) for value, key in zip(field.values_at(positions, choices), field.rows.keys(positions))]
        for table in filter(None, (field.rows.relation.qualified, self._twins.get(field.rows))):
            sql = f"UPDATE {table} SET {quote_name(field.column.name)} = ? WHERE {key_condition(field.rows)}"
            self.db.executemany(sql, changes)

    def _write_presence(self, presence: Presence, sets: Array, choices: Array) -> None:
        if not len(sets):
            return
        first, before = presence.choices.start[sets], self._current[sets + presence.first_variable]
        leaving, coming = presence.choices.data[(first + before)[before >= 0]], presence.choices.data[first + choices]
        self._delete(presence, leaving[leaving >= 0])
        rows, columns = presence.rows, ", ".join(stored_columns(presence.rows.relation))
        select = f"SELECT {columns} FROM {self._twins[rows]} WHERE {key_condition(rows)}"
        self.db.executemany(
            f"INSERT INTO {rows.relation.qualified}({columns}) {select}", rows.keys(coming[coming >= 0])
        )

    def _delete(self, presence: Presence, positions: Array) -> None:
        rows = presence.rows
        self.db.executemany(f"DELETE FROM {rows.relation.qualified} WHERE {key_condition(rows)}", rows.keys(positions))


def _within(variables: Ints, values: Ints, first: int, count: int) -> tuple[Array, Array]:
    inside = (variables >= first) & (variables < first + count)
    return variables[inside] - first, values[inside]
