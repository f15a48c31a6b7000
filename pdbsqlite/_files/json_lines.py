"""Reads JSON Lines: an object to a line, whose keys are the columns."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pdbsqlite._files.text import TextFile, excerpt
from pdbsqlite._files.typed_table import TypedTable

_BATCH = 8192  # lines; chosen


def read_json_lines(file: TextFile) -> TypedTable:
    names = list({name: None for row in _objects(file) for name in row})
    if not names:
        raise file.error("there are no objects with keys")

    def batches() -> Iterator[list[list[Any]]]:
        objects = _objects(file)
        while batch := list(islice(objects, _BATCH)):
            yield [[row.get(name) for row in batch] for name in names]

    return TypedTable(names, batches, file.input)


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        raise ValueError("a key is repeated")
    return found


def _objects(file: TextFile) -> Iterator[dict[str, Any]]:
    decoder = json.JSONDecoder(object_pairs_hook=_distinct)
    for number, line in enumerate(file.lines(), 1):
        if text := line.strip().strip("\x1a"):
            try:
                row = decoder.decode(text)
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", error)
                raise file.error(f"{excerpt(text)} is not one whole JSON object ({cause})", number) from None
            if not isinstance(row, dict):
                raise file.error(
                    f"{excerpt(text)} is not an object; each line needs one, with the columns as keys", number
                )
            yield row
