"""A private copy of what some SQL reads: rows, types, indexes and views, but no constraints and no triggers.

Rows are copied by SELECT, the one way that works while a statement of the caller's is running.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from threading import Lock
from typing import Any

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._sql import full_text, proxies
from pdbsqlite._sql.private import private_connection
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Column, Reach, Relation, Schema
from pdbsqlite._sql.statement import describe, run
from pdbsqlite._sql.tokens import tokenize
from pdbsqlite._sql.watching import Stopwatch, fair_steps, watch


def table_definition(relation: Relation, keyed: bool = True) -> str:
    """What follows the name in CREATE TABLE. Unless `keyed`, the primary key and generated columns are ordinary."""
    columns = []
    for column in relation.columns:
        role = (
            " PRIMARY KEY"
            if column.name == relation.rowid_alias
            else f" AS {column.generated}" * bool(column.generated)
        )
        columns.append(f"{quote_name(column.name)} {column.type.declaration}{role * keyed}")
    if relation.has_rowid or not keyed:
        return f"({', '.join(columns)})"
    key = ", ".join(quote_name(column.name) for column in relation.primary_key)
    return f"({', '.join(columns)}, PRIMARY KEY ({key})) WITHOUT ROWID"


def stored_columns(relation: Relation, wanted: Callable[[Column], bool] = lambda _: True) -> list[str]:
    """The quoted names by which rows are copied, with the rowid if it has no column."""
    names = [c.name for c in relation.columns if not c.generated and not c.hidden and (c.key_place or wanted(c))]
    if relation.kind == "table" and relation.rowid and not relation.rowid_alias:
        names.append(relation.rowid)
    return [quote_name(name) for name in names or [relation.columns[0].name]]


class Mirror:
    """Each `open` gives a connection with a copy of its own."""

    def __init__(self, schema: Schema, reach: Reach, check: Callable[[], None]) -> None:
        self.reach = reach
        self.fair_steps = fair_steps(schema, reach)
        self._encoding = schema.encoding
        self._images = dict.fromkeys((relation.schema for relation in reach.relations), b"")
        self._proxied: list[Relation] = []
        self._tokenizers = full_text.own_tokenizers(schema.db, reach)
        self._caller: apsw.Connection | None = schema.db
        with closing(self._connect(check)) as private:
            private.execute("BEGIN")
            for relation in reach.relations:
                self._copy(schema, private, relation)
            private.execute("COMMIT")
            self._images = {name: private.serialize(name) or b"" for name in self._images}
        self.indexes = [
            found
            for relation in reach.relations
            if (found := full_text.ExternalContent.of(schema, relation, relation not in self._proxied))
        ]
        self.on_caller = bool(reach.own_functions or reach.own_collations or self._proxied or self._tokenizers)
        if not self.on_caller:
            self._caller = None

    def __getstate__(self) -> dict[str, Any]:
        if self.on_caller:
            raise Error("an executor cannot use functions, collations or modules that exist only on this connection")
        return vars(self)

    def open(self, check: Callable[[], None]) -> apsw.Connection:
        private = self._connect(check)
        for name, image in self._images.items():
            if image:
                # A deserialized database cannot be temp, nor grow past 1 GiB.
                with closing(private_connection()) as source:
                    source.deserialize("main", image)
                    with private.backup(name, source, "main") as backup:
                        backup.step()
        if self._caller is not None:
            for relation in self._proxied:
                proxies.proxy_table(self._caller, private, relation)
        return private

    def _connect(self, check: Callable[[], None]) -> apsw.Connection:
        private = private_connection()
        watch(private, check)
        private.execute(f"PRAGMA encoding = '{self._encoding}'; PRAGMA temp_store = MEMORY; PRAGMA page_size = 4096")
        for name in self._images:
            if name not in ("main", "temp"):
                private.execute("ATTACH ':memory:' AS ?", (name,))
        if self._caller is not None:
            for function in self.reach.own_functions:
                proxies.proxy_function(self._caller, private, function)
            for name in self.reach.own_collations:
                proxies.proxy_collation(self._caller, private, name)
            for name in self._tokenizers:
                full_text.proxy_tokenizer(self._caller, private, name)
        return private

    def _copy(self, schema: Schema, private: apsw.Connection, relation: Relation) -> None:
        if _has(private, relation):
            return
        if relation.kind == "function" or full_text.has_own_auxiliary(relation, self.reach):
            self._proxied.append(relation)
        elif relation.kind == "view":
            private.execute(f"CREATE VIEW {relation.qualified} {_after_name(relation.sql)}")
        elif relation.kind == "virtual" and _copy_virtual(schema, private, relation):
            return
        elif relation.kind == "virtual" and _is_searched(relation, self.reach):
            self._proxied.append(relation)
        else:
            private.execute("PRAGMA writable_schema = ON")  # lets sqlite_sequence and its like be created
            private.execute(f"CREATE TABLE {relation.qualified} {table_definition(relation)}")
            columns = stored_columns(relation, self.reach.reads)
            _copy_rows(schema.db, private, relation, columns)
            if relation.kind == "table":
                _copy_indexes(schema.db, private, relation, self.reach)


def _is_searched(relation: Relation, reach: Reach) -> bool:
    """Whether a virtual table may be asked for more than a copy of its rows could give."""
    return "match" in reach.names or any(column.hidden for column in relation.columns)


def _has(db: apsw.Connection, relation: Relation) -> bool:
    try:
        describe(db, f"SELECT 1 FROM {relation.qualified}")
    except apsw.SQLError as error:
        return "no such table" not in str(error)
    return True


def _after_name(sql: str) -> str:
    """SQLite stores CREATE statements without TEMP, IF NOT EXISTS or a schema."""
    tokens = tokenize(sql)
    kind = next(k for k, token in enumerate(tokens) if token.key in ("VIEW", "TABLE", "INDEX"))
    return sql[tokens[kind + 1].end :]


def _copy_rows(caller: apsw.Connection, private: apsw.Connection, relation: Relation, columns: list[str]) -> None:
    names = ", ".join(columns)
    with closing(run(caller, f"SELECT {names} FROM {relation.qualified}")) as rows:
        private.executemany(f"INSERT INTO {relation.qualified}({names}) VALUES ({', '.join('?' * len(columns))})", rows)


def _copy_virtual(schema: Schema, private: apsw.Connection, relation: Relation) -> bool:
    """Copies a table of one of SQLite's own modules through its shadow tables, so that MATCH still works."""
    try:
        private.execute(f"CREATE VIRTUAL TABLE {relation.qualified} {_after_name(relation.sql)}")
    except apsw.SQLError:
        return False
    shadows = "SELECT name FROM pragma_table_list WHERE schema = ? AND type = 'shadow'"
    for (name,) in list(private.execute(shadows, (relation.schema,))):
        shadow = schema.find(name, relation.schema)
        if shadow is not None and name.rpartition("_")[0] == relation.name:
            private.execute(f"DELETE FROM {shadow.qualified}")
            _copy_rows(schema.db, private, shadow, stored_columns(shadow))
    return True


