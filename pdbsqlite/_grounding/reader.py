"""Reads columns from the caller's connection in bulk, within the limits."""

from dataclasses import dataclass
from typing import Any

import apsw
import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Array
from pdbsqlite._native.columns import NotANumber, TooManyRows, read_columns
from pdbsqlite._options import Common
from pdbsqlite._sql.schema import Schema
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.values import NO_LIMIT, Coded

NULL_ID = np.iinfo(np.int64).min


class LimitError(Error):
    """A stated limit was passed. A query may still be served by a slower evaluator."""


class BadWeight(Error):
    """A factor returned something that is not a log weight."""


@dataclass
class Reader:
    """Serves one call, so nothing that outlives the call may hold it."""

    schema: Schema
    options: Common
    control: Control
    rows: int = 0  # in the uncertain tables

    @property
    def db(self) -> apsw.Connection:
        return self.schema.db

    @property
    def max_matches(self) -> int:
        return self.options.max_matches or min(20_000_000 + 10 * self.rows, NO_LIMIT)

    def read(self, sql: str, bindings: dict[str, Any], kinds: str, limit: int = NO_LIMIT) -> list[Any]:
        """For each of `kinds`, an array, or a `Coded` for v."""
        self.control.check()
        cursor = run(self.db, sql, bindings)
        try:
            columns = read_columns(cursor, kinds, limit)
        except NotANumber as error:
            raise not_a_weight(error.args[0]) from None
        finally:
            cursor.close(True)
        return [Coded(*column) if kind == "v" else column[0] for kind, column in zip(kinds, columns)]

    def read_join(
        self, outputs: list[str], rest: str, bindings: dict[str, Any], kinds: str, spare: int = 0
    ) -> list[Any]:
        """Like `read`, but a join that looks runaway is counted first, which is quick and takes no memory.

        `spare` rows are expected, and do not count towards the limit.
        """
        sql, limit = f"SELECT {', '.join(outputs)} {rest}", self.max_matches + spare
        try:
            return self.read(sql, bindings, kinds, min(limit, 1_000_000 + 2 * self.rows + spare))
        except TooManyRows:
            count = run(self.db, f"SELECT count(*) FROM (SELECT 1 {rest} LIMIT {limit + 1})", bindings).get
        self.check_matches(count - spare)
        return self.read(sql, bindings, kinds)

    def check_matches(self, count: float) -> None:
        if count > self.max_matches:
            raise LimitError(
                f"it joins more than {self.max_matches:,} rows; if no join condition is missing, raise max_matches"
            )

    def check_tables(self, areas: Array) -> None:
        if areas.max(initial=0) > self.options.max_table:
            raise table_too_large(areas.max(), self.options.max_table)
        if areas.sum() > min(max(10 * self.max_matches, self.options.max_table), NO_LIMIT):
            raise LimitError(f"its tables need {areas.sum():,.0f} entries in all, over ten times max_matches")


def table_too_large(entries: float, limit: int) -> LimitError:
    return LimitError(f"it needs a table of {entries:,.0f} entries, and max_table is {limit:,}")


def not_a_weight(value: Any) -> BadWeight:
    kind = "text" if isinstance(value, str) else "a blob" if isinstance(value, bytes) else None
    shown = f"{kind}, {value[:40]!r}," if kind else "+Inf" if value > 0 else "an undefined product"
    return BadWeight(f"it returned {shown} where a log weight must be a number, NULL or -Inf")


def bind_array(bindings: dict[str, Any], values: Array) -> str:
    """A table of the integers, in the column `value`."""
    if not len(values):
        return "(SELECT NULL AS value WHERE 0)"
    name = f"pdb_array{len(bindings)}"
    bindings[name] = apsw.carray(np.ascontiguousarray(values, np.int64))
    return f"carray(:{name})"
