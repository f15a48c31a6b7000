"""Data frames and arrays, as tables."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import apsw
import numpy as np

from pdbsqlite._api import declaring
from pdbsqlite._api.calls import guarded
from pdbsqlite._api.session import session_of
from pdbsqlite._errors import Error
from pdbsqlite._files.arrow import columns_of_batch
from pdbsqlite._files.tables import append_rows, create_table, stored_columns
from pdbsqlite._files.typed_table import Batches, TypedTable
from pdbsqlite._result import import_extra

_BATCH = 65_536  # rows; chosen


@guarded
def load(db: apsw.Connection, table: str, frame: Any, *, append: bool = False) -> int:
    """Copies a data frame, an Arrow table, an array or a dictionary of columns into a table. Returns the row count."""
    source = TypedTable(*_batches_of(frame), lambda message: Error(f"the frame for {table}: {message}"))
    columns = {column.name: column.type for column in source.columns}
    with session_of(db).writing(db):
        if not (append and stored_columns(db, table)):
            return create_table(db, table, columns, source.rows())
        count = append_rows(db, table, columns, source.rows())
        declaring.check_rows(db, table)
    return count


def _batches_of(frame: Any) -> tuple[list[str], Batches]:
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(frame, pandas.Series):
        frame = frame.to_frame()
    if pandas is not None and isinstance(frame, pandas.DataFrame):
        named = [(name, frame.index.get_level_values(at)) for at, name in enumerate(frame.index.names)]
        named = [(name, level) for name, level in named if name is not None and name not in frame.columns]
        return _sliced([*named, *((name, column.array) for name, column in frame.items())])
    if hasattr(frame, "__arrow_c_stream__"):
        arrow = import_extra("pyarrow", "parquet")
        try:
            whole = arrow.RecordBatchReader.from_stream(frame).read_all()  # a stream can be read only once
        except (arrow.ArrowException, TypeError) as error:
            raise Error(f"the frame cannot be read as an Arrow table: {error}") from error
        return whole.column_names, lambda: map(columns_of_batch, whole.to_batches(_BATCH))
    if isinstance(frame, np.ndarray) and frame.dtype.names and frame.ndim == 1:
        return _sliced([(name, frame[name]) for name in frame.dtype.names])
    if isinstance(frame, np.ndarray) and frame.ndim in (1, 2):
        matrix = frame if frame.ndim == 2 else frame[:, None]
        return _sliced([("", np.ravel(column)) for column in matrix.T])
    if isinstance(frame, Mapping):
        return _sliced(list(frame.items()))
    raise Error(
        f"load takes a data frame, an Arrow table, an array or a dictionary of columns, not {type(frame).__name__}"
    )


def _sliced(named: Sequence[tuple[Any, Any]]) -> tuple[list[str], Batches]:
    columns = [getattr(column, "array", column) for _, column in named]  # a series would be sliced by its labels
    for (name, _), column in zip(named, columns):
        if isinstance(column, str | bytes | Mapping) or not hasattr(column, "__getitem__") or np.isscalar(column):
            raise Error(f"the column {name!r} must be a sequence of values, not {type(column).__name__}")
        if len(column) != len(columns[0]):
            raise Error(f"the column {name!r} has {len(column):,} values, but the first has {len(columns[0]):,}")
    starts = range(0, len(columns[0]) if columns else 0, _BATCH)
    names = ["_".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name, _ in named]
    return names, lambda: ([_listed(column[start : start + _BATCH]) for column in columns] for start in starts)


def _listed(column: Any) -> list[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "mM":  # `tolist` would give nanoseconds as integers
        return [None if own is np.ma.masked else own for own in column]
    return list(column.to_pylist() if hasattr(column, "to_pylist") else getattr(column, "tolist", lambda: column)())
