"""PEP 249: `import pdbsqlite.dbapi as sqlite3`. Exceptions, `Row`, adapters and converters are sqlite3's."""

import sqlite3 as _standard
from sqlite3.dbapi2 import (
    PARSE_COLNAMES,
    PARSE_DECLTYPES,
    Binary,
    DatabaseError,
    DataError,
    Date,
    DateFromTicks,
    Error,
    IntegrityError,
    InterfaceError,
    InternalError,
    NotSupportedError,
    OperationalError,
    PrepareProtocol,
    ProgrammingError,
    Row,
    Time,
    TimeFromTicks,
    Timestamp,
    TimestampFromTicks,
    Warning,
    complete_statement,
    register_adapter,
    register_converter,
)
from typing import Any as _Any

import apsw as _apsw

from pdbsqlite._clients.dbapi.connection import LEGACY_TRANSACTION_CONTROL, Connection, connect
from pdbsqlite._clients.dbapi.cursor import Cursor

apilevel, paramstyle, threadsafety = "2.0", "qmark", 3
sqlite_version = _apsw.sqlite_lib_version()
sqlite_version_info = tuple(map(int, sqlite_version.split(".")))

__all__ = [
    "LEGACY_TRANSACTION_CONTROL",
    "PARSE_COLNAMES",
    "PARSE_DECLTYPES",
    "Binary",
    "Connection",
    "Cursor",
    "DataError",
    "DatabaseError",
    "Date",
    "DateFromTicks",
    "Error",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "NotSupportedError",
    "OperationalError",
    "PrepareProtocol",
    "ProgrammingError",
    "Row",
    "Time",
    "TimeFromTicks",
    "Timestamp",
    "TimestampFromTicks",
    "Warning",
    "apilevel",
    "complete_statement",
    "connect",
    "paramstyle",
    "register_adapter",
    "register_converter",
    "sqlite_version",
    "sqlite_version_info",
    "threadsafety",
]


def __getattr__(name: str) -> _Any:
    """SQLite's constants."""
    if name.startswith("SQLITE_"):
        return getattr(_standard, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
