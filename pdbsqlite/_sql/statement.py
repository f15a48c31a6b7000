"""Checks that text from a user is one SELECT, or one expression, before it goes anywhere near other SQL."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._sql.recording import record, recordings
from pdbsqlite._sql.tokens import Token, closing, spelled, tokenize

Params = Sequence[Any] | Mapping[str, Any] | None


@dataclass(frozen=True)
class Statement:
    """A SELECT that can be put in parentheses. Its placeholders are all named, as in `bindings`."""

    text: str
    columns: tuple[str, ...]
    types: tuple[str | None, ...] = ()  # as declared
    bindings: dict[str, Any] = field(default_factory=dict)

    @property
    def identity(self) -> tuple[Any, ...]:
        return (self.text, *((type(value), value) for value in self.bindings.values()))

    @property
    def numbered(self) -> str:
        """The columns of pdb_rows. A pragma can make `*` in a subquery give them other names."""
        return ", ".join(f"c{k}" for k in range(len(self.columns)))

    @property
    def subquery(self) -> str:
        """The statement, with its columns numbered."""
        return self.wrapped(f"SELECT {self.numbered} FROM pdb_rows")

    def wrapped(self, select: str) -> str:
        """`select` reads the statement's rows from pdb_rows, whose columns are c0, c1 and so on."""
        return f"WITH pdb_rows({self.numbered}) AS ({self.text}) {select}"


def describe(db: apsw.Connection, sql: str, bindings: Any = None) -> tuple[tuple[tuple[str, str], ...], bool]:
    """Prepares a statement without running it. Returns its columns' names and types, and whether it only reads."""
    found = []

    def look(cursor: apsw.Cursor, _sql: str, _bindings: Any) -> bool:
        found.append((cursor.get_description(), cursor.is_readonly))
        return False

    cursor = plain_cursor(db)
    cursor.exec_trace = look
    try:
        cursor.execute(sql, bindings, can_cache=False)
    except apsw.ExecTraceAbort:
        pass
    finally:
        cursor.close(True)
    return found[0]


class _Cursor(apsw.Cursor):
    """Finishes a write, which under PRAGMA count_changes would pause at a row that nobody reads."""

    def execute(self, statements: str, *arguments: Any, **keywords: Any) -> Any:
        return self._finished(super().execute(statements, *arguments, **keywords), statements)

    def executemany(self, statements: str, *arguments: Any, **keywords: Any) -> Any:
        return self._finished(super().executemany(statements, *arguments, **keywords), statements)

    @staticmethod
    def _finished(cursor: apsw.Cursor, sql: str) -> apsw.Cursor:
        if sql.startswith(("INSERT", "UPDATE", "DELETE")):
            with suppress(apsw.ExecutionCompleteError):
                if cursor.get_description()[0][0] in ("rows inserted", "rows updated", "rows deleted"):
                    cursor.fetchall()
        return cursor


class _RecordingCursor(_Cursor):
    def execute(self, statements: str, *arguments: Any, **keywords: Any) -> Any:
        writes = recordings.get(self.connection, [])
        count = len(writes)
        try:
            return super().execute(statements, *arguments, **keywords)
        except apsw.Error:  # which the caller may have a way around
            del writes[count:]
            raise


def plain_cursor(db: apsw.Connection) -> apsw.Cursor:
    """A cursor that the connection's tracers and converters do not touch."""
    if recordings and db in recordings:
        recorder = _RecordingCursor(db)
        recorder.exec_trace = record
        return recorder
    cursor = _Cursor(db)
    if db.row_trace is not None:
        cursor.row_trace = lambda _cursor, row: row
    if db.exec_trace is not None:
        cursor.exec_trace = lambda *_: True
    if db.convert_jsonb is not None:
        cursor.convert_jsonb = lambda _cursor, _column, value: value
    return cursor


def run(db: apsw.Connection, sql: str, bindings: Any = None) -> apsw.Cursor:
    """Runs a statement without crowding the caller's statements out of the connection's cache."""
    return plain_cursor(db).execute(sql, bindings, can_cache=False)


