"""Our scalar functions that need no database. Every connection has them, so SQL that calls them can run anywhere."""

import math
import re
from typing import Any

import apsw
import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.families import family_named

# Text that SQLite's mathematical functions take for a number.
_NUMERIC = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)


def as_number(value: Any) -> float | None:
    if isinstance(value, str) and _NUMERIC.fullmatch(value):
        return float(value)
    return value if isinstance(value, int | float) else None


def _ln(*arguments: Any) -> float | None:
    value = as_number(*arguments)
    if value is None or value < 0:
        return None
    return math.log(value) if value else -math.inf


def _log_density(*arguments: Any) -> float | None:
    if len(arguments) < 3:
        raise Error("pdb_log_density takes a family, a value, and the family's parameters")
    try:
        family = family_named(arguments[0], len(arguments) - 2)
    except ValueError as reason:
        raise Error(f"pdb_log_density: {reason}") from None
    if None in arguments:
        return None
    for value in (own for own in arguments[1:] if as_number(own) is None):
        raise Error(f"pdb_log_density needs numbers, not {value!r:.40}")
    return float(family.log_density(*np.array(list(map(as_number, arguments[1:])), float)))


def add_functions(db: apsw.Connection) -> None:
    db.create_scalar_function("pdb_ln", _ln, 1, deterministic=True, flags=apsw.SQLITE_INNOCUOUS)
    db.create_scalar_function("pdb_log_density", _log_density, deterministic=True, flags=apsw.SQLITE_INNOCUOUS)
