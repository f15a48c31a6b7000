"""An input that can be read any number of times, whether it is a file, a compressed file or a pipe."""

import bz2
import gzip
import lzma
import os
import re
import shutil
import sys
import tempfile
import warnings
import weakref
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from pdbsqlite._errors import Error

START = 512  # bytes; chosen: a few lines, to tell the kind and the encoding by
_PACKED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": ("bzip2", bz2.open),
    rb"\xfd7zXZ\0": ("xz", lzma.open),
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")


class InputFile:
    """`-` is standard input. What cannot be read twice as it is goes to a temporary file first."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.is_piped, self._source = os.fspath(path) == "-", Path(path)
        self._label = "standard input" if self.is_piped else str(self._source)
        self.path = self._source  # whose name tells the format
        if self.path.suffix.lower() in _PACKED_SUFFIXES:
            self.path = self.path.with_suffix("")
        try:
            if self.is_piped:
                self._spool(sys.stdin.buffer)
            elif self._source.is_fifo():
                with self.open() as pipe:
                    self._spool(pipe)
            elif not self._source.is_file():
                raise self.error("not a regular file" if self._source.exists() else "no such file")
            self._unpack()
            with self.open() as stream:
                self.start = stream.read(START)
        except OSError as error:
            raise self.error(error.strerror or str(error)) from error

    def open(self) -> IO[bytes]:
        return self._source.open("rb")

    def _spool(self, stream: IO[bytes]) -> None:
        descriptor, name = tempfile.mkstemp(prefix="pdbsqlite-")
        weakref.finalize(self, Path(name).unlink, missing_ok=True)
        with open(descriptor, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        self._source = Path(name)

    def _unpack(self) -> None:
        with self.open() as stream:
            start = stream.read(START)
        for name, opened in (own for signature, own in _PACKED.items() if re.match(signature, start)):
            try:
                with opened(self._source) as unpacked:
                    self._spool(unpacked)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                if getattr(error, "errno", None):
                    raise
                raise self.error(f"the {name} data is damaged or cut short ({error})") from error

    def error(self, message: str, line: int | None = None) -> Error:
        return Error(self._located(message, line))

    def warn(self, message: str, line: int | None = None) -> None:
        warnings.warn(self._located(message, line), stacklevel=2)

    def _located(self, message: str, line: int | None) -> str:
        return f"{self._label}: {message}" if line is None else f"{self._label}, line {line}: {message}"
