"""A cursor over the words of a file, for parsers whose errors name a line."""

import math
import re
from collections.abc import Iterator

from pdbsqlite._errors import Error
from pdbsqlite._files.text import TextFile, excerpt

_INTEGER = re.compile(r"[0-9]{1,18}")
_REAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


class Words:
    """`upcoming` is the next word, or None at the end. `line` is that of the last word taken."""

    def __init__(self, file: TextFile, words: Iterator[tuple[int, str]]) -> None:
        self._file = file
        self._words = words
        self.line = 1
        self._next = next(words, None)

    @property
    def upcoming(self) -> str | None:
        return None if self._next is None else self._next[1]

    def take(self, wanted: str) -> str:
        if self._next is None:
            raise self.error(f"expected {wanted}, but the file ends")
        self.line, word = self._next
        self._next = next(self._words, None)
        return word

    def accept(self, word: str) -> bool:
        """Take the next word if it is this one."""
        return self.upcoming == word and bool(self.take(word))

    def expect(self, *choices: str) -> str:
        wanted = " or ".join(map(repr, choices))
        word = self.take(wanted)
        if word not in choices:
            raise self.unexpected(wanted, word)
        return word

    def expect_end(self) -> None:
        if self.upcoming is not None:
            raise self.unexpected("the end of the file", self.take("more"))

    def integer(self, wanted: str, allowed: range | None = None) -> int:
        word = self.take(wanted)
        if not _INTEGER.fullmatch(word):
            raise self.unexpected(wanted, word)
        if allowed is not None and int(word) not in allowed:
            raise self.unexpected(f"{wanted} from {allowed.start} to {allowed.stop - 1}", word)
        return int(word)

    def log_weight(self) -> float:
        """The logarithm of a number that is not negative, even of one too large or small for a float."""
        wanted = "a number that is not negative"
        word = self.take(wanted)
        if not _REAL.fullmatch(word):
            raise self.unexpected(wanted, word)
        if 1e-300 < float(word) < math.inf:
            return math.log(float(word))
        mantissa, _, exponent = word.lower().partition("e")
        if not 0 <= float(mantissa) < math.inf or len(exponent) > 9:
            raise self.unexpected(wanted, word)
        return math.log(float(mantissa)) + int(exponent or 0) * math.log(10) if float(mantissa) else -math.inf

    def unexpected(self, wanted: str, word: str) -> Error:
        return self.error(f"expected {wanted}, found {excerpt(word)}")

    def error(self, message: str, line: int | None = None) -> Error:
        return self._file.error(message, line or self.line)
