"""Works out what each column of a CSV file holds, from every one of its cells."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pdbsqlite._files.input_file import InputFile
from pdbsqlite._files.spelled_numbers import MARKS, MISSING, PLAIN, parse_number
from pdbsqlite._files.text import TextFile, excerpt

Value = int | float | str | None

# A column is text from its first word on. A few more words settle whether it was meant for numbers.
_WORDS_SURVEYED = 200
_CODE = re.compile(r"\+?[0-9]+")
_AMOUNT = re.compile(r"[$€£¥] ?-?[0-9][0-9.,]*|-?[0-9][0-9.,]*\s?([$€£¥]|[A-Za-z]{1,3})|\([0-9.,]+\)|[0-9.,]+-")
_LOCAL_DATE = re.compile(
    r"\d{1,2}([/.-])\d{1,2}\1\d{4}|\d{1,2}/\d{1,2}/\d\d|\d{4}/\d{1,2}/\d{1,2}"
    r"|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d{1,2}, \d{4}"
)
_IDENTIFIER_NAME = re.compile(r"(.*[_ ])?id", re.IGNORECASE)


class Cell(NamedTuple):
    line: int
    text: str


@dataclass(frozen=True)
class Column:
    name: str
    type: str  # INTEGER, REAL or TEXT
    mark: str = "."

    def convert(self, text: str) -> Value:
        if self.type == "TEXT":
            return text.replace("\u00a0", " ") or None
        number = parse_number(text, self.mark)
        if number is None:
            return None
        return int(number) if self.type == "INTEGER" else float(number)


def column_named(columns: list[Column], name: str, error: Callable[[str], Exception]) -> Column:
    """In any letter case."""
    for column in columns:
        if column.name.lower() == name.strip().lower():
            return column
    raise error(f"there is no column {name!r}; the columns are {', '.join(repr(own.name) for own in columns)}")


class Survey:
    """What one column's cells have shown so far, in constant memory."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.numbers = self.words = 0
        self._amounts = self._dates = 0
        self._floats: set[str] = set()  # the decimal marks under which some cell is not an integer
        self._fractions = False
        # The first cell of each kind, for messages.
        self._word: Cell | None = None
        self._missing: Cell | None = None
        self._ambiguous: Cell | None = None
        self._percent: Cell | None = None
        self._plain: Cell | None = None
        self._needs: dict[str, Cell] = {}

    def see(self, line: int, text: str) -> None:
        if not text or self.words > _WORDS_SURVEYED:
            return
        plain = self._plain and PLAIN.fullmatch(text)
        if plain and (not plain[1] or (self._fractions and "." in self._needs)):
            self.numbers += 1  # such a cell has nothing else to show
            return
        point = parse_number(text, ".")
        comma = parse_number(text, ",") if "." in text or "," in text else point
        number = comma if point is None else point
        if number is None:
            self._see_word(Cell(line, text))
            return
        self.numbers += 1
        if isinstance(point, float):
            self._floats.add(".")
        if isinstance(comma, float):
            self._floats.add(",")
        if isinstance(number, float):
            self._fractions = self._fractions or not (number.is_integer() and abs(number) < 2**53)
        if point is None or comma is None:
            self._needs.setdefault("," if point is None else ".", Cell(line, text))
        elif point != comma:
            self._ambiguous = self._ambiguous or Cell(line, text)
        if text.endswith("%"):
            self._percent = self._percent or Cell(line, text)
        elif number and not self._plain:
            self._plain = Cell(line, text)

    def marks_shown(self) -> set[str]:
        """The decimal mark that this column proves the file to use, if any."""
        return set(self._needs) if not self.words and len(self._needs) == 1 else set()

    def decide(self, file: TextFile | InputFile, delimiter: str, chosen: str | None, shown: set[str]) -> Column:
        """Settle the type. `chosen` is the user's decimal mark and `shown` those proved by the file's columns."""
        if misfit := self._misfit(chosen):
            self._explain_text(file, misfit)
            return Column(self.name, "TEXT")
        if not self.numbers:
            return Column(self.name, "TEXT")
        mark = chosen or next(iter(self._needs), None) or self._presumed_mark(file, delimiter, shown)
        if delimiter == "," and not chosen and (cell := self._needs.get(",")):
            self._warn(file, cell, "is read with a decimal comma; --decimal . keeps such values as text")
        if self._missing:
            self._warn(file, self._missing, "is read as NULL")
        # Data frames write identifiers as 12.0 once one of them is missing.
        identifiers = _IDENTIFIER_NAME.fullmatch(self.name) and not (self._fractions or self._ambiguous)
        return Column(self.name, "REAL" if mark in self._floats and not identifiers else "INTEGER", mark)

    def _see_word(self, cell: Cell) -> None:
        if cell.text.lower() in MISSING:
            self._missing = self._missing or cell
            return
        self.words += 1
        self._word = self._word or cell
        self._amounts += bool(_AMOUNT.fullmatch(cell.text))
        self._dates += bool(_LOCAL_DATE.match(cell.text))

    def _misfit(self, chosen: str | None) -> Cell | None:
        """A cell that keeps the column from being one of numbers."""
        if self._word:
            return self._word
        if chosen and (wrong := [cell for mark, cell in self._needs.items() if mark != chosen]):
            return wrong[0]
        if len(self._needs) == len(MARKS):
            return max(self._needs.values())
        # Beside 25%, a plain 1 could be 1% or 100%.
        return max(self._percent, self._plain) if self._percent and self._plain else None

    def _explain_text(self, file: TextFile | InputFile, misfit: Cell) -> None:
        if 2 * self._dates > self.words:
            self._warn(file, misfit, "is kept as typed; SQLite sorts and computes with dates written as YYYY-MM-DD")
        elif not self.words:
            self._warn(file, misfit, "is spelled unlike the other numbers, so the column is stored as text")
        elif self.numbers + self._amounts >= self.words - self._amounts and not _CODE.fullmatch(misfit.text):
            self._warn(file, misfit, "is not a number, so the column is stored as text")

    def _presumed_mark(self, file: TextFile | InputFile, delimiter: str, shown: set[str]) -> str:
        if len(shown) == 1:
            return next(iter(shown))
        # Semicolons separate fields where the comma is the decimal mark. Elsewhere 1.234 is what programs write.
        if self._ambiguous and ("," in self._ambiguous.text or delimiter == ";" or shown):
            raise file.error(
                f"{excerpt(self._ambiguous.text)} in column {self.name!r} could have a decimal mark or a thousands "
                "separator; name the decimal mark with --decimal . or --decimal ,",
                self._ambiguous.line,
            )
        return "."

    def _warn(self, file: TextFile | InputFile, cell: Cell, message: str) -> None:
        file.warn(f"{excerpt(cell.text)} in column {self.name!r} {message}", cell.line)
