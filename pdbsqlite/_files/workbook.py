"""Reads a sheet of an xlsx workbook as the text that it would have in CSV, but with every digit."""

import datetime
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from pdbsqlite._errors import Error
from pdbsqlite._files.csv_layout import Record, trimmed
from pdbsqlite._files.input_file import InputFile
from pdbsqlite._result import import_extra


class Sheet:
    """The first that is shown and has cells, unless `name` says. Numbers are spelled with the decimal `mark`."""

    delimiter = "\t"

    def __init__(self, file: InputFile, name: str | None, mark: str) -> None:
        self.file, self._mark, library = file, mark, import_extra("openpyxl", "xlsx")
        try:
            # It warns of styles and extensions that it drops, which only matters to those who save again.
            with warnings.catch_warnings(action="ignore"), file.open() as one, file.open() as other:
                values = library.load_workbook(one, read_only=True, data_only=True)
                with closing(values), closing(library.load_workbook(other, read_only=True)) as formulas:
                    title, *others = self._chosen(values, name)
                    self._records = self._read(values[title], formulas[title])
        except (Error, MemoryError):
            raise
        except Exception as error:  # a damaged archive or its XML can raise nearly anything
            raise file.error(f"the workbook cannot be read: {error}") from error
        if others:
            file.warn(f"the sheet {title!r} is read; --sheet chooses among it and {', '.join(map(repr, others))}")

    def records(self) -> Iterator[Record]:
        return iter(self._records)

    def _chosen(self, book: Any, name: str | None) -> list[str]:
        """It is first, before any others that might have been meant."""
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        if name is not None:
            titles = [sheet.title for sheet in book.worksheets]
            for title in (own for own in titles if own.casefold() == name.casefold()):
                return [title]
            raise self.file.error(f"there is no sheet {name!r}; the sheets are {', '.join(map(repr, titles))}")
        shown = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
        titles = [sheet.title for sheet in shown if any(cell is not None for row in sheet.values for cell in row)]
        if not titles:
            raise self.file.error("no sheet that is shown has any values")
        return titles

    def _read(self, values: Any, formulas: Any) -> list[Record]:
        formulas.reset_dimensions()
        records = []
        for line, (cells, typed) in enumerate(zip(values.iter_rows(), formulas.iter_rows()), 1):
            for cell, source in zip(cells, typed):
                if cell.value is None and source.data_type == "f" and cell.data_type != "str":
                    cure = "open the workbook in a spreadsheet and save it"
                    raise self.file.error(f"the formula in {source.coordinate} has no saved value; {cure}", line)
            if any(texts := trimmed([self._text(cell) for cell in cells])):
                records.append(Record(line, texts))
        width = max((len(record.cells) for record in records), default=0)
        return [Record(line, cells + [""] * (width - len(cells))) for line, cells in records]

    def _text(self, cell: Any) -> str:
        value = cell.value
        if isinstance(value, datetime.datetime):
            has_time = value.time() != datetime.time() or "h" in cell.number_format.lower()
            return value.isoformat(" ") if has_time else value.date().isoformat()
        if isinstance(value, datetime.timedelta):
            value = value.total_seconds()
        if isinstance(value, int) and set(cell.number_format) == {"0"} and value >= 0:  # a code, such as 00501
            return str(int(value)).zfill(len(cell.number_format))
        if isinstance(value, int | float):
            text = repr(value + 0)
            return (text + "0" * (text[-4:-3] == "." and "e" not in text)).replace(".", self._mark)  # 1.234 is in doubt
        return "" if value is None else unicodedata.normalize("NFC", str(value))
