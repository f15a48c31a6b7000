"""Everything worked out from one state of a database, kept until that state changes."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import apsw

from pdbsqlite._catalog import store
from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Error
from pdbsqlite._grounding.grounding import Grounding, ground
from pdbsqlite._grounding.related import related_part
from pdbsqlite._grounding.scope import partition_columns
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Reach, Relation, Schema
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.value_tables import expirations
from pdbsqlite._variables.declared import Kinds
from pdbsqlite._variables.numbered import Scope
from pdbsqlite._variables.reader import Reader

T = TypeVar("T")


def _state_of(db: apsw.Connection) -> Hashable | None:
    """None if a change could go unnoticed: a rollback moves no counter, and deserializing restarts them."""
    names = db.db_names()
    if db.txn_state() == apsw.SQLITE_TXN_WRITE or any((db.vfsname(name) or "").startswith("memdb") for name in names):
        return None
    versions = (run(db, f"PRAGMA {quote_name(name)}.schema_version").get for name in names)
    files = [(name, db.db_filename(name), db.data_version(name), next(versions)) for name in names]
    settings = run(db, "SELECT 'a' LIKE 'A', temp_store FROM pragma_temp_store").get
    return db.total_changes(), db.authorizer is None, settings, *files


class Snapshot:
    """Must be made and used while the connection is `reading`."""

    def __init__(self, db: apsw.Connection, kinds: Kinds) -> None:
        self._state = _state_of(db)
        self.schema = Schema(db)
        self.model = Model(self.schema, store.declarations(db), kinds)
        self._kept: dict[str, tuple[Hashable, Any]] = {}
        self._functions = self._own_functions()
        # A file that is attached again restarts its counters. DETACH expires statements, as a new authorizer does.
        is_exposed = db.authorizer is not None or any(name not in ("main", "temp") for name in db.db_names())
        self._expirations = expirations(db) if is_exposed else None
        self._has_fault = False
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

    def sparing(self, asked: Sequence[str] | None, work: Callable[[Model], T]) -> T:
        """Works on the model or, if that has a fault, on the part that is tied to the tables which `asked` reads."""
        if asked is None:
            return work(self.model)
        if self._has_fault:
            return work(related_part(self.model, asked))
        try:
            return work(self.model)
        except (Error, apsw.SQLError, apsw.TooBigError):
            part = related_part(self.model, asked)
            if part is self.model:
                raise
        found = work(part)
        self._has_fault = True
        return found

    def grounding(self, reader: Reader, model: Model, scope: Scope) -> Grounding:
        options = reader.options
        key = (
            tuple(model.tables),
            options.max_domain,
            options.max_table,
            options.max_matches,
            *((r, ids.tobytes()) for r, ids in scope.items()),
        )
        found = self.keep("part" if scope else "whole", key, lambda: ground(reader, model, scope))
        reader.rows = sum(map(len, found.variables.rows.values()))
        return found
