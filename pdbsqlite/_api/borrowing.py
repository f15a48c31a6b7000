"""Finds the APSW connection behind another client's."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import apsw

from pdbsqlite._errors import Error


@contextmanager
def borrowed(db: Any) -> Iterator[apsw.Connection]:
    """Of PEP 249, or SQLAlchemy's engine, connection or session. Anything else is left as it is."""
    if isinstance(db, apsw.Connection):
        yield db
        return
    with ExitStack() as stack:
        if _is_a(db, "sqlalchemy", "Engine"):
            db = stack.enter_context(db.begin())
        if _is_a(db, "sqlalchemy.orm", "Session"):
            if db.autoflush:
                db.flush()
            db = db.connection()
        if _is_a(db, "sqlalchemy", "Connection"):
            if db.dialect.driver != "pdbsqlite":
                raise Error(f"the engine's driver is {db.dialect.driver}; its URL must start with sqlite+pdbsqlite://")
            db = db.connection.driver_connection
        if _is_a(db, "pdbsqlite.dbapi", "Connection"):
            stack.enter_context(db._checked())
            db = db._apsw
        yield db


def _is_a(db: object, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(db, getattr(sys.modules[module], name))
