"""Which parts of a resolved SELECT differ from world to world."""

from collections.abc import Hashable
from copy import copy
from typing import Any
from weakref import WeakKeyDictionary

from pdbsqlite._analysis.syntax import Expr, Select, Source
from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Declined
from pdbsqlite._recent import Recent
from pdbsqlite._sql.full_text import ExternalContent
from pdbsqlite._sql.schema import Column
from pdbsqlite._variables.declared import UncertainTable


class Uncertainty:
    """Made for one whole statement, since a table counts as uncertain only where its uncertain columns are read."""

    def __init__(self, model: Model, select: Select) -> None:
        self._model, self._known = model, WeakKeyDictionary[Expr, tuple[bool, bool]]()
        self.splits = Recent[Hashable, Any](4)  # of its joins
        self.fields: dict[Source, list[str]] = {}  # each source's uncertain columns that are read
        for source in select.all_sources():
            index = source.relation and ExternalContent.of(model.schema, source.relation)
            if index and not model.tables.keys().isdisjoint(index.tables):
                raise Declined("it reads a full-text index of an uncertain table")
        for expr in select.columns():
            assert expr.source is not None and expr.column is not None
            table = self.table(expr.source)
            if table is None or not table.depends_on_uncertain(expr.column):
                continue
            if expr.column.generated:
                raise Declined(f"it reads {expr.column.name}, which is generated from an uncertain column")
            names = self.fields.setdefault(expr.source, [])
            if expr.column.name not in names:
                names.append(expr.column.name)

    def _copy(self) -> "Uncertainty":
        own = copy(self)
        own._known, own.splits = WeakKeyDictionary(), Recent(4)
        return own

    def within(self, select: Select) -> "Uncertainty":
        """As seen from a subquery, for which the outer query's values are given."""
        inner, own = self._copy(), select.all_sources()
        inner.fields = {source: names for source, names in self.fields.items() if source in own}
        return inner

    def for_copies(self, copies: dict[Source, Source | None]) -> "Uncertainty":
        """For a copy of one join, which reads no other uncertain source."""
        own = self._copy()
        own.fields = {new: self.fields[old] for old, new in copies.items() if new and old in self.fields}
        return own

    def table(self, source: Source) -> UncertainTable | None:
        return None if source.relation is None else self._model.tables.get(source.relation)

    def has_uncertain_rows(self, source: Source) -> bool:
        table = self.table(source)
        return table is not None and table.rows is not None

    def is_field(self, expr: Expr) -> bool:
        """Whether this is an uncertain column of a table."""
        return (
            expr.source is not None and expr.column is not None and expr.column.name in self.fields.get(expr.source, ())
        )

    def numbers_of(self, source: Source) -> list[Column]:
        """Its columns of uncertain numbers that are read."""
        table = self.table(source)
        declared = [table.columns[name] for name in self.fields.get(source, ())] if table else []
        return [own.column for own in declared if own.is_number]

    def in_source(self, source: Source) -> bool:
        if source.select is not None:
            return self.in_select(source.select)
        return source in self.fields or self.has_uncertain_rows(source)

    def in_select(self, select: Select) -> bool:
        """Whether it has uncertain sources of its own, at any depth."""
        return any(source.select is None and self.in_source(source) for source in select.all_sources())

    def _of(self, expr: Expr) -> tuple[bool, bool]:
        if (found := self._known.get(expr)) is None:
            inner = list(map(self._of, expr.children))
            in_subquery = any(own for own, _ in inner) or any(map(self.in_select, expr.selects))
            read = [expr, *(column for select in expr.selects for column in select.free_columns())]
            found = in_subquery, in_subquery or any(own for _, own in inner) or any(map(self.is_field, read))
            self._known[expr] = found
        return found

    def in_subquery(self, expr: Expr) -> bool:
        return self._of(expr)[0]

    def in_expr(self, expr: Expr) -> bool:
        return self._of(expr)[1]
