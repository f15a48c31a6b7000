"""Parameters and rows, through the sqlite3 module's adapters, converters and row class."""

import re
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import lru_cache
from typing import Any

from pdbsqlite._sql.bindings import PLAIN, plain
from pdbsqlite._sql.quoting import quote_name

_PLAIN_KEYS = {(kind, sqlite3.PrepareProtocol) for kind in PLAIN}
_NAMED_TYPE = re.compile(r"\[([^\[\]]*)\]")
Converter = Callable[[bytes], Any]


def _adapted(value: Any, name: object) -> Any:
    value = sqlite3.adapt(value, sqlite3.PrepareProtocol, value)
    value = plain(value)
    if type(value) not in PLAIN and not isinstance(value, int | float | str):
        try:
            memoryview(value)
        except TypeError:
            message = f"Error binding parameter {name}: type {type(value).__name__!r} is not supported"
            raise sqlite3.ProgrammingError(message) from None
    return value


class _Named(Mapping[str, Any]):
    """Adapts only the values that the statement asks for."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = given

    def __getitem__(self, name: str) -> Any:
        try:
            return _adapted(self._given[name], f":{name}")
        except KeyError:
            raise sqlite3.ProgrammingError(f"You did not supply a value for binding parameter :{name}.") from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)


def bindings_for(parameters: Any) -> Any:
    if type(parameters) not in (tuple, list):
        if isinstance(parameters, Mapping):
            return _Named(parameters)
        if not (hasattr(parameters, "__getitem__") and hasattr(parameters, "__len__")):
            raise sqlite3.ProgrammingError("parameters are of unsupported type")
        parameters = (
            list(parameters) if hasattr(parameters, "__iter__") else [parameters[k] for k in range(len(parameters))]
        )
    if PLAIN.issuperset(map(type, parameters)) and sqlite3.adapters.keys().isdisjoint(_PLAIN_KEYS):
        return parameters
    return [_adapted(value, place) for place, value in enumerate(parameters, 1)]


def described(columns: Sequence[tuple[str, str | None]], detect_types: int) -> tuple[list[str], list[Converter | None]]:
    """Each column's name and converter."""
    names, converters = [], []
    for name, declared in columns:
        kinds = []
        if detect_types & sqlite3.PARSE_COLNAMES:
            kinds, name = _NAMED_TYPE.findall(name)[:1], re.split(r" ?\[", name)[0]
        if detect_types & sqlite3.PARSE_DECLTYPES and declared:
            kinds.append(re.split(r"[ (]", declared)[0])
        names.append(name)
        converters.append(next(filter(None, (sqlite3.converters.get(kind.upper()) for kind in kinds)), None))
    return names, converters


def converted(value: Any, converter: Converter | None, text_factory: Converter) -> Any:
    if converter is not None and value is not None:
        raw = value if isinstance(value, bytes) else str(value).encode()
        return converter(raw) if raw else None
    return text_factory(value.encode()) if isinstance(value, str) and text_factory is not str else value


@lru_cache(256)
def standard_cursor(names: tuple[str, ...]) -> sqlite3.Cursor:
    """`sqlite3.Row` takes its keys only from a cursor of its own module."""
    with closing(sqlite3.connect(":memory:")) as empty:
        return empty.execute(f"SELECT {', '.join(f'NULL AS {quote_name(name)}' for name in names)} WHERE 0")
