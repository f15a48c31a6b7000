"""Everything worked out from one state of a database, kept until that state changes."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import apsw

from pdbsqlite._catalog import store
from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Error
from pdbsqlite._grounding.grounding import Grounding, ground
from pdbsqlite._grounding.related import related_part
from pdbsqlite._grounding.scope import partition_columns
from pdbsqlite._recent import Recent
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Reach, Relation, Schema
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.value_tables import expirations
from pdbsqlite._variables.declared import Kinds
from pdbsqlite._variables.numbered import Scope
from pdbsqlite._variables.reader import Reader

T = TypeVar("T")
# In variables and table entries, both chosen: what is kept besides the latest question, and the least for one.
_SPARE, _OVERHEAD = 200_000, 5000


def _state_of(db: apsw.Connection) -> Hashable | None:
    """None if a change could go unnoticed: a rollback moves no counter, and deserializing restarts them."""
    names = db.db_names()
    if db.txn_state() == apsw.SQLITE_TXN_WRITE or any((db.vfsname(name) or "").startswith("memdb") for name in names):
        return None
    versions = (run(db, f"PRAGMA {quote_name(name)}.schema_version").get for name in names)
    files = [(name, db.db_filename(name), db.data_version(name), next(versions)) for name in names]
    settings = run(db, "SELECT 'a' LIKE 'A', temp_store FROM pragma_temp_store").get
    return db.total_changes(), db.authorizer is None, settings, *files


def _definitions_of(db: apsw.Connection) -> list[Any] | None:
    """All that a model's plans depend on, by content. None if an authorizer has a say."""
    if db.authorizer is not None:
        return None
    listings = [f"SELECT type, name, sql FROM {quote_name(name)}.sqlite_schema" for name in db.db_names()]
    listings += ["SELECT * FROM pragma_module_list WHERE name NOT GLOB 'pdb_*'", "PRAGMA collation_list"]
    return [db.db_names(), store.declarations(db), *(run(db, listing).fetchall() for listing in listings)]


def _weight(made: Grounding) -> float:
    return len(made.graph) + len(made.graph.tables.data) + _OVERHEAD


def _own_functions(db: apsw.Connection) -> list[Any]:
    return run(db, "SELECT * FROM pragma_function_list WHERE NOT builtin").fetchall()


class Plans(NamedTuple):
    """A model outlives the data, for as long as what it was worked out from is the same."""

    model: Model
    basis: list[Any] | None


class Snapshot:
    """Must be made and used while the connection is `reading`."""

    def __init__(self, db: apsw.Connection, kinds: Kinds, earlier: Plans | None = None) -> None:
        """`earlier` is the last snapshot's `plans`."""
        self._state, self._functions = _state_of(db), _own_functions(db)
        definitions = _definitions_of(db)
        basis = None if definitions is None else [definitions, self._functions]
        if earlier is None or basis is None or earlier.basis != basis:
            earlier = Plans(Model(Schema(db), store.declarations(db), kinds), basis)
        self.plans, self.model = earlier, earlier.model
        self.schema = self.model.schema
        self.schema.forget_data()
        self._groundings = {kind: Recent[Hashable, Grounding](_SPARE, _weight) for kind in ("whole", "part")}
        self.prepared = Recent[Hashable, Any](_SPARE, lambda kept: _weight(kept.grounding) + kept.own_size)
        # A file that is attached again restarts its counters. DETACH expires statements, as a new authorizer does.
        is_exposed = db.authorizer is not None or any(name not in ("main", "temp") for name in db.db_names())
        self._expirations = expirations(db) if is_exposed else None
        self._has_fault = False
        if not self.repeats(self.schema.reach(*self.model.texts)):
            self._state = None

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
        if self._state is None or self._state != _state_of(db) or self._functions != _own_functions(db):
            return False
        return self._expirations is None or self._expirations == expirations(db)

    @property
    def partitions(self) -> dict[Relation, tuple[str, ...]]:
        return self.model.plans.get("partitions", lambda: partition_columns(self.model))  # type: ignore[no-any-return]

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
        found = self._groundings["part" if scope else "whole"].get(key, lambda: ground(reader, model, scope))
        reader.rows = sum(map(len, found.variables.rows.values()))
        return found
