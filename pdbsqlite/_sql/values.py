"""SQL values: their affinities, their order, and when DISTINCT takes two for one."""

from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cmp_to_key
from typing import Any, NamedTuple

import apsw
import numpy as np
from numpy.typing import NDArray

from pdbsqlite._native.columns import read_columns
from pdbsqlite._sql.private import private_connection
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.statement import plain_cursor

Row = tuple[Any, ...]
BUILT_IN_COLLATIONS = ("binary", "nocase", "rtrim")
NO_LIMIT = 2**31 - 2  # one more still fits a 32-bit index


class Type(NamedTuple):
    """How an expression's values are compared. None is no affinity, or no collation, which is not BLOB or BINARY."""

    affinity: str | None = None
    collation: str | None = None

    @property
    def declaration(self) -> str:
        return f"{self.affinity or 'BLOB'} COLLATE {quote_name(self.collation or 'binary')}"

    def read(self, column: str) -> str:
        """An expression of this type, from a column declared with `declaration`."""
        if self.affinity:
            return column
        return f"(+{column})" if self.collation else f"coalesce({column}, NULL)"


def affinity_of(declared: str) -> str:
    name = declared.upper()
    if "INT" in name:
        return "INTEGER"
    if any(part in name for part in ("CHAR", "CLOB", "TEXT")):
        return "TEXT"
    if "BLOB" in name or not name:
        return "BLOB"
    return "REAL" if any(part in name for part in ("REAL", "FLOA", "DOUB")) else "NUMERIC"


def as_stored(values: Sequence[Any], affinity: str | None) -> list[Any]:
    """What a column of this affinity would hold."""
    unchanged = {"TEXT": str, "INTEGER": int, "NUMERIC": int, "REAL": float}.get(affinity or "")
    if unchanged is None or all(type(value) is unchanged for value in values):
        return list(values)
    with closing(private_connection()) as scratch:
        scratch.execute(f"CREATE TABLE t(value {affinity}); BEGIN")
        scratch.executemany("INSERT INTO t VALUES (?)", ((value,) for value in values))
        return [value for (value,) in scratch.execute("SELECT value FROM t ORDER BY rowid")]


@dataclass(frozen=True, eq=False)
class Coded:
    """A column of values, each as its index among the distinct ones."""

    codes: NDArray[np.int32]
    values: list[Any]

    @staticmethod
    def of(values: Iterable[Any]) -> "Coded":
        return Coded(*read_columns(zip(values), "v", NO_LIMIT)[0])

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: Any) -> "Coded":
        return Coded(self.codes[rows] if isinstance(rows, slice) else self.codes.take(rows), self.values)

    def tolist(self) -> list[Any]:
        values = self.values
        return [values[code] for code in self.codes.tolist()]

    def ranks(self) -> NDArray[np.int32]:
        """Numbers that sort as `order_key` does."""
        values, rank = self.values, np.zeros(len(self.values), np.int32)
        used = np.flatnonzero(np.bincount(self.codes, minlength=len(values))).tolist()
        is_plain = len(set(map(type, values))) == 1
        rank[sorted(used, key=values.__getitem__ if is_plain else lambda k: order_key(values[k]))] = range(len(used))
        return rank[self.codes]

    def places(self, collation: "Collation") -> NDArray[np.int32]:
        """Each row's place in the order of values, equal values having one place."""
        if set(map(type, self.values)) == {float}:
            return np.unique(self.values, return_inverse=True)[1].astype(np.int32)[self.codes]
        keys = [collation.order(value) for value in self.values]
        order = sorted(range(len(keys)), key=keys.__getitem__)
        rank = np.empty(len(keys), np.int32)
        rank[order] = np.cumsum([k > 0 and keys[order[k - 1]] < keys[code] for k, code in enumerate(order)])
        return rank[self.codes]

    @property
    def is_null(self) -> NDArray[np.bool_]:
        return np.array([value is None for value in self.values], bool)[self.codes]

    def equal_codes(self, collation: "Collation") -> NDArray[np.int32]:
        """Codes that are the same where DISTINCT takes the values to be."""
        if collation.name == "binary" and not {int, float} <= set(map(type, self.values)):
            return self.codes
        seen: dict[Hashable, int] = {}
        merged = [seen.setdefault(collation.key(value), len(seen)) for value in self.values]
        return np.array(merged, np.int32)[self.codes]


def order_key(value: Any) -> tuple[int, Any, bool]:
    """SQLite's order of values under BINARY; then, so that no two values tie, integers before reals."""
    if value is None:
        return 0, 0, False
    return (2 if isinstance(value, str) else 3 if isinstance(value, bytes) else 1), value, isinstance(value, float)


def row_order_key(row: Row) -> list[tuple[int, Any, bool]]:
    return [order_key(value) for value in row]


class Collation:
    """Equality and order under one collation. One that is not built in is asked through the caller's connection."""

    def __init__(self, name: str | None, db: apsw.Connection | None = None) -> None:
        self.name = name or "binary"
        self.on_caller = self.name not in BUILT_IN_COLLATIONS
        self._db = db if self.on_caller else None
        self._representatives: list[str] = []
        self._keys: dict[str, str] = {}

    def compare(self, left: str, right: str) -> int:
        assert self._db is not None
        collate = f"COLLATE {quote_name(self.name)}"
        sql = f"SELECT (?1 > ?2 {collate}) - (?1 < ?2 {collate})"
        return int(plain_cursor(self._db).execute(sql, (left, right)).get)

    def key(self, value: Any) -> Hashable:
        """Equal for values that are equal."""
        if self.name == "binary" or not isinstance(value, str):
            return value  # type: ignore[no-any-return]
        if not self.on_caller:
            return fold(value) if self.name == "nocase" else value.rstrip(" ")
        if value not in self._keys:
            known, wrap = self._representatives, cmp_to_key(self.compare)
            at = bisect_left(known, wrap(value), key=wrap)
            if at == len(known) or self.compare(known[at], value):
                known.insert(at, value)
            self._keys[value] = known[at]
        return self._keys[value]

    def order(self, value: Any) -> tuple[int, Any]:
        """Sorts values as SQLite does."""
        if self.on_caller and isinstance(value, str):
            return 2, cmp_to_key(self.compare)(value)
        return order_key(self.key(value))[:2]


class RowIndex:
    """Numbers rows as DISTINCT tells them apart. Of equal rows it shows the least, whichever came first."""

    def __init__(self, collations: Sequence[Collation]) -> None:
        self.rows: list[Row] = []
        self._keys: list[Callable[[Any], Hashable]] | None = None
        if any(collation.name != "binary" for collation in collations):
            self._keys = [collation.key for collation in collations]
        self._numbers: dict[Row, int] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def number(self, row: Row) -> int:
        key = row if self._keys is None else tuple(key(value) for key, value in zip(self._keys, row))
        number = self._numbers.get(key)
        if number is None:
            number = self._numbers[key] = len(self.rows)
            self.rows.append(row)
        elif (self._keys is not None or float in map(type, self.rows[number])) and (
            row_order_key(row) < row_order_key(self.rows[number])
        ):
            self.rows[number] = row
        return number
