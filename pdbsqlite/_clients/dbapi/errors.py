"""APSW's errors and ours, as the sqlite3 module would raise them."""

import sqlite3
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import apsw

from pdbsqlite._errors import Error

F = TypeVar("F", bound=Callable[..., Any])
_KINDS: dict[type[apsw.Error], type[sqlite3.Error]] = {
    apsw.ConstraintError: sqlite3.IntegrityError,
    apsw.MismatchError: sqlite3.IntegrityError,
    apsw.TooBigError: sqlite3.DataError,
    apsw.InternalError: sqlite3.InternalError,
    apsw.NotFoundError: sqlite3.InternalError,
    apsw.MisuseError: sqlite3.InterfaceError,
    apsw.RangeError: sqlite3.InterfaceError,
    apsw.BindingsError: sqlite3.ProgrammingError,
    apsw.ThreadingViolationError: sqlite3.ProgrammingError,
    apsw.CorruptError: sqlite3.DatabaseError,
    apsw.NotADBError: sqlite3.DatabaseError,
    apsw.AuthError: sqlite3.DatabaseError,
}


class Refusal(sqlite3.OperationalError, Error):
    """Handlers of either kind catch it."""


def translated(error: apsw.Error) -> sqlite3.Error:
    found = (Refusal if isinstance(error, Error) else _KINDS.get(type(error), sqlite3.OperationalError))(str(error))
    cause = error.__context__ if isinstance(error, Error) else error
    code = found.sqlite_errorcode = getattr(cause, "extendedresult", apsw.SQLITE_ERROR)
    found.sqlite_errorname = str(apsw.mapping_extended_result_codes.get(code) or apsw.mapping_result_codes.get(code))
    return found


def guarded(method: F) -> F:
    """For a method of something whose `_checked()` gives its connection's lock."""

    @wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with self._checked():
            try:
                return method(self, *arguments, **keywords)
            except apsw.Error as error:
                raise translated(error) from None

    return cast(F, call)
