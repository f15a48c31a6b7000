"""Keeps a matrix of probabilities in the catalog, where an ordinary domain with weights reads it."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import apsw
import numpy as np

from pdbsqlite._catalog.store import Declaration
from pdbsqlite._errors import Error
from pdbsqlite._sql.quoting import quote_name, quote_text
from pdbsqlite._sql.schema import Relation
from pdbsqlite._sql.statement import plain_cursor, run

_TABLE = """CREATE TABLE IF NOT EXISTS main.pdb_priors(
    name TEXT NOT NULL, key NOT NULL, place INTEGER NOT NULL, candidate, weight REAL, PRIMARY KEY (name, key, place)
) WITHOUT ROWID"""


def domain_of(name: str, relation: Relation) -> str:
    """The SELECT that reads what `put` has written."""
    key = "key" if len(relation.primary_key) == 1 else "key AS rowid"
    return f"SELECT {key}, candidate, weight FROM main.pdb_priors WHERE name = {quote_text(name)}"


def are_read_by(declaration: Declaration) -> bool:
    return "pdb_priors" in str(declaration.definition.get("domain"))


def has_text_keys(db: apsw.Connection, name: str) -> bool:
    return bool(run(db, "SELECT 1 FROM main.pdb_priors WHERE name = ? AND key >= '' LIMIT 1", (name,)).get)


def put(db: apsw.Connection, name: str, relation: Relation, classes: Sequence[Any], probabilities: object) -> None:
    """Ties each row of the matrix to its row's key. Grounding checks the numbers, and the caller makes it atomic."""
    keys = _keys(db, name, relation)
    matrix = _matrix(name, probabilities)
    if matrix.shape != (len(keys), len(classes)):
        raise Error(
            f"the probabilities of {name} have the shape {matrix.shape}, not {len(keys), len(classes)}: "
            f"a row for each row of {relation.name}, and a column for each class"
        )
    run(db, _TABLE)
    run(db, "DELETE FROM main.pdb_priors WHERE name = ?", (name,))
    # A row of zeros is kept, since a row with no candidates would pass for an observed one.
    rows, places = np.nonzero((matrix != 0) | ~matrix.any(1, keepdims=True))
    entries = zip(rows.tolist(), places.tolist(), matrix[rows, places].tolist())
    plain_cursor(db).executemany(
        "INSERT INTO main.pdb_priors VALUES (?, ?, ?, ?, ?)",
        ((name, keys[row], place, classes[place], weight) for row, place, weight in entries),
        can_cache=False,
    )
    keep_rowids(db, name, relation)


def keep_rowids(db: apsw.Connection, name: str, relation: Relation) -> None:
    if not relation.primary_key:
        # VACUUM renumbers the rows of a table that has no index. This one stays empty.
        run(db, f"CREATE INDEX IF NOT EXISTS {_index(name)} ON {quote_name(relation.name)}(0 + 0) WHERE 0")


def remove(db: apsw.Connection, name: str) -> None:
    if run(db, "SELECT 1 FROM main.sqlite_schema WHERE name = 'pdb_priors'").get:
        run(db, "DELETE FROM main.pdb_priors WHERE name = ?", (name,))
        release_rowids(db, name)


def release_rowids(db: apsw.Connection, name: str) -> None:
    with suppress(apsw.LockedError):  # nothing can be dropped under a statement that reads; it does no harm
        run(db, f"DROP INDEX IF EXISTS {_index(name)}")


def _index(name: str) -> str:
    return f"main.{quote_name(f'pdb_rowids_{name}')}"


def _keys(db: apsw.Connection, name: str, relation: Relation) -> list[Any]:
    """In the order of the primary key, or of the rowid if there is none."""
    order = [quote_name(column.name) for column in relation.primary_key] or [quote_name(relation.row_key[0])]
    if len(order) > 1 and not relation.has_rowid:
        raise Error(f"the probabilities of {name} need a rowid or a one-column primary key")
    key = order[0] if len(order) == 1 else quote_name(relation.row_key[0])
    keys = [own for (own,) in run(db, f"SELECT {key} FROM {relation.qualified} ORDER BY {', '.join(order)}")]
    if None in keys:
        raise Error(f"the probabilities of {name} cannot be tied to a row whose primary key is NULL")
    return keys


def _matrix(name: str, probabilities: object) -> np.ndarray[Any, np.dtype[np.float64]]:
    with suppress(TypeError, ValueError, OverflowError):
        matrix = np.asarray(probabilities)
        if matrix.dtype.kind in "biufO":
            return matrix.astype(np.float64)
    raise Error(f"the probabilities of {name} must be a dense matrix of numbers, such as predict_proba returns")
