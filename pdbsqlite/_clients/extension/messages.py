"""What the worker and the extension say to each other: a row of SQL values. csrc/clients/message.h is its twin."""

import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, BinaryIO

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Array

PROTOCOL = 1
_INTEGER, _FLOAT, _TEXT, _BLOB, _NULL, _REFUSED = range(1, 7)
_SIZES, _WHOLE, _REAL = struct.Struct("=qq"), struct.Struct("=iiq"), struct.Struct("=iid")
_REALS = np.dtype([("type", np.int32), ("length", np.int32), ("real", np.float64)])


class Verb(IntEnum):
    HELLO, FUNCTION, CONNECT, ROWS, STATE, RUN, IMAGE, WARN, DONE, FAILED = range(10)


class Message:
    def __init__(self, verb: Verb, *values: Any) -> None:
        self._cells, self._heap = bytearray(), bytearray()
        self.extend((verb, *values))

    def _cell(self, value: Any) -> bytes:
        if isinstance(value, int):
            return _WHOLE.pack(_INTEGER, 0, value)
        if isinstance(value, float):
            return _REAL.pack(_FLOAT, 0, value)
        if value is None:
            return _WHOLE.pack(_NULL, 0, 0)
        kind = _TEXT if isinstance(value, str) else _REFUSED if isinstance(value, Error) else _BLOB
        data = bytes(value) if kind == _BLOB else str(value).encode(errors="replace")
        self._heap += data + b"\0"
        return _WHOLE.pack(kind, len(data), len(self._heap) - len(data) - 1)

    def extend(self, values: Iterable[Any]) -> None:
        self._cells += b"".join(map(self._cell, values))

    def repeat(self, value: Any, count: int) -> None:
        self._cells += self._cell(value) * count

    def extend_array(self, values: Array) -> None:
        if values.dtype != float:
            self.extend(values.tolist())
            return
        cells = np.zeros(len(values), _REALS)
        cells["type"], cells["real"] = _FLOAT, values
        self._cells += cells.tobytes()

    def send(self, pipe: BinaryIO) -> None:
        pipe.writelines([_SIZES.pack(len(self._cells) // _WHOLE.size, len(self._heap)), self._cells, self._heap])
        pipe.flush()


def receive(pipe: BinaryIO) -> list[Any]:
    """Raises EOFError once the host has gone."""

    def exactly(size: int) -> bytes:
        if len(data := pipe.read(size)) < size:
            raise EOFError
        return data

    count, size = _SIZES.unpack(exactly(_SIZES.size))
    cells, heap, values = exactly(count * _WHOLE.size), exactly(size), list[Any]()
    for (kind, length, whole), (*_, real) in zip(_WHOLE.iter_unpack(cells), _REAL.iter_unpack(cells)):
        if kind in (_TEXT, _BLOB):
            data = heap[whole : whole + length]
            values.append(data.decode(errors="surrogateescape") if kind == _TEXT else data)
        else:
            values.append(whole if kind == _INTEGER else real if kind == _FLOAT else None)
    return values
