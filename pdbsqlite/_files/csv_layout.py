"""Splits a CSV file into records, and finds its delimiter and its header."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Protocol

from pdbsqlite._errors import Error
from pdbsqlite._files.input_file import InputFile
from pdbsqlite._files.spelled_numbers import is_number
from pdbsqlite._files.text import TextFile, excerpt

# On a tie the earlier wins: a comma is the likeliest to be part of a value.
_DELIMITERS = "\t;,|"
_RECORDS_SAMPLED = 200  # chosen: enough to tell the delimiter by
_LONGEST_FIELD = 2**24  # characters; chosen above any real field, since the csv module's 131,072 is not
_PADDING = " \t\n\0\x1a\u00a0\u200b\u3000"
_EXCEL_DIRECTIVE = re.compile(r'"?sep=([^"\n])"?\s*', re.IGNORECASE)


class Record(NamedTuple):
    line: int
    cells: list[str]


class Grid(Protocol):
    """Rows of text cells."""

    @property
    def delimiter(self) -> str: ...

    def records(self) -> Iterator[Record]: ...


def trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


@dataclass(frozen=True)
class Dialect:
    file: TextFile
    delimiter: str
    quoted: bool = True

    def records(self) -> Iterator[Record]:
        """Each record that is not empty, with its cells trimmed."""
        file = self.file
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_FIELD))
        quote = '"' if self.quoted else None
        reader = csv.reader(file.lines(), delimiter=self.delimiter, quotechar=quote, skipinitialspace=True, strict=True)
        line = 1
        try:
            for fields in reader:
                cells = trimmed(fields)
                if any(cells) and not (line == 1 and _EXCEL_DIRECTIVE.fullmatch(self.delimiter.join(fields))):
                    yield Record(line, cells)
                line = reader.line_num + 1
        except csv.Error as error:
            raise file.error(_cause(error, spans_lines=reader.line_num > line), line) from error


def _cause(error: csv.Error, spans_lines: bool) -> str:
    if "field limit" in str(error):
        cure = "close the quote that opens it, or shorten it" if spans_lines else "shorten it"
        return f"a field is longer than {csv.field_size_limit():,} characters; {cure}"
    if "end of data" in str(error):
        return "a quoted field is still open at the end of the file; close the quote, or see if the file is cut short"
    return f"a quoted field does not end where it should ({error}); double any quote inside a field"


def find_dialect(file: TextFile) -> Dialect:
    """The delimiter that gives the most records of one width."""
    if directive := _EXCEL_DIRECTIVE.fullmatch(next(file.lines(), "")):
        return Dialect(file, directive[1])
    # Many programs write tab-separated text with no quoting, so a quote there may be an ordinary character.
    tabs = Dialect(file, "\t", quoted=False)
    if _regularity(tabs) and _quotes_balance(file):
        tabs = Dialect(file, "\t")
    scores = {dialect: _regularity(dialect) for dialect in (tabs, *(Dialect(file, own) for own in _DELIMITERS))}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else Dialect(file, "\t" if file.path.suffix.lower() == ".tsv" else ",")


def find_header(file: TextFile | InputFile, dialect: Grid, has_header: bool = True) -> Record:
    """The record that names the columns, below any title, notes or row of group names."""
    sample = list(islice(dialect.records(), _RECORDS_SAMPLED))
    if not sample:
        raise file.error("the file is empty")
    if not has_header:
        width = max(place for record in sample for place, cell in enumerate(record.cells, 1) if cell)
        width = max(width, min(len(record.cells) for record in sample))
        return Record(0, [f"column_{place}" for place in range(1, width + 1)])
    header = sample[_header_position([record.cells for record in sample])]
    numbers = [cell for cell in header.cells if is_number(cell)]
    if any(not cell.isdigit() for cell in numbers):
        shown = excerpt(dialect.delimiter.join(header.cells))
        raise file.error(
            f"{shown} looks like data; add a line of column names above it, or use --no-header", header.line
        )
    if numbers:
        file.warn(f"this line is taken for the column names, though {excerpt(numbers[0])} is a number", header.line)
    if header is not sample[0]:
        file.warn("this line is taken for the column names, and what is above it is skipped", header.line)
    return header


def _quotes_balance(file: TextFile) -> bool:
    try:
        for _ in Dialect(file, "\t").records():
            pass
    except Error:
        return False
    return True


def _regularity(dialect: Dialect) -> int:
    widths: list[int] = []
    # A wrong delimiter trips over quotes. If the right one does, reading the file will say so.
    with suppress(Error):
        for record in islice(dialect.records(), _RECORDS_SAMPLED):
            widths.append(len(record.cells))
    width = _usual_width(widths)
    if width == 1:
        return 0
    first, count = widths.index(width), widths.count(width)
    return count if first == 0 or (count > 1 and 2 * count > len(widths) - first) else 0


def _usual_width(widths: list[int]) -> int:
    counts = Counter(width for width in widths if width > 1)
    return counts.most_common(1)[0][0] if counts else 1


def _header_position(rows: list[list[str]]) -> int:
    width = _usual_width([len(row) for row in rows])
    regular = [row for row in rows if len(row) == width]
    # Data frames leave their first column unnamed, so it does not count.
    used = [index for index in range(1, width) if any(row[index] for row in regular)]
    if len(regular) == 1 or not used:
        return 0
    complete = (at for at, row in enumerate(rows) if len(row) >= width and all(row[index] for index in used))
    full = next(complete, 0)
    first = next((at for at, row in enumerate(rows[:full]) if any(row[1:]) and not row[0].startswith("#")), full)
    if first == full or any(map(is_number, rows[full])):
        return first
    # The rows above the first full one are notes or group names, or a header with a gap and then data.
    numeric = [index for index in range(width) if any(is_number(row[index]) for row in regular[full + 1 :])]
    sparse = all(2 * sum(map(bool, row)) <= width for row in rows[first:full])
    named = any(rows[full][index] for index in numeric)
    return full if (named and full == first + 1) or sparse else first
