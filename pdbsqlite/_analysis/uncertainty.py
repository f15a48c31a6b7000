"""Which parts of a resolved SELECT differ from world to world."""

from copy import copy

from pdbsqlite._analysis.syntax import Expr, Select, Source
from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Declined
from pdbsqlite._sql.full_text import ExternalContent
from pdbsqlite._variables.declared import UncertainTable


class Uncertainty:
    """Made for one whole statement, since a table counts as uncertain only where its uncertain columns are read."""

    def __init__(self, model: Model, select: Select) -> None:
        self._model = model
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

    def within(self, select: Select) -> "Uncertainty":
        """As seen from a subquery, for which the outer query's values are given."""
        inner, own = copy(self), select.all_sources()
        inner.fields = {source: names for source, names in self.fields.items() if source in own}
        return inner

    def for_copies(self, copies: dict[Source, Source | None]) -> "Uncertainty":
        """For a copy of one join, which reads no other uncertain source."""
        own = copy(self)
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

    def in_source(self, source: Source) -> bool:
        if source.select is not None:
            return self.in_select(source.select)
        return source in self.fields or self.has_uncertain_rows(source)

    def in_select(self, select: Select) -> bool:
        """Whether it has uncertain sources of its own, at any depth."""
        return any(source.select is None and self.in_source(source) for source in select.all_sources())

    def in_subquery(self, expr: Expr) -> bool:
        return any(self.in_select(select) for node in expr.walk() for select in node.selects)

    def in_expr(self, expr: Expr) -> bool:
        return self.in_subquery(expr) or any(map(self.is_field, expr.free_columns()))
