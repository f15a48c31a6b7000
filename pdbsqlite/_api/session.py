"""What is kept for each connection between calls."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import apsw

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._grounding.reader import Reader
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._options import Common
from pdbsqlite._sql.functions import add_functions
from pdbsqlite._sql.transactions import reading, writing

_MAX_DEPTH = 8
_HOLDER = "pdb_session"


class Session:
    def __init__(self) -> None:
        self._snapshot: Snapshot | None = None
        self._depth = 0

    def __call__(self, left: str, right: str) -> int:
        """Makes this a collation, so that the connection owns it and lets go of it on closing."""
        return (left > right) - (left < right)

    @contextmanager
    def asking(self) -> Iterator[None]:
        """While a question is being answered, SQL that it runs may ask others, but not write."""
        if self._depth >= _MAX_DEPTH:
            raise Error("questions are nested too deeply; does one of them read its own answer?")
        self._depth += 1
        try:
            with clear_errors():
                yield
        finally:
            self._depth -= 1

    @contextmanager
    def reading(self, db: apsw.Connection, options: Common, control: Control) -> Iterator[tuple[Snapshot, Reader]]:
        """One state of the database, with what has been worked out from it so far."""
        with self.asking(), reading(db):
            if self._snapshot is None or not self._snapshot.is_current():
                self._snapshot = None
                self._snapshot = Snapshot(db)
            snapshot = self._snapshot
            yield snapshot, Reader(snapshot.schema, options, control)

    @contextmanager
    def writing(self, db: apsw.Connection, is_simple: bool = False) -> Iterator[None]:
        if self._depth:
            raise Error("the database cannot be changed from within a question or a factor")
        with clear_errors(), writing(db, is_simple):
            yield


@contextmanager
def clear_errors() -> Iterator[None]:
    """SQL that fails is bad input. Busy, full and interrupted databases keep APSW's own errors."""
    try:
        yield
    except (apsw.SQLError, apsw.TooBigError, apsw.ConstraintError, apsw.MismatchError) as error:
        raise Error(str(error)) from None
    except UnicodeError as error:
        raise Error(f"some text is not valid Unicode: {error}") from None


_sessions: "weakref.WeakKeyDictionary[apsw.Connection, weakref.ref[Session]]" = weakref.WeakKeyDictionary()


def session_of(db: object) -> Session:
    if any(kind.__module__ == "sqlite3" for kind in type(db).__mro__):
        raise Error(
            "a connection from the standard sqlite3 module cannot have virtual tables; "
            "commit, then open the same file with pdbsqlite.connect(path)"
        )
    if not isinstance(db, apsw.Connection):
        raise Error(f"expected a connection from pdbsqlite.connect() or APSW, not {type(db).__name__}")
    session = _sessions[db]() if db in _sessions else None
    if session is None:
        session = Session()
        db.create_collation(_HOLDER, session)
        add_functions(db)
        _sessions[db] = weakref.ref(session)
    return session
