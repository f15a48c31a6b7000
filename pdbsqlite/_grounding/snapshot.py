"""Everything worked out from one state of a database, kept until that state changes."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import apsw

from pdbsqlite._catalog import store
from pdbsqlite._catalog.model import Model
from pdbsqlite._grounding.grounding import Grounding, ground
from pdbsqlite._grounding.reader import Reader
from pdbsqlite._grounding.scope import partition_columns
from pdbsqlite._grounding.variables import Scope
from pdbsqlite._sql.lent import expirations
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Reach, Relation, Schema
from pdbsqlite._sql.statement import run

T = TypeVar("T")


def _state_of(db: apsw.Connection) -> Hashable | None:
    """None if a change could go unnoticed: a rollback moves no counter, and deserializing restarts them."""
    names = db.db_names()
    if db.txn_state() == apsw.SQLITE_TXN_WRITE or any((db.vfsname(name) or "").startswith("memdb") for name in names):
        return None
    versions = (run(db, f"PRAGMA {quote_name(name)}.schema_version").get for name in names)
    return db.total_changes(), *((name, db.db_filename(name), db.data_version(name), next(versions)) for name in names)


class Snapshot:
    """Must be made and used while the connection is `reading`."""

    def __init__(self, db: apsw.Connection) -> None:
        self._state = _state_of(db)
        self.schema = Schema(db)
        self.model = Model(self.schema, store.declarations(db))
        self._kept: dict[str, tuple[Hashable, Any]] = {}
        self._functions = self._own_functions()
        self._expirations: int | None = None
        if not self.repeats(self.schema.reach(*self.model.texts)):
            self._state = None

    def _own_functions(self) -> list[Any]:
        return run(self.schema.db, "SELECT * FROM pragma_function_list WHERE NOT builtin").fetchall()

    def repeats(self, reach: Reach) -> bool:
        """Whether SQL with this reach gives the same rows for as long as the snapshot is current."""
        if reach.own_functions or reach.own_collations:
            self._expirations = expirations(self.schema.db)
        return (
            not (reach.volatile or reach.reads_clock)
            and all(function.flags & apsw.SQLITE_DETERMINISTIC for function in reach.own_functions)
            and all(r.kind in ("table", "view") or r.name.startswith("json") for r in reach.relations)
        )

    def is_current(self) -> bool:
        db = self.schema.db
        if self._state is None or self._state != _state_of(db) or self._functions != self._own_functions():
            return False
        return self._expirations is None or self._expirations == expirations(db)

    def keep(self, slot: str, key: Hashable, make: Callable[[], T]) -> T:
        """Each slot holds the latest thing made for it."""
        if slot not in self._kept or self._kept[slot][0] != key:
            self._kept.pop(slot, None)
            self._kept[slot] = (key, make())
        return self._kept[slot][1]  # type: ignore[no-any-return]

    @cached_property
    def partitions(self) -> dict[Relation, tuple[str, ...]]:
        return partition_columns(self.model)

    def grounding(self, reader: Reader, scope: Scope) -> Grounding:
        options = reader.options
        key = (
            options.max_domain,
            options.max_table,
            options.max_matches,
            *((r, ids.tobytes()) for r, ids in scope.items()),
        )
        found = self.keep("part" if scope else "whole", key, lambda: ground(reader, self.model, scope))
        reader.rows = sum(map(len, found.variables.rows.values()))
        return found
