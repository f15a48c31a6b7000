"""Aggregates that rows can leave as well as join."""

import math
from collections import Counter
from collections.abc import Hashable
from typing import Any, Protocol

from pdbsqlite._lineage.totals import SUMS, as_summand, finish_sum
from pdbsqlite._sql.values import Collation, Row, row_order_key

FUNCTIONS = ("count", *SUMS, "min", "max")
_SCALE = 1074  # every double is a whole multiple of 2**-1074


class Accumulator(Protocol):
    def add(self, value: Any, origin: Row, sign: int) -> None:
        """`value` is not NULL. `origin` holds the keys of the rows that it came from."""

    def result(self) -> Any: ...


def accumulator(function: str, distinct: bool, collation: Collation) -> Accumulator:
    if function in ("min", "max"):
        return _Extreme(function == "max", collation)
    plain = _Count() if function == "count" else _Sum(function)
    return _Distinct(plain, collation) if distinct else plain


class _Count:
    def __init__(self) -> None:
        self._count = 0

    def add(self, value: Any, origin: Row, sign: int) -> None:
        self._count += sign

    def result(self) -> int:
        return self._count


class _Sum:
    def __init__(self, function: str) -> None:
        self._function = function
        self._count = self._reals = self._scaled = 0
        self._infinities: Counter[float] = Counter()

    def add(self, value: Any, origin: Row, sign: int) -> None:
        number = as_summand(value)
        self._count += sign
        self._reals += sign * isinstance(number, float)
        if math.isinf(number):
            self._infinities[number] += sign
        else:
            above, below = number.as_integer_ratio()
            self._scaled += sign * (above << (_SCALE + 1 - below.bit_length()))

    def result(self) -> Any:
        infinities = list(+self._infinities)
        if infinities:
            return infinities[0] if len(infinities) == 1 else None
        return finish_sum(self._function, self._count, self._reals, self._scaled, _SCALE)


class _Spellings:
    """Values that are equal, such as 1 and 1.0. SQLite keeps the first that it meets, so the least origin wins."""

    def __init__(self) -> None:
        self.by_spelling: dict[tuple[type, Any], Counter[Row]] = {}

    def add(self, value: Any, origin: Row, sign: int) -> None:
        origins = self.by_spelling.setdefault((type(value), value), Counter())
        origins[origin] += sign
        if not origins[origin]:
            del origins[origin]
            if not origins:
                del self.by_spelling[type(value), value]

    def first(self) -> Any:
        spellings = self.by_spelling
        if len(spellings) <= 1:
            return next(iter(spellings), (None, None))[1]
        return min(spellings, key=lambda spelling: min(map(row_order_key, spellings[spelling])))[1]


class _Distinct:
    def __init__(self, inner: Accumulator, collation: Collation) -> None:
        self._inner, self._collation = inner, collation
        self._values: dict[Hashable, _Spellings] = {}

    def add(self, value: Any, origin: Row, sign: int) -> None:
        key = self._collation.key(value)
        spellings = self._values.setdefault(key, _Spellings())
        before = spellings.first()
        spellings.add(value, origin, sign)
        for spelling, change in ((before, -1), (spellings.first(), 1)):
            if spelling is not None:
                self._inner.add(spelling, (), change)
        if not spellings.by_spelling:
            del self._values[key]

    def result(self) -> Any:
        return self._inner.result()


class _Extreme:
    """The values are searched again only when the extreme one leaves."""

    def __init__(self, is_max: bool, collation: Collation) -> None:
        self._pick, self._collation = max if is_max else min, collation
        self._values: dict[Hashable, _Spellings] = {}
        self._best: Hashable = None

    def add(self, value: Any, origin: Row, sign: int) -> None:
        key = self._collation.key(value)
        spellings = self._values.setdefault(key, _Spellings())
        spellings.add(value, origin, sign)
        if not spellings.by_spelling:
            del self._values[key]
            self._best = None if key == self._best else self._best
        elif self._best is not None:
            self._best = self._pick(self._best, key, key=self._collation.order)

    def result(self) -> Any:
        if self._best is None and self._values:
            self._best = self._pick(self._values, key=self._collation.order)
        return None if self._best is None else self._values[self._best].first()
