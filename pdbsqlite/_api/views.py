"""Maintained views."""

from typing import Any, Unpack

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._options import Keywords


def materialize(db: apsw.Connection, name: str, query: str, **options: Unpack[Keywords]) -> dict[str, Any]:
    raise Error("maintained views are not built yet")


def refresh(db: apsw.Connection, name: str, **options: Unpack[Keywords]) -> dict[str, Any]:
    raise Error("maintained views are not built yet")


def drop_view(db: apsw.Connection, name: str) -> str | None:
    """Returns the view's name, or None if there is no such view."""
    return None