def _copy_indexes(caller: apsw.Connection, private: apsw.Connection, relation: Relation, reach: Reach) -> None:
    schema = quote_name(relation.schema)
    listing = f"SELECT name, sql FROM {schema}.sqlite_schema WHERE type = 'index' AND tbl_name = ? COLLATE NOCASE"
    for name, sql in list(run(caller, listing, (relation.name,))):
        keys = [key for key in run(caller, f"PRAGMA {schema}.index_xinfo({quote_name(name)})") if key[5]]
        if sql is None:
            parts = ", ".join(f"{quote_name(key[2])} COLLATE {quote_name(key[4])}{' DESC' * key[3]}" for key in keys)
            name, sql = f"pdb_{name}", f"CREATE INDEX x ON {quote_name(relation.name)}({parts})"
        if reach.all_columns or any(key[2] is None or fold(key[2]) in reach.names for key in keys):
            with suppress(apsw.SQLError):  # it uses a function that the SQL does not, so cannot serve it
                private.execute(f"CREATE INDEX {schema}.{quote_name(name)} {_after_name(sql)}")


class SharedConnection:
    """One copy of a mirror, opened when first needed, for any thread in turn."""

    def __init__(self, mirror: Mirror, what: str, setup: str = "") -> None:
        """`what` names the work that is done on it, should that take too long."""
        self._mirror, self._what, self._setup = mirror, what, setup
        self._stopwatch = Stopwatch(what, mirror.fair_steps)
        self._db: apsw.Connection | None = None
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedConnection, (self._mirror, self._what, self._setup)

    @contextmanager
    def held(self) -> Iterator[apsw.Connection]:
        with self._lock:
            if self._db is None:
                db = self._mirror.open(self._stopwatch.check)
                db.execute(f"{self._setup}; BEGIN")  # an interrupt may roll the transaction back
                self._db = db
            with self._stopwatch:
                yield self._db
