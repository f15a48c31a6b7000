"""Our scalar functions that need no database. Every connection has them, so SQL that calls them can run anywhere."""

import math
import re
from typing import Any

import apsw

# Text that SQLite's mathematical functions take for a number.
_NUMERIC = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)


def _ln(*arguments: Any) -> float | None:
    (value,) = arguments
    if isinstance(value, str) and _NUMERIC.fullmatch(value):
        value = float(value)
    if not isinstance(value, int | float) or value < 0:
        return None
    return math.log(value) if value else -math.inf


def add_functions(db: apsw.Connection) -> None:
    db.create_scalar_function("pdb_ln", _ln, 1, deterministic=True, flags=apsw.SQLITE_INNOCUOUS)
