"""Names and text on their way into SQL."""

import string

_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def quote_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def quote_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def fold(name: str) -> str:
    """SQLite ignores the case of ASCII letters only."""
    return name.lower() if name.isascii() else name.translate(_LOWER)
