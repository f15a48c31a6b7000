"""Copies parts of a resolved SELECT, with other sources or other expressions in place of some."""

from dataclasses import dataclass, field, replace

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.syntax import Core, Expr, Select, Source, literal, parenthesised


@dataclass
class Substitution:
    sources: dict[Source, Source | None] = field(default_factory=dict)  # None makes all its columns NULL
    columns: dict[str, Expr] = field(default_factory=dict)  # by signature

    def __call__(self, expr: Expr) -> Expr:
        if expr.kind != "column":
            return replace(expr, parts=[self._part(part) for part in expr.parts])
        if expr.source not in self.sources:
            return self.columns.get(signature(expr), expr)
        source = self.sources[expr.source]
        return parenthesised(literal("NULL")) if source is None else replace(expr, source=source)

    def each(self, expressions: list[Expr]) -> list[Expr]:
        return list(map(self, expressions))

    def source(self, source: Source) -> Source:
        """Its copy stands for it from here on."""
        copy = self.sources[source] = replace(source)
        copy.on, copy.arguments = self.each(source.on), source.arguments and self.each(source.arguments)
        copy.select = source.select and self._select(source.select)
        return copy

    def _part(self, part: str | Expr | Select) -> str | Expr | Select:
        return part if isinstance(part, str) else self(part) if isinstance(part, Expr) else self._select(part)

    def _select(self, select: Select) -> Select:
        absent = {source: None for source, copy in self.sources.items() if copy is None}
        cores = list(map(self._core, select.cores))
        found = replace(select, cores=cores, order=self.each(select.order), limit=select.limit and self(select.limit))
        self.sources.update(absent)  # a subquery may look for the very rows that the outer query lacks
        return found

    def _core(self, core: Core) -> Core:
        return replace(
            core,
            sources=list(map(self.source, core.sources)),
            outputs=self.each(core.outputs),
            where=self.each(core.where),
            group=self.each(core.group),
            having=self.each(core.having),
            rows=core.rows and list(map(self.each, core.rows)),
        )
