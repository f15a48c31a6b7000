"""Notices when the standard sqlite3 module has a file open that APSW has too.

Each brings its own SQLite, and a process's POSIX locks never conflict with each other. So both take themselves for the
only user of a write-ahead log, and commits are lost. Under a rollback journal, taking turns is safe.

Nothing here opens the file: closing it again would drop every lock that the process holds on it.
"""

import ctypes
import gc
import os
import struct
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit
from weakref import WeakKeyDictionary

import apsw

from pdbsqlite._errors import Error, warn

_WAL_FLAG = 18  # the byte of the header that is 2 in WAL mode
_RESERVED_BYTE = 0x40000001  # a writer locks it
_FORKED = 0x40  # the flag of a Linux process that has not run another program since its fork
_LOCK = "hhqqi4x"  # struct flock on Linux
_ADVICE = (
    "two copies of SQLite in one process cannot see each other's locks, and commits would be lost; "
    "close one connection before opening the other, or use pdbsqlite.dbapi in place of sqlite3"
)
_files: WeakKeyDictionary[apsw.Connection, str] = WeakKeyDictionary()
_inherited: set[str] = set()


def check_before_opening(name: str, is_uri: bool) -> None:
    path = _path_of(name, is_uri)
    if path is not None and (hazard := _hazard(path, None)):
        raise Error(f"{hazard}; {_ADVICE}")


def follow(db: apsw.Connection) -> None:
    """From now on, the sqlite3 module gets a warning before it opens the connection's file, if that is unsafe."""
    if os.name == "posix" and db.filename:
        if hazard := _hazard(db.filename, db):
            raise Error(f"{hazard}; {_ADVICE}")
        _files[db] = db.filename
        _listen()


def check_in_use(db: apsw.Connection) -> None:
    """For what opening could not tell: files that are attached, and modes and transactions that began later."""
    for path in filter(None, map(db.db_filename, db.db_names())) if "sqlite3" in sys.modules else ():
        # A question on a file that nobody is writing, and that has no log, is spared the search.
        if (os.path.exists(f"{path}-shm") or os.path.exists(f"{path}-journal")) and (hazard := _hazard(path, db)):
            if os.path.exists(f"{path}-shm"):
                warn(f"{hazard}; {_ADVICE}", RuntimeWarning)
            else:
                raise Error(f"{hazard}; {_ADVICE}")


def _path_of(name: str, is_uri: bool) -> str | None:
    """None if SQLite would lock no file."""
    if is_uri and name.startswith("file:"):
        parts = urlsplit(name)
        options = parse_qs(parts.query)
        if options.get("mode") == ["memory"] or options.get("immutable") == ["1"]:
            return None
        name = unquote(parts.path)
    return None if name in ("", ":memory:") or "\0" in name else os.path.realpath(name)


def _hazard(path: str, db: apsw.Connection | None) -> str | None:
    if os.name != "posix" or "sqlite3" not in sys.modules or not _suspicion(path, db):
        return None
    gc.collect()  # a sqlite3 connection that was dropped stays open until it is collected
    return _suspicion(path, db) if _sqlite3_is_connected() else None


def _suspicion(path: str, db: apsw.Connection | None) -> str | None:
    descriptors = _descriptors(path)
    if len(descriptors) <= (db is not None):
        return None
    is_wal = _is_wal(descriptors)
    if not is_wal and not _is_being_written(descriptors):
        return None
    if path in _inherited or (is_wal and _is_inherited(path, descriptors)):
        _inherited.add(path)
        return None
    # One SQLite opens the log's index once, however many connections it has.
    if not (is_wal and len(_descriptors(f"{path}-shm")) > 1) and _may_be_ours(path, db):
        return None
    return f"the sqlite3 module has {path} open {'in WAL mode' if is_wal else 'and is writing to it'}"


def _descriptors(path: str) -> list[int]:
    found = []
    with suppress(OSError):
        wanted = os.stat(path)
        for number in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if os.path.samestat(os.fstat(number), wanted):
                    found.append(number)
    return found


def _is_wal(descriptors: list[int]) -> bool:
    for number in descriptors:
        with suppress(OSError):
            return os.pread(number, 1, _WAL_FLAG) == b"\2"
    return False


def _is_being_written(descriptors: list[int]) -> bool:
    """By this process. Only Linux can tell."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError, struct.error):
            asked = struct.pack(_LOCK, fcntl.F_WRLCK, os.SEEK_SET, _RESERVED_BYTE, 1, 0)
            kind, *_, owner = struct.unpack(_LOCK, fcntl.fcntl(descriptors[0], fcntl.F_OFD_GETLK, asked))
            return bool(kind == fcntl.F_WRLCK and owner == os.getpid())
    return False


def _is_inherited(path: str, descriptors: list[int]) -> bool:
    """A forked process has its parent's descriptors but not its locks, and is as safe as any other process."""
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        index = _descriptors(f"{path}-shm") if flags & _FORKED else []
        return bool(index) and not any(
            "lock:" in Path(f"/proc/self/fdinfo/{own}").read_text() for own in index + descriptors
        )
    except OSError:
        return False


def _may_be_ours(path: str, db: apsw.Connection | None) -> bool:
    """Whether APSW accounts for descriptors beyond that of `db`. While it holds a lock, it closes none."""
    others = [other for other in apsw.connections() if other is not db]
    if any(_files.get(other) == path for other in others):
        return True
    for connection in others if db is None else [db, *others]:
        try:
            for name in connection.db_names():
                if connection.db_filename(name) == path and (connection is not db or _is_locked(db, name)):
                    return True
        except apsw.Error:  # another thread is using it, or closing it
            return True
    return False


def _is_locked(db: apsw.Connection, name: str) -> bool:
    level = ctypes.c_int()
    return not db.file_control(name, apsw.SQLITE_FCNTL_LOCKSTATE, ctypes.addressof(level)) or level.value > 0


def _sqlite3_is_connected() -> bool:
    module = sys.modules["sqlite3"]
    if not apsw.using_amalgamation and module.sqlite_version == apsw.sqlite_lib_version():
        return False  # they share one library
    for found in gc.get_objects():
        if issubclass(type(found), module.Connection):
            with suppress(module.Error):
                return bool(module.Connection.total_changes.__get__(found) >= 0)  # a subclass of ours has its own
    return False


@cache
def _listen() -> None:
    sys.addaudithook(_on_audit)


def _on_audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "sqlite3.connect" and isinstance(arguments[0], str | bytes | os.PathLike):
        path = _path_of(os.fsdecode(arguments[0]), is_uri=True)
        if path is not None and any(_files.get(db) == path for db in apsw.connections()):
            descriptors = _descriptors(path)
            if _is_wal(descriptors) or (descriptors and _is_being_written(descriptors)):
                gc.collect()
                if any(_files.get(db) == path for db in apsw.connections()):
                    state = "in WAL mode" if _is_wal(descriptors) else "and is writing to it"
                    warn(f"pdbsqlite has {path} open {state}; {_ADVICE}", RuntimeWarning)
