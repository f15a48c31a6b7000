"""Reads Parquet files and Arrow's batches."""

from collections.abc import Iterator, Sequence
from typing import Any

from pdbsqlite._files.input_file import InputFile
from pdbsqlite._files.typed_table import TypedTable
from pdbsqlite._result import import_extra


def columns_of_batch(batch: Any) -> list[list[Any]]:
    types = import_extra("pyarrow", "parquet").types
    # Python's own times end at microseconds.
    cast = [
        own.cast("string") if getattr(own.type, "unit", None) == "ns" and types.is_time(own.type) else own
        for own in batch.columns
    ]
    return [own.to_pylist() for own in cast]


def parquet_names(file: InputFile) -> list[str]:
    arrow, parquet = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        with file.open() as stream:
            return list(parquet.read_schema(stream).names)
    except (arrow.ArrowException, OSError) as error:
        raise file.error(str(error)) from error


def parquet_batches(file: InputFile, names: Sequence[str] | None = None) -> Iterator[list[list[Any]]]:
    arrow, parquet = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        with file.open() as stream:
            for batch in parquet.ParquetFile(stream).iter_batches(columns=names):
                yield columns_of_batch(batch if names is None else batch.select(names))
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise file.error(str(error)) from error


def read_parquet(file: InputFile) -> TypedTable:
    return TypedTable(parquet_names(file), lambda: parquet_batches(file), file)
