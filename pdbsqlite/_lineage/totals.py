"""COUNT, SUM, TOTAL and AVG as integer counters. Sums are exact, so they do not drift however long a chain runs."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import apsw
import numpy as np

from pdbsqlite._analysis.syntax import Expr, literal, phrase
from pdbsqlite._errors import Declined
from pdbsqlite._graph.ragged import Array
from pdbsqlite._sql.private import private_connection

SUMS = ("sum", "total", "avg")
_LIMB = 31  # bits, so that 2**31 rows cannot overflow a counter
_MAX_LIMBS = 8  # chosen: 248 bits hold doubles that are within 1e58 of each other


def aggregated(aggregate: Expr) -> Expr:
    """What each row gives the aggregate: NULL if it is to be ignored."""
    value = aggregate.arguments[0] if aggregate.arguments else literal("1")
    condition = aggregate.clause("filter")
    return value if condition is None else phrase("CASE WHEN", condition.children[0], "THEN", value, "END")


def as_summand(value: Any) -> int | float:
    """Text and blobs count as SQLite counts them."""
    if isinstance(value, int | float):
        return value
    with closing(private_connection()) as scratch:
        return scratch.execute("SELECT sum(?)", (value,)).get  # type: ignore[no-any-return]


def finish_sum(function: str, count: int, reals: int, scaled: int, scale: int) -> int | float | None:
    """The aggregate of `count` values, `reals` of them not integers, whose exact sum is scaled / 2**scale."""
    if not count:
        return 0.0 if function == "total" else None
    if function == "sum" and not reals:
        if not -(2**63) <= scaled >> scale < 2**63:
            raise apsw.SQLError("integer overflow")
        return scaled >> scale
    try:
        total = scaled / (1 << scale)
    except OverflowError:
        total = math.inf if scaled > 0 else -math.inf
    return total / count if function == "avg" else total


@dataclass(frozen=True)
class Total:
    """An aggregate's counters: for a count, one; for a sum, its values, its reals, and the limbs of its exact sum."""

    function: str
    limbs: int = 0
    scale: int = 0

    @property
    def counters(self) -> list[int]:
        """From 0, with ~counter where it only matters whether the counter is positive."""
        if self.function == "count":
            return [0]
        return [0 if self.function == "avg" else ~0, ~1, *range(2, 2 + self.limbs)]

    def value(self, counters: Sequence[int]) -> Any:
        if self.function == "count":
            return counters[0]
        scaled = sum(limb << (_LIMB * k) for k, limb in enumerate(counters[2:]))
        return finish_sum(self.function, counters[0], counters[1], scaled, self.scale)


def amount_of(aggregate: Expr) -> Expr:
    if aggregate.op not in ("count", *SUMS) or "DISTINCT" in aggregate.parts or aggregate.clause("order"):
        raise Declined(
            f"it has the aggregate {aggregate.op.removeprefix('own ')}({'DISTINCT' * ('DISTINCT' in aggregate.parts)})"
        )
    return phrase(aggregated(aggregate), "IS NOT NULL") if aggregate.op == "count" else aggregated(aggregate)


def encode(function: str, values: list[Any]) -> tuple[Total, Array]:
    """What each distinct value of `amount_of` adds to each counter."""
    if function == "count":
        return Total(function), np.array(values, np.int64)[:, None]
    numbers = [0 if value is None else as_summand(value) for value in values]
    if not all(map(math.isfinite, numbers)):
        raise Declined("it adds up infinite values")
    ratios = [number.as_integer_ratio() for number in numbers]
    scale = max((below.bit_length() - 1 for _, below in ratios), default=0)
    scaled = [(above << scale) // below for above, below in ratios]
    limbs = -(-max((abs(number).bit_length() for number in scaled), default=0) // _LIMB)
    if limbs > _MAX_LIMBS:
        raise Declined("it adds up values of very different magnitudes")
    amounts = np.zeros((len(values), 2 + limbs), np.int64)
    amounts[:, 0] = [value is not None for value in values]
    amounts[:, 1] = [isinstance(number, float) for number in numbers]
    for k in range(limbs):
        amounts[:, 2 + k] = [(abs(n) >> (_LIMB * k) & (1 << _LIMB) - 1) * (1 if n > 0 else -1) for n in scaled]
    return Total(function, limbs, scale), amounts
