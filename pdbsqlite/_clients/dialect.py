"""SQLAlchemy's SQLite dialect on our connections, as sqlite+pdbsqlite://."""

import re
from collections.abc import Callable
from typing import Any

from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

from pdbsqlite import dbapi


class Dialect(SQLiteDialect_pysqlite):  # type: ignore[misc]
    driver = "pdbsqlite"
    supports_statement_cache = True

    @classmethod
    def import_dbapi(cls) -> Any:
        return dbapi

    def on_connect(self) -> Callable[[dbapi.Connection], None]:
        """The stock dialect also replaces floor, which would then no longer be native in factors and queries."""
        return lambda connection: connection.create_function("regexp", 2, _matches, deterministic=True)

    def get_table_names(self, connection: Any, schema: str | None = None, **keywords: Any) -> list[str]:
        return _shown(super().get_table_names(connection, schema, **keywords), keywords)

    def get_view_names(self, connection: Any, schema: str | None = None, **keywords: Any) -> list[str]:
        return _shown(super().get_view_names(connection, schema, **keywords), keywords)


def _matches(pattern: str, text: str | None) -> bool | None:
    return None if text is None else re.search(pattern, text) is not None


def _shown(names: list[str], keywords: dict[str, Any]) -> list[str]:
    """Tools that compare a database with its models would drop the catalog."""
    return names if keywords.get("sqlite_include_internal") else [own for own in names if not own.startswith("pdb_")]
