"""What is kept for each connection between calls."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import apsw

from pdbsqlite._catalog import observations
from pdbsqlite._control import Control, current_control
from pdbsqlite._errors import Error, NoWorldError
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._kinds import KINDS
from pdbsqlite._options import Common
from pdbsqlite._sql.functions import add_functions
from pdbsqlite._sql.other_sqlite import check_in_use, follow
from pdbsqlite._sql.transactions import keeping_interrupts, reading, take_write_lock, writing
from pdbsqlite._variables.reader import Reader

_MAX_DEPTH = 8  # chosen: more nesting than any question needs, so that a cycle ends in an error
_HOLDER = "pdb_session"


class Session:
    def __init__(self) -> None:
        self._snapshot: Snapshot | None = None
        self._depth = 0
        self.must_wait = False  # while an earlier write is postponed
        self.display: Callable[[str], AbstractContextManager[Any]] | None = None  # gives each call its `progress`

    def __call__(self, left: str, right: str) -> int:
        """Makes this a collation, so that the connection owns it and lets go of it on closing."""
        return (left > right) - (left < right)

    @contextmanager
    def calling(self, db: apsw.Connection) -> Iterator[None]:
        """Around the whole of a user's call."""
        with clear_errors():
            check_in_use(db)
            with keeping_interrupts(db), Control(db).in_charge():
                yield

    def reserve(self, db: apsw.Connection) -> None:
        """Before a call that reads and then writes: once the caller's transaction has read, it cannot wait."""
        if db.in_transaction and not self._depth and not db.readonly("main"):
            take_write_lock(db)

    @contextmanager
    def asking(self, control: Control | None = None) -> Iterator[None]:
        """While a question is being answered, SQL that it runs may ask others, but not write."""
        if self._depth >= _MAX_DEPTH:
            raise Error("questions are nested too deeply; does one of them read its own answer?")
        self._depth += 1
        try:
            with clear_errors(), (control or current_control()).in_charge():
                yield
        finally:
            self._depth -= 1

    @contextmanager
    def reading(self, db: apsw.Connection, options: Common, control: Control) -> Iterator[tuple[Snapshot, Reader]]:
        """One state of the database, with what has been worked out from it so far."""
        with self.asking(control), reading(db):
            if self._snapshot is None or not self._snapshot.is_current():
                plans = None if self._snapshot is None else self._snapshot.plans
                self._snapshot = None
                self._snapshot = Snapshot(db, KINDS, plans)
            snapshot = self._snapshot
            try:
                yield snapshot, Reader(snapshot.schema, options, control)
            except NoWorldError as error:
                if not observations.has_any(db):
                    raise
                raise Error(f"{error}, given the facts in {observations.TABLE}") from None

    @contextmanager
    def writing(self, db: apsw.Connection, is_simple: bool = False, patience: float = 0) -> Iterator[None]:
        if self._depth:
            raise Error("the database cannot be changed from within a question or a factor")
        if self.must_wait:
            raise apsw.BusyError("database is locked")
        with clear_errors(), writing(db, is_simple, patience):
            yield


@contextmanager
def clear_errors() -> Iterator[None]:
    """Busy, full and interrupted databases keep APSW's own errors, and all its others become ours."""
    try:
        yield
    except (Error, apsw.BusyError, apsw.FullError, apsw.InterruptError):
        raise
    except apsw.SQLError as error:
        raise Error(str(error)) from None
    except apsw.Error as error:
        raise Error(str(error) or type(error).__name__) from error
    except UnicodeError as error:
        raise Error(f"some text is not valid Unicode: {error}") from None


_sessions: "weakref.WeakKeyDictionary[apsw.Connection, weakref.ref[Session]]" = weakref.WeakKeyDictionary()


def session_of(db: object) -> Session:
    if any(kind.__module__ == "sqlite3" for kind in type(db).__mro__):
        raise Error(
            "a connection from the standard sqlite3 module cannot have virtual tables; "
            "close it, and only then open the file with pdbsqlite.dbapi.connect(path), "
            "which has the same interface, or pdbsqlite.connect(path): "
            "if one process has a file open through both, commits can be lost"
        )
    if not isinstance(db, apsw.Connection):
        raise Error(
            f"expected a connection from pdbsqlite.connect(), its dbapi, SQLAlchemy or APSW, not {type(db).__name__}"
        )
    session = _sessions[db]() if db in _sessions else None
    if session is None:
        session = Session()
        with clear_errors():
            follow(db)
            db.create_collation(_HOLDER, session)
            add_functions(db)
        _sessions[db] = weakref.ref(session)
    return session
