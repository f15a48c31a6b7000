"""SQLite's lexical rules."""

import re
from functools import lru_cache
from typing import NamedTuple

from pdbsqlite._sql.quoting import fold

_PATTERN = r"""
    (?P<space>[ \t\r\n\f\ufeff]+|--[^\n]*|/\*.*?(?:\*/|\Z))
  | (?P<blob>[xX]'[^']*')
  | (?P<string>'[^']*(?:''[^']*)*')
  | (?P<quoted>"[^"]*(?:""[^"]*)*"|`[^`]*(?:``[^`]*)*`|\[[^\]]*\])
  | (?P<number>0[xX][0-9a-fA-F_]+|(?:[0-9][0-9_]*(?:\.[0-9_]*)?|\.[0-9][0-9_]*)(?:[eE][+-]?[0-9][0-9_]*)?)
  | (?P<parameter>\?[0-9]*|[:@$](?:[\w$]|[^\x00-\x7f])+)
  | (?P<word>(?:[A-Za-z_]|[^\x00-\x7f])(?:[\w$]|[^\x00-\x7f])*)
  | (?P<symbol>->>|->|\|\||<<|>>|<=|>=|<>|==|!=|.)
"""


class Token(NamedTuple):
    kind: str  # a group name of the pattern
    text: str
    start: int
    key: str  # a word in capitals or a symbol, and otherwise empty

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def is_name(self) -> bool:
        """SQLite takes a string where only a name can stand."""
        return self.kind in ("word", "quoted", "string")

    @property
    def unquoted(self) -> str:
        if self.kind not in ("quoted", "string"):
            return self.text
        mark = self.text[0]
        return self.text[1:-1] if mark == "[" else self.text[1:-1].replace(mark * 2, mark)

    @property
    def name(self) -> str:
        return fold(self.unquoted)


@lru_cache(maxsize=128)
def tokenize(text: str) -> tuple[Token, ...]:
    return tokenize_once(text)


def tokenize_once(text: str) -> tuple[Token, ...]:
    """For text that will not be seen again, and would only crowd the cache."""
    tokens = []
    for match in re.finditer(_PATTERN, text, re.VERBOSE | re.DOTALL):
        kind, piece = str(match.lastgroup), match.group()
        if kind != "space":
            key = piece.upper() if kind in ("word", "symbol") and piece.isascii() else ""
            tokens.append(Token(kind, piece, match.start(), key))
    return tuple(tokens)


def closing(tokens: tuple[Token, ...], opening: int) -> int:
    """The index of the parenthesis that closes the one at `opening`, or the number of tokens."""
    depth = 0
    for index in range(opening, len(tokens)):
        depth += (tokens[index].key == "(") - (tokens[index].key == ")")
        if not depth:
            return index
    return len(tokens)


def split_commas(tokens: tuple[Token, ...]) -> list[tuple[Token, ...]]:
    parts, first, depth = [], 0, 0
    for index, token in enumerate(tokens):
        depth += (token.key == "(") - (token.key == ")")
        if token.key == "," and not depth:
            parts.append(tokens[first:index])
            first = index + 1
    return [*parts, tokens[first:]]


def spelled(tokens: tuple[Token, ...]) -> str:
    return " ".join(token.text for token in tokens)
