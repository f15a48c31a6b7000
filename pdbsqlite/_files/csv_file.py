"""Reads CSV and TSV files, and worksheets, as people save them."""

import math
import re
from collections.abc import Callable, Iterator

import apsw

from pdbsqlite._files.csv_columns import Column, Survey, Value, column_named
from pdbsqlite._files.csv_layout import Grid, Record, find_dialect, find_header
from pdbsqlite._files.input_file import InputFile
from pdbsqlite._files.spelled_numbers import is_number, parse_number
from pdbsqlite._files.text import TextFile, excerpt
from pdbsqlite._files.workbook import Sheet

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt):?", re.IGNORECASE)
Texts = Callable[[str], bool]


class CsvFile:
    """A table in a text file. Opening it reads it once, to check it and to settle the type of each column.

    Whatever is skipped or is stored otherwise than its look suggests gets a warning; what is ambiguous, an error.
    `decimal` is the decimal mark, for when the file does not show it.
    `texts` says which columns are text whatever they hold.
    """

    def __init__(
        self, file: TextFile | Sheet, decimal: str | None = None, has_header: bool = True, texts: Texts | None = None
    ) -> None:
        self._file: TextFile | InputFile = file.file if isinstance(file, Sheet) else file
        self._dialect: Grid = file if isinstance(file, Sheet) else find_dialect(file)
        self._header = find_header(self._file, self._dialect, has_header)
        self._totals_line = self._find_totals()
        surveys = self._survey()
        self._positions = list(surveys)
        as_typed = {at for at, survey in surveys.items() if texts and texts(survey.name)}
        shown = {mark for at in surveys.keys() - as_typed for mark in surveys[at].marks_shown()}
        self.columns = [
            Column(survey.name, "TEXT")
            if at in as_typed
            else survey.decide(self._file, self._dialect.delimiter, decimal, shown)
            for at, survey in surveys.items()
        ]

    def rows(self) -> Iterator[tuple[Value, ...]]:
        """Each row's values, in the order of `columns`."""
        readers = [(position, column.convert) for position, column in zip(self._positions, self.columns)]
        for _, cells in self._records():
            yield tuple([convert(cells[position]) for position, convert in readers])

    def column(self, name: str) -> Column:
        return column_named(self.columns, name, self._file.error)

    def check_probabilities(self, column: Column) -> None:
        """Raise an error that names the first line on which `column` is not a probability."""
        position = self._positions[self.columns.index(column)]
        for line, cells in self._records():
            text = cells[position]
            number = parse_number(text, column.mark)
            if column.type == "TEXT" and number is None:
                number = parse_number(text, ",")
            if number is None or not 0 <= number <= 1:
                hint = "; write percentages with a % sign" if number is not None and 1 < number <= 100 else ""
                message = f"{excerpt(text)} in column {column.name!r} is not a probability from 0 to 1{hint}"
                raise self._file.error(message, line)
        if column.type == "TEXT":
            raise self._file.error(f"the probabilities in column {column.name!r} are not all spelled one way")

    def _body(self) -> Iterator[Record]:
        return body_of(self._file, self._dialect, self._header)

    def _records(self) -> Iterator[Record]:
        return (record for record in self._body() if record.line != self._totals_line)

    def _find_totals(self) -> int | None:
        """The line of a last row that is labelled as a total and does add up the rows above it."""
        last = max(self._body(), default=None)
        if last is None:
            raise self._file.error("there are no rows below the column names", self._header.line)
        label, *rest = filter(None, last.cells)
        if not (rest and _TOTAL.fullmatch(label) and all(map(is_number, rest))):
            return None
        sums = {(position, mark): 0.0 for position, cell in enumerate(last.cells) if is_number(cell) for mark in ".,"}
        for line, cells in self._body():
            for position, mark in sums:
                sums[position, mark] += (line < last.line and parse_number(cells[position], mark)) or 0
        for (position, mark), total in sums.items():
            if total and math.isclose(total, parse_number(last.cells[position], mark) or 0, rel_tol=1e-3):
                self._file.warn("this row of totals is skipped", last.line)
                return last.line
        self._file.warn(f"the row {excerpt(label)} is kept as data, since it is not the sum of the rest", last.line)
        return None

    def _survey(self) -> dict[int, Survey]:
        """A survey for the position of each column that has a name or a value."""
        names = [" ".join(name.replace("\0", " ").split()) for name in self._header.cells]
        surveys = [Survey(name or f"column_{position}") for position, name in enumerate(names, 1)]
        seen: set[str] = set()
        for survey in surveys:
            if survey.name.lower() in seen:
                raise self._file.error(f"two columns are named {excerpt(survey.name)}", self._header.line)
            seen.add(survey.name.lower())
        for line, cells in self._records():
            for survey, cell in zip(surveys, cells):
                survey.see(line, cell)
        return {at: survey for at, survey in enumerate(surveys) if names[at] or survey.numbers or survey.words}


def body_of(file: TextFile | InputFile, dialect: Grid, header: Record) -> Iterator[Record]:
    """The records below the header, each as wide as it."""
    width = len(header.cells)
    named = max(position for position, name in enumerate(header.cells, 1) if name)
    for record in dialect.records():
        line, cells = record
        if line <= header.line:
            continue
        if len(cells) != width:
            if len(cells) < named or any(cells[width:]):
                shown = excerpt(dialect.delimiter.join(cells))
                like = f"on line {header.line}" if header.line else "in the other rows"
                message = f"expected {named} fields as {like}, found {len(cells)}: {shown}"
                raise file.error(message, line)
            record = Record(line, (cells + [""] * width)[:width])
        yield record


def default_table_name(file: TextFile | InputFile) -> str:
    """The file's name, made into one that SQL accepts without quotes."""
    name = re.sub(r"\W+", "_", file.path.stem).strip("_")
    return name if name.isidentifier() and name.upper() not in apsw.keywords else f"t_{name}"