def one_select(db: apsw.Connection, text: object, what: str, params: Params = None) -> Statement:
    tokens = _tokens_of(text, what)
    assert isinstance(text, str)
    while tokens and tokens[-1].key == ";":
        tokens = tokens[:-1]
    if not tokens or tokens[0].key not in ("SELECT", "WITH", "VALUES") or any(token.key == ";" for token in tokens):
        raise Error(f"{what} must be one SELECT statement")
    named, bindings, positional = _name_placeholders(text, tokens, params, what)
    try:
        description, reads_only = describe(db, text[tokens[0].start : tokens[-1].end], positional)
    except (apsw.SQLError, apsw.AuthError, apsw.TooBigError) as error:
        raise Error(f"{what}: {error}") from None
    if not reads_only or not description:
        raise Error(f"{what} must be one SELECT statement, and this one writes")
    names = _usual_names(db, named, bindings) or tuple(name for name, _ in description)
    return Statement(named, names, tuple(kind for _, kind in description), bindings)


def _usual_names(db: apsw.Connection, select: str, bindings: dict[str, Any]) -> tuple[str, ...] | None:
    """None unless a pragma is putting tables into the names of columns. In a subquery, it affects only `*`."""
    if describe(db, "SELECT t.c FROM (SELECT 1 AS c) AS t")[0][0][0] == "c":
        return None
    description, _ = describe(db, f"SELECT * FROM ({select}) AS pdb_named", bindings)
    return tuple(re.sub(r"^pdb_named\.(\w+\.(?=\w+$))?", "", name) for name, _ in description)


def one_expression(text: object, what: str) -> str:
    """The expression in parentheses, which it cannot break out of."""
    tokens = _tokens_of(text, what)
    enclosed = tokenize(f"({spelled(tokens)})")
    if not tokens or closing(enclosed, 0) != len(enclosed) - 1 or any(token.key == ";" for token in tokens):
        raise Error(f"{what} must be one SQL expression")
    return f"({spelled(tokens)})"


def checked_text(text: object, what: str) -> str:
    if not isinstance(text, str):
        raise Error(f"{what} must be text, not {'NULL' if text is None else repr(text)}")
    if "\0" in text or (not text.isascii() and any("\ud800" <= letter <= "\udfff" for letter in text)):
        raise Error(f"{what} holds a NUL or an unpaired surrogate character")
    return text


def _tokens_of(text: object, what: str) -> tuple[Token, ...]:
    return tokenize(checked_text(text, what))


def _name_placeholders(
    text: str, tokens: tuple[Token, ...], params: Params, what: str
) -> tuple[str, dict[str, Any], list[Any]]:
    """Numbers placeholders as SQLite does, so that pieces of the statement can be run alone."""
    numbers: dict[str, int] = {}
    values: dict[int, Any] = {}
    pieces, at, highest = [], tokens[0].start, 0
    for token in tokens:
        if token.kind != "parameter":
            continue
        if token.text[0] == "?":
            number = int(token.text[1:9] or highest + 1)
        else:
            number = numbers.setdefault(token.text, highest + 1)
        highest = max(highest, number)
        values[number] = _value_for(token.text, number, params, what)
        pieces += [text[at : token.start], f" :pdb_param{number} "]
        at = token.end
    if params is not None and not isinstance(params, Mapping) and len(params) != highest:
        raise Error(f"{what} has {highest} placeholders, but params has {len(params)} values")
    named = "".join(pieces) + text[at : tokens[-1].end]
    bindings = {f"pdb_param{number}": value for number, value in values.items()}
    return named, bindings, [values.get(number + 1) for number in range(highest)]


def _value_for(placeholder: str, number: int, params: Params, what: str) -> Any:
    if isinstance(params, Mapping):
        keys = [key for key in (placeholder, placeholder[1:] or str(number)) if key in params]
        if keys:
            return params[keys[0]]
    elif params is not None and 1 <= number <= len(params):
        return params[number - 1]
    raise Error(f"{what} has the placeholder {placeholder}, and params gives no value for it")
