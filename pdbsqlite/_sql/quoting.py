"""Names and text on their way into SQL."""

import string
from collections.abc import Iterable
from itertools import count

_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def quote_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def quote_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def fold(name: str) -> str:
    """SQLite ignores the case of ASCII letters only."""
    return name.lower() if name.isascii() else name.translate(_LOWER)


def unique_names(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """Column names that differ from each other and from those taken; a repeat gets :1, :2, as in SQLite."""
    used, found = set(map(fold, taken)), []
    for name in names:
        found.append(next(new for k in count() if fold(new := f"{name}:{k}" if k else name) not in used))
        used.add(fold(found[-1]))
    return found
