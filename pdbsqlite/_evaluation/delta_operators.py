"""The operators of a maintained query. Each `step` gives the rows that have come (+1) and gone (-1) since the last.

Operators are made once, as templates, and copied for each chain.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Protocol

import apsw

from pdbsqlite._evaluation.accumulators import Accumulator, accumulator
from pdbsqlite._lineage.finisher import Finisher
from pdbsqlite._sql.values import Collation, Row, RowIndex

Changes = Iterable[tuple[Row, int]]
Bindings = dict[str, Any]


class Operator(Protocol):
    def fresh(self) -> "Operator": ...

    def step(self, db: apsw.Connection, bindings: Bindings) -> Changes: ...


@dataclass
class Constant:
    sql: str
    _done: bool = field(default=False, init=False)

    def fresh(self) -> "Constant":
        return replace(self)

    def step(self, db: apsw.Connection, bindings: Bindings) -> Changes:
        done, self._done = self._done, True
        return [] if done else [(row, 1) for row in db.execute(self.sql, bindings)]


@dataclass
class Stored:
    """Keeps a subquery's rows in a table, whose triggers then make it a source like any other."""

    table: str
    width: int
    child: Operator
    _rowids: dict[Hashable, list[int]] = field(default_factory=dict, init=False)
    _next: "count[int]" = field(default_factory=count, init=False)

    def fresh(self) -> "Stored":
        return replace(self, child=self.child.fresh())

    def update(self, db: apsw.Connection, bindings: Bindings) -> None:
        net: Counter[tuple[Row, Row]] = Counter()
        for row, sign in self.child.step(db, bindings):
            net[row, tuple(map(type, row))] += sign
        for key, change in net.items():
            rowids = self._rowids.setdefault(key, [])
            for _ in range(change):
                rowids.append(next(self._next))
                db.execute(f"INSERT INTO {self.table} VALUES (?{', ?' * self.width})", (rowids[-1], *key[0]))
            for _ in range(-change):
                db.execute(f"DELETE FROM {self.table} WHERE rowid = ?", (rowids.pop(),))
            if not rowids:
                del self._rowids[key]


@dataclass
class Join:
    """Selection, projection and join, with any subqueries.

    A table holds the result with the keys of the rows that each result row came from. Rows that came from a key in
    a delta table are deleted and derived again. Doing so for one source after another is right even when several
    changed at once, because deriving always reads the new world.
    """

    sources: list[Stored]
    everything: tuple[str, str]  # statements that delete and derive; they return the rows
    upset: str | None  # returns a row if a change may affect any result row
    parts: list[tuple[str, str]]
    _started: bool = field(default=False, init=False)

    def fresh(self) -> "Join":
        return replace(self, sources=[source.fresh() for source in self.sources])

    def step(self, db: apsw.Connection, bindings: Bindings) -> Changes:
        for source in self.sources:
            source.update(db, bindings)
        is_upset = not self._started or (self.upset is not None and db.execute(self.upset, bindings).fetchall())
        self._started = True
        for delete, derive in [self.everything] if is_upset else self.parts:
            yield from [(row, -1) for row in db.execute(delete, bindings)]
            yield from [(row, 1) for row in db.execute(derive, bindings)]


@dataclass
class _Group:
    keys: Row
    accumulators: list[Accumulator]
    rows: int = 0
    answer: Row | None = None


@dataclass
class Grouping:
    """The child's rows hold the keys, then a value for each aggregate, then their origin."""

    child: Operator
    collations: list[Collation]
    aggregates: list[tuple[str, bool, Collation]]  # function, DISTINCT, collation
    finisher: Finisher
    is_global: bool
    _groups: dict[Hashable, _Group] = field(default_factory=dict, init=False)

    def fresh(self) -> "Grouping":
        return replace(self, child=self.child.fresh())

    def _group(self, keys: Row) -> tuple[Hashable, _Group]:
        key = tuple(collation.key(value) for collation, value in zip(self.collations, keys))
        if key not in self._groups:
            self._groups[key] = _Group(keys, [accumulator(*aggregate) for aggregate in self.aggregates])
        return key, self._groups[key]

    def step(self, db: apsw.Connection, bindings: Bindings) -> Changes:
        touched = dict([self._group(())] if self.is_global and not self._groups else [])
        values, origin = len(self.collations), len(self.collations) + len(self.aggregates)
        for row, sign in self.child.step(db, bindings):
            key, group = self._group(row[:values])
            touched[key] = group
            if not group.rows:
                group.keys = row[:values]
            group.rows += sign
            for total, value in zip(group.accumulators, row[values:origin]):
                if value is not None:
                    total.add(value, row[origin:], sign)
        for key, group in touched.items():
            before, group.answer = group.answer, None
            if group.rows or self.is_global:
                totals = [total.result() for total in group.accumulators]
                group.answer = self.finisher([group.keys[k] for k in self.finisher.keys], totals)
            else:
                del self._groups[key]
            yield from ((row, sign) for row, sign in ((before, -1), (group.answer, 1)) if row is not None)


@dataclass
class Concatenation:
    arms: list[Operator]

    def fresh(self) -> "Concatenation":
        return Concatenation([arm.fresh() for arm in self.arms])

    def step(self, db: apsw.Connection, bindings: Bindings) -> Changes:
        return (change for arm in self.arms for change in arm.step(db, bindings))


@dataclass
class SetOperation:
    """UNION, INTERSECT or EXCEPT, by counting each row's derivations on either side. DISTINCT is a UNION of one."""

    operator: str
    arms: list[Operator]
    collations: list[Collation]

    def __post_init__(self) -> None:
        self._index = RowIndex(self.collations)
        self._counts: dict[int, list[int]] = {}
        self._shown: dict[int, Row] = {}

    def fresh(self) -> "SetOperation":
        return replace(self, arms=[arm.fresh() for arm in self.arms])

    def step(self, db: apsw.Connection, bindings: Bindings) -> Changes:
        touched = {}
        for side, arm in enumerate(self.arms):
            for row, sign in arm.step(db, bindings):
                number = self._index.number(row)
                self._counts.setdefault(number, [0, 0])[side] += sign
                if sign > 0 or number not in touched:
                    touched[number] = row if sign > 0 else self._index.rows[number]
        for number, row in touched.items():
            left, right = self._counts[number]
            present = {"UNION": left or right, "INTERSECT": left and right, "EXCEPT": left and not right}[self.operator]
            if present and number not in self._shown:
                yield self._shown.setdefault(number, row), 1
            elif not present and number in self._shown:
                yield self._shown.pop(number), -1
