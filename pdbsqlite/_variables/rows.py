"""The rows of an uncertain table that are grounded, numbered from 0 in the order of their keys."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdbsqlite._graph.ragged import Array, Ints, indices, ints
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Relation
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.values import Coded, Row
from pdbsqlite._variables.reader import NULL_ID, Reader, bind_array


@dataclass(eq=False)
class Rows:
    """A row's id is its rowid or, WITHOUT ROWID, its place in the order of the primary key."""

    relation: Relation
    count: int
    first_id: int = 1
    ids: Array | None = None  # None if they run on from `first_id`
    is_partial: bool = False
    _columns: dict[str, Coded] = field(default_factory=dict)

    @staticmethod
    def load(reader: Reader, relation: Relation, ids: Array | None = None) -> "Rows":
        """All the rows, or those with these sorted ids."""
        if ids is not None:
            rows = Rows(relation, len(ids), ids=ids, is_partial=True)
        else:
            rows = Rows(relation, run(reader.db, f"SELECT count(*) FROM {relation.qualified}").get)
        if not relation.has_rowid:
            rows.columns(reader, relation.row_key)
        elif ids is None and rows.count:
            rows.first_id, last = (
                run(reader.db, f"SELECT {end}({rows.id_of('t')}) FROM {relation.qualified} t").get
                for end in ("min", "max")
            )
            if last - rows.first_id + 1 != rows.count:
                (rows.ids,) = rows.read(reader, [rows.id_of(quote_name(relation.name))], "i")
        return rows

    def __len__(self) -> int:
        return self.count

    @property
    def key_condition(self) -> str:
        """SQL that picks one row by the values that `keys` gives."""
        return " AND ".join(f"{quote_name(name)} = ?" for name in self.relation.row_key)

    def id_of(self, alias: str | None) -> str:
        return f"{alias}.{quote_name(self.relation.rowid or 'pdb_row')}"

    def table(self, bindings: dict[str, Any], positions: Ints | None = None) -> str:
        """SQL for these rows, or some of them, with their ids."""
        relation = self.relation
        names = [quote_name(column.name) for column in relation.columns]
        if not relation.has_rowid:
            key = ", ".join(map(quote_name, relation.row_key))
            return (
                f"(SELECT row_number() OVER (ORDER BY {key}) AS pdb_row, {', '.join(names)} FROM {relation.qualified})"
            )
        if positions is None and not self.is_partial:
            return relation.qualified
        ids = bind_array(bindings, self.ids_at(indices(self.count) if positions is None else positions))
        names += [] if relation.rowid_alias else [quote_name(str(relation.rowid))]
        join = f"{ids} AS c CROSS JOIN {relation.qualified} AS t ON {self.id_of('t')} = c.value"
        chosen = f"SELECT {', '.join(f't.{name} AS {name}' for name in names)} FROM {join}"
        return f"(WITH pdb_chosen AS MATERIALIZED ({chosen}) SELECT {', '.join(names)} FROM pdb_chosen)"

    def ids_at(self, positions: Array) -> Array:
        return positions.astype(np.int64) + self.first_id if self.ids is None else self.ids[positions]

    def positions(self, ids: Array) -> Ints:
        """-1 for NULL, and for an id that is not here."""
        if self.ids is None:
            return ints(
                np.where((ids >= self.first_id) & (ids <= self.first_id + self.count - 1), ids - self.first_id, -1)
            )
        at = np.searchsorted(self.ids, ids)
        return ints(np.where((at < self.count) & (np.append(self.ids, NULL_ID)[at] == ids), at, -1))

    def keys(self, positions: Array) -> list[Row]:
        """The values of `relation.row_key`."""
        if self.relation.has_rowid:
            return list(zip(self.ids_at(positions).tolist()))
        return list(zip(*(self._columns[name].take(positions).tolist() for name in self.relation.row_key)))

    def read(self, reader: Reader, expressions: Sequence[str], kinds: str) -> list[Any]:
        """Expressions over each row. They may qualify a column with the table's own name."""
        bindings: dict[str, Any] = {}
        name, table = quote_name(self.relation.name), self.relation.qualified
        rest = ""
        if self.is_partial:
            ids = bind_array(bindings, self.ids_at(indices(self.count)))
            rest = f"WHERE {self.id_of(name)} IN (SELECT value FROM {ids})"
        order = ", ".join(f"{name}.{quote_name(column)}" for column in self.relation.row_key)
        return reader.read(f"SELECT {', '.join(expressions)} FROM {table} {rest} ORDER BY {order}", bindings, kinds)

    def columns(self, reader: Reader, names: Sequence[str]) -> list[Coded]:
        """Stored columns, each read once."""
        missing = [name for name in dict.fromkeys(names) if name not in self._columns]
        if missing:
            self._columns.update(zip(missing, self.read(reader, list(map(quote_name, missing)), "v" * len(missing))))
        return [self._columns[name] for name in names]

    def __getstate__(self) -> dict[str, Any]:
        keys = () if self.relation.has_rowid else self.relation.row_key
        return {**vars(self), "_columns": {name: self._columns[name] for name in keys}}
