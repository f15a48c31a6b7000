"""Rows and values as messages show them."""

from typing import Any

from pdbsqlite._graph.ragged import ints
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows


def spelled_key(reader: Reader, rows: Rows, position: int) -> str:
    """By the primary key, or the rowid if there is none."""
    names, at = [column.name for column in rows.relation.primary_key], ints([position])
    key = [column.take(at).tolist()[0] for column in rows.columns(reader, names)] or rows.keys(at)[0]
    return ", ".join(f"{name} = {part!r}" for name, part in zip(names or rows.relation.row_key, key))


def spelled_value(value: Any) -> str:
    return "NULL" if value is None else f"the text {value!r}" if isinstance(value, str) else repr(value)
