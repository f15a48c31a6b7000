"""The host's connection, as the worker can ask about it during a call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import apsw

from pdbsqlite._clients.extension.messages import Message, Verb, receive
from pdbsqlite._sql.tokens import tokenize_once


class Database(NamedTuple):
    name: str
    path: str  # empty unless another process can open it
    transaction: int
    is_read_only: int


@dataclass(frozen=True)
class State:
    is_autocommit: bool
    running: list[tuple[str, int]]  # each statement's SQL, and whether it only reads
    databases: list[Database]  # main is first

    @property
    def writing(self) -> list[str]:
        return [sql for sql, reads_only in self.running if not reads_only]

    @property
    def may_be_reading(self) -> bool:
        """Whether a statement could have a table open, so that none can be dropped."""
        return any(token.key in ("FROM", "IN") for sql, _ in self.running for token in tokenize_once(sql))

    def has_changed(self, database: Database) -> bool:
        """Since its last commit. A lone CREATE that asks a question has changed nothing that the question can read."""
        is_creating = [sql.lstrip()[:6].upper() for sql in self.writing] == ["CREATE"]
        return database.transaction == apsw.SQLITE_TXN_WRITE and not (self.is_autocommit and is_creating)


def in_rows(values: Sequence[Any], width: int) -> list[tuple[Any, ...]]:
    return list(zip(*[iter(values)] * width))


class Host:
    def __init__(self, requests: BinaryIO, replies: BinaryIO) -> None:
        self._requests, self._replies = requests, replies

    def _ask(self, verb: Verb, *values: Any) -> list[Any]:
        Message(verb, *values).send(self._replies)
        outcome, *found = receive(self._requests)
        if outcome == Verb.FAILED:
            error = apsw.exception_for(found[0])
            error.args = (found[1],)
            raise error
        return found

    def state(self) -> State:
        is_autocommit, *rest = self._ask(Verb.STATE)
        end = 2 * rest[::2].index(0)
        databases = [Database(*row) for row in in_rows(rest[end + 1 :], len(Database._fields))]
        return State(bool(is_autocommit), in_rows(rest[:end], 2), databases)

    def run(self, script: str) -> list[Any]:
        """The values of all its statements' rows."""
        return self._ask(Verb.RUN, script)

    def image(self, name: str) -> bytes | None:
        return next(iter(self._ask(Verb.IMAGE, name)), None)

    def warn(self, message: str) -> None:
        self._ask(Verb.WARN, message)
