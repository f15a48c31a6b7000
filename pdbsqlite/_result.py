"""The answer to a question, as Python sees it."""

import html
import importlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from types import ModuleType
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._errors import Error
from pdbsqlite._sql.quoting import unique_names

_HIDDEN = ("rhat", "ess", "overall", "measure", "rank", "log_weight")
_LEADING = ("world",)  # before the query's columns
_ROWS_DISPLAYED = 20
T = TypeVar("T")


class Row(tuple[Any, ...]):
    """The query's columns, then their statistics. `value` and each statistic are also attributes."""

    value: Any
    probability: float
    stderr: float
    rhat: float | None
    ess: float | None
    mean: float
    stddev: float
    low: float
    high: float
    overall: float
    measure: str
    rank: int
    log_weight: float
    world: int
    name: str
    key: Any
    setting: Any
    chance: float
    conditional: float
    gain: float


class Result:
    """Rows of the query's own columns followed by their statistics."""

    __module__ = "pdbsqlite"

    def __init__(
        self,
        names: Sequence[str],
        values: Sequence[tuple[Any, ...]],
        statistics: Mapping[str, NDArray[Any]],
    ) -> None:
        self._unhidden: tuple[str, ...] = ()
        self._level = 0.95  # as `expectations` was asked
        self._variable_name: Callable[[str, Any], str] = _by_key
        self._names = tuple(names)
        self._values = values
        self._statistics = statistics

    @property
    def columns(self) -> tuple[str, ...]:
        """The name of each item of a row."""
        return self._arranged(self._names, list(self._shown()))

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Row]:
        return map(self._row, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> "Result": ...
    def __getitem__(self, index: int | slice) -> "Row | Result":
        if isinstance(index, slice):
            part = copy(self)
            part._values = self._values[index]
            part._statistics = {name: column[index] for name, column in self._statistics.items()}
            return part
        return self._row(index)

    def __repr__(self) -> str:
        return format_table(self, _ROWS_DISPLAYED)

    def _repr_html_(self) -> str:
        header, *body = _cells(self[:_ROWS_DISPLAYED])

        def line(tag: str, cells: list[str]) -> str:
            # Notebooks typeset what lies between dollar signs, unless each sits in an element of its own.
            escaped = (html.escape(cell).replace("$", "<span>$</span>") for cell in cells)
            return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in escaped) + "</tr>"

        rows = "".join(line("td", cells) for cells in body)
        footer = "".join(f"<p>{note}</p>" for note in _footer(len(body), len(self)))
        return f"<table><thead>{line('th', header)}</thead><tbody>{rows}</tbody></table>{footer}"

    def to_numpy(self) -> NDArray[np.void]:
        """A structured array with one field a column. Text, and columns of mixed type or with NULL, are objects."""
        arrays = self._arrays()
        table = np.empty(len(self), dtype=[(name, array.dtype) for name, array in arrays.items()])
        for name, array in arrays.items():
            table[name] = array
        return table

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` of the columns. Needs the `pandas` extra."""
        return import_extra("pandas", "pandas").DataFrame(self._arrays())

    def plot(self, ax: Any = None) -> Any:
        """Draw on matplotlib axes, new ones by default, and return them. Needs the `plot` extra."""
        from pdbsqlite._plot import draw, draw_gains

        if ax is None:
            ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        names, values = [display(name) for name in self._names], self._values
        if "measure" in self._unhidden:
            values = [(*value, measure) for value, measure in zip(values, self._statistics["measure"])]
        if "gain" in self._statistics:
            variables = list(map(self._variable_name, self._statistics["name"], self._statistics["key"]))
            draw_gains(ax, [", ".join(map(display, value)) for value in values], variables, self._statistics, display)
        else:
            draw(ax, names, values, self._statistics, display, self._level)
        return ax

    def _showing(self, *hidden: str) -> "Result":
        self._unhidden = hidden
        return self

    def _arranged(self, own: Sequence[T], shown: Sequence[T]) -> tuple[T, ...]:
        leading = sum(name in self._statistics for name in _LEADING)
        return (*shown[:leading], *own, *shown[leading:])

    def _shown(self) -> dict[str, NDArray[Any]]:
        first = {name: self._statistics[name] for name in self._unhidden}
        return first | {name: column for name, column in self._statistics.items() if name not in _HIDDEN}

    def _row(self, index: int) -> Row:
        value = tuple(self._values[index])
        numbers = {name: column.item(index) for name, column in self._statistics.items()}
        statistics = {name: None if number != number else number for name, number in numbers.items()}
        row = Row(self._arranged(value, [statistics[name] for name in self._shown()]))
        vars(row).update(statistics, value=value[0] if len(value) == 1 else value)
        return row

    def _arrays(self) -> dict[str, NDArray[Any]]:
        own = [_typed_array([value[i] for value in self._values]) for i in range(len(self._names))]
        return dict(zip(distinct_columns(self), self._arranged(own, list(self._shown().values()))))


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Error(f"this needs {module.partition('.')[0]}: pip install 'pdbsqlite[{extra}]'") from error


def distinct_columns(result: Result) -> list[str]:
    """Column names fit to be keys. Repeats are numbered, and the statistics keep their names."""
    statistics = list(result._shown())
    return list(result._arranged(unique_names((name or "value" for name in result._names), statistics), statistics))


def display(value: Any) -> str:
    """An SQL value on one line, with nothing in it that a terminal would obey."""
    if value is None:
        return "NULL"
    if isinstance(value, bytes):
        return f"x'{value.hex()}'"
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(value))


def format_table(result: Result, limit: int | None = None) -> str:
    """Aligned text: numbers to the right, the rest to the left."""
    from apsw.unicode import text_width

    shown = result[:limit]
    header, *body = _cells(shown)
    widths = [max(map(text_width, column)) for column in zip(header, *body)]
    textual = [any(isinstance(value, str | bytes) for value in column) for column in zip(*shown)]
    textual += [False] * (len(header) - len(textual))

    def line(cells: list[str]) -> str:
        gaps = (" " * (width - text_width(cell)) for cell, width in zip(cells, widths))
        return "  ".join(cell + gap if left else gap + cell for cell, gap, left in zip(cells, gaps, textual)).rstrip()

    rule = ["-" * width for width in widths]
    return "\n".join([*map(line, [header, rule, *body]), *_footer(len(body), len(result))])


def _cells(result: Result) -> list[list[str]]:
    styles: list[Callable[[Any], str]] = [
        _display_statistic if own.dtype == float else display for own in result._shown().values()
    ]
    body = [
        [style(value) for style, value in zip(result._arranged([display] * len(result._names), styles), row)]
        for row in result
    ]
    return [[display(name) for name in result.columns], *body]


def _by_key(name: str, key: Any) -> str:
    return f"{display(name)} {display(key)}"


def _display_statistic(number: float | None) -> str:
    if number is None:
        return "NULL"
    # Four decimals would show a small probability as an impossible one.
    return f"{number:.1e}" if 0 < abs(number) < 0.00005 else f"{number:.4f}"


def _footer(shown: int, total: int) -> list[str]:
    if total == 0:
        return ["(no rows)"]
    return [f"({shown:,} of {total:,} rows)"] if shown < total else []


def _typed_array(column: list[Any]) -> NDArray[Any]:
    kinds = set(map(type, column))
    return np.array(column, dtype=np.int64 if kinds == {int} else np.float64 if kinds == {float} else object)
