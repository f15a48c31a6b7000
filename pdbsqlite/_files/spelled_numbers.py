"""Numbers as spreadsheets write them."""

import math
import re

MARKS = (".", ",")
# Text that stands for "no number" in a column of numbers.
MISSING = frozenset(
    {"na", "n/a", "nan", "null", "none", "-", "\\n", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
# What programs write, and nearly every cell is. It needs none of the care below.
PLAIN = re.compile(r"-?(?:0|[1-9][0-9]{0,17})(\.[0-9]+)?")

_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_NO_BREAK_SPACES = "\u00a0\u202f\u2009"
_MINUS_SIGN = "\u2212"


def _grammar(mark: str, separators: str) -> re.Pattern[str]:
    """Leading zeros and a plus before many digits mark a code or a telephone number, which is text."""
    return re.compile(
        rf"""(?!\+\d{{7,}}$) (?P<sign>[-+{_MINUS_SIGN}])? (?=[{mark}]?\d)
        (?P<whole> 0 | [1-9]\d* | [1-9]\d{{0,2}} (?P<separator>[{separators}]) \d{{3}} (?:(?P=separator)\d{{3}})* )?
        (?:[{mark}] (?P<fraction>\d+))? (?:[eE] (?P<exponent>[-+]?\d{{1,3}}))? (?P<percent>[ {_NO_BREAK_SPACES}]?%)?""",
        re.VERBOSE | re.ASCII,
    )


_GRAMMARS = {".": _grammar(".", ",'" + _NO_BREAK_SPACES), ",": _grammar(",", ".'" + _NO_BREAK_SPACES)}


def parse_number(text: str, mark: str) -> int | float | None:
    """The number that `text` spells with this decimal mark, if SQLite can hold it. 25% is 0.25."""
    if plain := PLAIN.fullmatch(text):
        if not plain[1]:
            return int(text)
        if mark == ".":
            return float(text)
    match = _GRAMMARS[mark].fullmatch(text)
    if not match:
        return float(text) if _INFINITY.fullmatch(text) else None
    sign, whole, separator, fraction, exponent, percent = match.groups("")
    digits = ("-" if sign in ("-", _MINUS_SIGN) else "") + (whole.replace(separator, "") or "0")
    if not (fraction or exponent or percent):
        return int(digits) if len(digits) <= 20 and -(2**63) <= int(digits) < 2**63 else None
    # Moving the exponent, where dividing would round, makes 7.3% the very float that 0.073 is.
    number = float(f"{digits}.{fraction or 0}e{int(exponent or 0) - 2 * bool(percent)}")
    return number if math.isfinite(number) else None


def is_number(text: str) -> bool:
    return any(parse_number(text, mark) is not None for mark in MARKS)
