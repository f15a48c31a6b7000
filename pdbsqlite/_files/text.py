"""The one place where input files are decoded."""

import codecs
import io
import os
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import cast

from pdbsqlite._files.foreign import is_binary, is_json_lines, kind_of_bytes, kind_of_text
from pdbsqlite._files.input_file import InputFile

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LINES_BETWEEN_REPORTS = 8192  # chosen so that reporting costs nothing

# Decoding runs ahead of the line being read. A mark that no valid text contains lets an error name its line.
_UNDECODABLE = "\udcff"
_MARK_ERRORS = "pdbsqlite.mark"
codecs.register_error(_MARK_ERRORS, lambda error: (_UNDECODABLE, cast(UnicodeDecodeError, error).end))


class TextFile:
    """A text file that can be read line by line, any number of times.

    A byte-order mark decides the encoding, then `encoding`, then UTF-8. Code pages are never guessed.
    `progress` is called now and then with the share of the file read so far.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | InputFile,
        encoding: str | None = None,
        progress: Callable[[float], None] | None = None,
        may_be_json: bool = False,
    ) -> None:
        self.input = path if isinstance(path, InputFile) else InputFile(path)
        self.path, self.error, self.warn = self.input.path, self.input.error, self.input.warn
        self._progress, start = progress, self.input.start
        if kind := kind_of_bytes(start):
            raise self.error(f"this is {kind}")
        marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark))
        self._encoding = next(marked, None) or encoding or _unmarked_encoding(start)
        self._is_binary = self._encoding == "utf-8" and is_binary(start)
        with suppress(LookupError, UnicodeError):  # reading the lines says what is wrong with the encoding
            text = start.decode(self._encoding, "ignore")
            if (kind := kind_of_text(text)) and not (may_be_json and is_json_lines(text)):
                raise self.error(f"this is {kind}")

    def lines(self) -> Iterator[str]:
        """Each line in composed form (NFC), ending in a line feed if it has an ending."""
        try:
            with self.input.open() as raw, io.TextIOWrapper(raw, self._encoding, _MARK_ERRORS) as stream:
                size = os.fstat(raw.fileno()).st_size
                for number, line in enumerate(stream, 1):
                    if self._progress and number % _LINES_BETWEEN_REPORTS == 0:
                        self._progress(raw.tell() / size)
                    yield line if line.isascii() else self._normalized(line, number)
        except LookupError as error:
            raise self.error(f"unknown encoding {self._encoding!r}") from error
        except (OSError, UnicodeError) as error:
            raise self.error(str(error)) from error

    def _normalized(self, line: str, number: int) -> str:
        if _UNDECODABLE in line:
            if self._is_binary:
                raise self.error("this is binary data, not text; export its rows as CSV")
            near = line[max(0, line.index(_UNDECODABLE) - 20) :].replace(_UNDECODABLE, "?").strip()
            raise self.error(
                f"{excerpt(near)} is not valid {self._encoding}; save the file as UTF-8, "
                "or name its encoding, as in --encoding cp1252",
                number,
            )
        # Files joined end to end have byte-order marks on later lines too.
        return unicodedata.normalize("NFC", line.removeprefix("\ufeff"))


def excerpt(text: str) -> str:
    """The start of some input, quoted for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _unmarked_encoding(start: bytes) -> str:
    """UTF-16 without a mark shows in the zero byte beside each ASCII character."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
