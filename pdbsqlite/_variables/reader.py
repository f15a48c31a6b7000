"""Reads columns from the caller's connection in bulk, within the limits."""

import re
from dataclasses import dataclass
from itertools import compress, count
from typing import Any

import apsw
import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._errors import LimitError as LimitError
from pdbsqlite._graph.ragged import Array
from pdbsqlite._native.columns import NotANumber, TooManyRows, read_columns
from pdbsqlite._options import Common
from pdbsqlite._sql.schema import Schema
from pdbsqlite._sql.statement import plain_cursor
from pdbsqlite._sql.tokens import tokenize_once
from pdbsqlite._sql.values import NO_LIMIT, Coded
from pdbsqlite._sql.watching import STEPS_FOR_A_ROW, Stopwatch, fair_steps, watched

_HANDLE = re.compile(r"(?<=\d)\(\d+\)")  # of supplied rows, which differs each time
NULL_ID = np.iinfo(np.int64).min


class BadWeight(Error):
    """A factor returned something that is not a log weight."""


@dataclass
class Reader:
    """Serves one call, so nothing that outlives the call may hold it."""

    schema: Schema
    options: Common
    control: Control
    rows: int = 0  # in the uncertain tables
    is_for_query: bool = False  # a query's time limit is stricter than that of the model's SQL

    @property
    def db(self) -> apsw.Connection:
        return self.schema.db

    @property
    def max_matches(self) -> int:
        return self.options.max_matches or min(20_000_000 + 10 * self.rows, NO_LIMIT)

    def read(
        self, sql: str, bindings: dict[str, Any], kinds: str, limit: int = NO_LIMIT, supplied: int = 0
    ) -> list[Any]:
        """For each of `kinds`, an array, or a `Coded` for v. `supplied` rows come from elsewhere than the tables."""
        self.control.check()
        reach = self.schema.reaches.get((_HANDLE.sub("(0)", sql),), lambda: self.schema.reach_of(tokenize_once(sql)))
        steps = fair_steps(self.schema, reach, not self.is_for_query) + STEPS_FOR_A_ROW * supplied
        stopwatch, returned = Stopwatch("one run of it", steps, self.control), count(1)

        def check() -> None:
            # SQL that is returning rows is getting on, and there is a limit to those.
            stopwatch.steps = steps + STEPS_FOR_A_ROW * next(returned)
            stopwatch.check()

        cursor = plain_cursor(self.db)
        try:
            with watched(self.db, check), stopwatch:
                rows = cursor.execute(sql, bindings, can_cache=False)
                columns = read_columns(compress(rows, returned), kinds, limit)
        except NotANumber as error:
            raise not_a_weight(error.args[0]) from None
        finally:
            cursor.close(True)
        return [Coded(*column) if kind == "v" else column[0] for kind, column in zip(kinds, columns)]

    def count(self, rest: str, bindings: dict[str, Any], limit: int, supplied: int = 0) -> int:
        """How many rows a join has, up to one more than `limit`."""
        sql = f"SELECT count(*) FROM (SELECT 1 {rest} LIMIT {limit + 1})"
        return int(self.read(sql, bindings, "i", supplied=supplied)[0][0])

    def read_join(
        self, outputs: list[str], rest: str, bindings: dict[str, Any], kinds: str, spare: int = 0
    ) -> list[Any]:
        """Like `read`, but a join that looks runaway is counted first, which is quick and takes no memory.

        `spare` rows are expected, and do not count towards the limit.
        """
        sql, limit = f"SELECT {', '.join(outputs)} {rest}", self.max_matches + spare
        try:
            return self.read(sql, bindings, kinds, min(limit, 1_000_000 + 2 * self.rows + spare), spare)
        except TooManyRows:
            self.check_matches(self.count(rest, bindings, limit, spare) - spare)
        return self.read(sql, bindings, kinds, supplied=spare)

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
