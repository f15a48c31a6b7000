"""The process that answers for the loadable extension."""

import json
import os
import select
import threading
import time
import warnings
from contextlib import suppress
from typing import Any

import apsw

from pdbsqlite._api.connection import MODULES, READING_FUNCTIONS, WRITING_FUNCTIONS, connect
from pdbsqlite._api.session import clear_errors
from pdbsqlite._api.tables import Table
from pdbsqlite._clients.extension.host import Host
from pdbsqlite._clients.extension.messages import PROTOCOL, Message, Verb, receive
from pdbsqlite._clients.extension.rehearsal import rehearsed
from pdbsqlite._clients.extension.twin import Twin
from pdbsqlite._errors import Error
from pdbsqlite._result import display
from pdbsqlite._sql.quoting import fold

_REQUESTS, _REPLIES, _INTERRUPTS = 3, 4, 5
_LOOK, _GRACE = 0.5, 2  # seconds; chosen: between looks at the parent, and for a call to roll back once that has gone
_PURE = apsw.SQLITE_DETERMINISTIC | apsw.SQLITE_INNOCUOUS
_FLAGS = {
    **{f"pdb_{own.__name__}": apsw.SQLITE_DIRECTONLY for own in WRITING_FUNCTIONS},
    **{f"pdb_{own.__name__}": 0 for own in READING_FUNCTIONS},
    "pdb_ln": _PURE,
    "pdb_log_density": _PURE,
    "pdb_warnings": 0,
    **{own.ask.__name__: -1 for own in MODULES},
}
_CODES: dict[type, int] = {
    apsw.BusyError: apsw.SQLITE_BUSY,
    apsw.FullError: apsw.SQLITE_FULL,
    apsw.InterruptError: apsw.SQLITE_INTERRUPT,
}
_UNSEEN = (
    "no such function",
    "no such collation",
    "no such module",
    "no such table: a copy",
    "no such table: main.a copy",
)


class Worker:
    def __init__(self, host: Host) -> None:
        self._host, self.twin, self._empty = host, Twin(host), connect()
        self._warnings: list[str] = []  # since pdb_warnings was last called
        self.serial = 0

    def answer(self, verb: int, *values: Any) -> Message:
        handlers: dict[int, Any] = {
            Verb.HELLO: self._hello,
            Verb.FUNCTION: self._function,
            Verb.CONNECT: self._connect,
            Verb.ROWS: self._rows,
        }
        self.serial += 1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                with clear_errors():
                    reply: Message = handlers[verb](*values)
            except EOFError:
                raise
            except Exception as error:
                reply = _failure(error)
                if isinstance(error, apsw.InterruptError) and self.twin.db is not None and self.twin.db.in_transaction:
                    self.twin.close()
        for message in (display(str(own.message)) for own in caught or ()):
            self._warnings = [*self._warnings[-99:], message]
            self._host.warn(message)
        return reply

    def _hello(self, protocol: int) -> Message:
        if protocol != PROTOCOL:
            raise Error("this copy of the extension is from another release; run `pdbsqlite extension` to renew it")
        return Message(Verb.DONE, *(part for pair in _FLAGS.items() for part in pair))

    def _function(self, name: str, *arguments: Any) -> Message:
        def call(db: apsw.Connection) -> Any:
            return db.execute(f"SELECT {name}({', '.join('?' * len(arguments))})", arguments).get

        if name == "pdb_warnings":
            found, self._warnings = self._warnings, []
            return Message(Verb.DONE, json.dumps(found, ensure_ascii=False))
        if _FLAGS[name] == _PURE:
            return Message(Verb.DONE, call(self._empty))
        state, writes = self._host.state(), _FLAGS[name] == apsw.SQLITE_DIRECTONLY
        if writes and state.writing:
            raise Error(f"through the extension, {name} cannot come from a statement that writes; use a plain SELECT")
        if writes and not state.is_autocommit:  # nothing may be committed between the rehearsal and its writes
            self._host.run("SELECT count(*) FROM main.sqlite_master")
        db = self.twin.of(state)
        if not writes or (state.is_autocommit and not state.databases[0].transaction and not self.twin.is_image):
            return Message(Verb.DONE, call(db))
        result, made = rehearsed(db, lambda: call(db), state.may_be_reading)
        reply, last = Message(Verb.DONE, result), None
        for sql, parameters in made:
            reply.extend([None if sql == last else sql, *parameters])
            last = sql
        return reply

    def _table(self, definition: tuple[str, ...], db: apsw.Connection, is_strict: bool) -> tuple[str, Table]:
        module, _, name, *arguments = definition
        (own,) = (own for own in MODULES if own.ask.__name__ == fold(module))
        return own.declared(db, name, tuple(arguments), lambda: is_strict)

    def _connect(self, count: int, *definition: str) -> Message:
        state = self._host.state() if count > 3 else None
        db = self._empty if state is None else self.twin.of(state)
        declaration, table = self._table(definition, db, bool(state and state.writing))
        return Message(Verb.DONE, declaration, table.layout.index(-1) if state is None else -1)

    def _rows(self, count: int, *values: Any) -> Message:
        db, (declared, *given) = self.twin.of(self._host.state()), values[count:]
        declaration, table = self._table(values[:count], db, True)
        if declaration != declared:
            raise Error("the query's columns have changed since this table was connected; open the database again")
        arguments = table.arguments_from(tuple(given))
        result = table.ask(arguments)
        reply = Message(Verb.DONE, len(result))
        for what in table.layout:
            if isinstance(what, str):
                reply.extend_array(result._statistics[what])
            elif what < 0:
                reply.repeat(arguments[~what], len(result))
            else:
                reply.extend(_value_or_error(table, row, what) for row in result._values)
        return reply


def _value_or_error(table: Table, row: tuple[Any, ...], place: int) -> Any:
    try:
        return table.value(row, place)
    except Error as error:
        return error


def _failure(error: Exception) -> Message:
    text = str(error) if isinstance(error, apsw.Error) else f"{type(error).__name__}: {error}"
    if any(own in text for own in _UNSEEN):
        text += "; the extension's worker has none of the host's own functions, collations and modules"
    return Message(Verb.FAILED, _CODES.get(type(error), apsw.SQLITE_ERROR), text)


def _watch(worker: Worker) -> None:
    """Passes on interrupts, and ends the process with its host. A fork of the host could keep the pipe open."""
    parent, serials = os.getppid(), b"\0"

    def interrupt() -> None:
        with suppress(apsw.Error, AttributeError):
            worker.twin.db.interrupt()  # type: ignore[union-attr]

    while serials and os.getppid() == parent:
        if select.select([_INTERRUPTS], [], [], _LOOK)[0]:
            serials = os.read(_INTERRUPTS, 4096)
            if worker.serial % 256 in serials:
                interrupt()
    interrupt()
    time.sleep(_GRACE)
    os._exit(1)


def main() -> None:
    os.closerange(_INTERRUPTS + 1, min(os.sysconf("SC_OPEN_MAX"), 2**16))  # whatever else the host had open
    with open(_REQUESTS, "rb") as requests, open(_REPLIES, "wb") as replies:
        worker = Worker(Host(requests, replies))
        threading.Thread(target=_watch, args=(worker,), daemon=True).start()
        with suppress(EOFError, BrokenPipeError):
            while True:
                worker.answer(*receive(requests)).send(replies)
        worker.twin.close()
        os._exit(0)
