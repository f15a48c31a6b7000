"""Recording a checked fact."""

from typing import Any

import apsw
import numpy as np

from pdbsqlite._api.session import session_of
from pdbsqlite._catalog import observations
from pdbsqlite._catalog.model import Model
from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._grounding.scope import whole_partitions
from pdbsqlite._options import Options, sql_value
from pdbsqlite._questions.question import prepare_query
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Relation
from pdbsqlite._sql.statement import checked_text, run
from pdbsqlite._sql.transactions import parse_json
from pdbsqlite._variables.declared import Declared, DeclaredColumn
from pdbsqlite._views import sources


def observe(db: apsw.Connection, name: str, key: Any, value: Any) -> str:
    """Records that a variable has this value. `name` is a declaration's, and `key` a row's or a pair's."""
    session, options, value = session_of(db), Options(), sql_value(value, "the value")
    with session.writing(db):
        with session.reading(db, options, Control(db)) as (snapshot, _):
            relation, declared = _declared(snapshot.model, checked_text(name, "the name"))
            key, ids = _stored_key(db, relation, declared, key)
        if not observations.exists(db):
            observations.create(db)
            sources.follow_observations(db)
        observations.put(db, declared.name, relation, key, value)
        with session.reading(db, options, Control(db)) as (snapshot, reader):
            relation, declared = _declared(snapshot.model, name)
            scope = {}
            if relation in snapshot.partitions:
                scope = dict.fromkeys(snapshot.partitions, np.empty(0, np.int64))
                scope[relation] = whole_partitions(reader, relation, snapshot.partitions[relation], np.array(ids))
            column = quote_name(declared.column.name) if isinstance(declared, DeclaredColumn) else 1
            # Preparing a question proves that a world is possible.
            prepare_query(snapshot, reader, f"SELECT {column} FROM {relation.qualified} WHERE 0", options, scope, 0)
    return declared.name


def _declared(model: Model, name: str) -> tuple[Relation, Declared]:
    named = {own.name: (relation, own) for relation, table in model.tables.items() for own in table.declared}
    for own in (own for own in named if fold(own) == fold(name)):
        return named[own]
    raise Error(f"nothing uncertain is named {name!r}; the names are {', '.join(named) or 'none'}")


def _stored_key(db: apsw.Connection, relation: Relation, declared: Declared, key: Any) -> tuple[Any, list[int]]:
    """In its one spelling. Also the rowids."""
    width = 2 if declared.is_about_pairs else len(observations.key_columns(relation))
    parts = [key] if width == 1 else parse_json(db, key, "the key") if isinstance(key, str) else key
    if not isinstance(parts, list | tuple | np.ndarray) or len(parts) != width:
        what = "two rows' keys" if declared.is_about_pairs else f"its {width} key columns"
        raise Error(f"a key of {declared.name} is an array of {what}, not {key!r:.60}")
    parts = [sql_value(part, "the key") for part in parts]
    keys = parts if declared.is_about_pairs or width == 1 else [observations.as_array(parts)]
    found = sorted(_row_with(db, relation, own) for own in keys)
    if declared.is_about_pairs and found[0] == found[1]:
        raise Error(f"a key of {declared.name} must name two different rows")
    stored = [part for _, *own in found for part in own]
    return stored[0] if width == 1 else observations.as_array(stored), [row[0] for row in found]


def _row_with(db: apsw.Connection, relation: Relation, key: Any) -> tuple[Any, ...]:
    """Its rowid, and its key's columns. The rowid serves as a key too, where no primary key has that value."""
    rowid = f"t.{quote_name(relation.row_key[0])}" if relation.has_rowid else None
    names = ", ".join(f"t.{quote_name(name)}" for name in observations.key_columns(relation))
    for condition in filter(None, (observations.has_key(relation, "t", "?1"), rowid and f"{rowid} = ?1")):
        for row in run(
            db, f"SELECT {rowid or 0}, {names} FROM {relation.qualified} t WHERE {condition}", (key,)
        ).fetchall():
            if None in row:
                raise Error(f"the row {key!r} of {relation.name} cannot be observed: its primary key is NULL")
            return tuple(row)
    raise Error(f"{relation.name} has no row with the key {key!r:.60}")
