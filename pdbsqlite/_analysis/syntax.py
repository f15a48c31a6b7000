"""The syntax tree of a SELECT. An expression keeps its own tokens, so SQLite reads back exactly what was written."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pdbsqlite._sql.schema import Column, Relation

_CALL_CLAUSES = ("filter", "order", "window")


@dataclass(eq=False)
class Expr:
    kind: str  # name, column, literal, unary, binary, paren, collate, cast, call, aggregate, subquery, exists or other
    op: str = ""  # the operator, function, collation or type
    parts: "list[str | Expr | Select]" = field(default_factory=list)
    path: tuple[str, ...] = ()  # a name's parts, folded
    source: "Source | None" = None
    column: Column | None = None

    @property
    def children(self) -> "list[Expr]":
        return [part for part in self.parts if isinstance(part, Expr)]

    @property
    def arguments(self) -> "list[Expr]":
        return [child for child in self.children if child.kind not in _CALL_CLAUSES]

    def clause(self, kind: str) -> "Expr | None":
        return next((child for child in self.children if child.kind == kind), None)

    @property
    def selects(self) -> "list[Select]":
        return [part for part in self.parts if isinstance(part, Select)]

    @property
    def bare(self) -> "Expr":
        """Without parentheses."""
        return self.children[0].bare if self.kind == "paren" else self

    @property
    def is_rowid(self) -> bool:
        source, column = self.bare.source, self.bare.column
        return bool(source and column and source.relation and column.name == source.relation.rowid)

    def walk(self) -> "Iterator[Expr]":
        """This expression and those in it, but not those of subqueries."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += [part for part in reversed(node.parts) if isinstance(part, Expr)]

    def free_columns(self) -> "list[Expr]":
        """The columns it reads that do not belong to its own subqueries."""
        found = []
        for node in self.walk():
            if node.kind == "column":
                found.append(node)
            for select in node.selects:
                found += select.free_columns()
        return found

    def sources(self) -> "set[Source]":
        return {column.source for column in self.free_columns() if column.source is not None}


@dataclass(eq=False)
class Source:
    """One item of a FROM clause. Parsing fills the first fields; resolving, the rest."""

    join: str = "inner"  # inner, cross or left; for the second source also full or, until it is resolved, right
    path: tuple[str, ...] = ()
    select: "Select | None" = None
    arguments: list[Expr] | None = None  # of a table-valued function
    alias: str | None = None  # once resolved, unique in the statement
    on: list[Expr] = field(default_factory=list)  # once resolved, only an outer join has any
    using: list[str] = field(default_factory=list)
    natural: bool = False

    relation: Relation | None = None
    table: str | None = None  # SQL for rows that stand in for a subquery
    recursion: str | None = None  # the name by which a recursive table, or its use within itself, goes
    columns: list[Column] = field(default_factory=list)

    @property
    def joined_by(self) -> list[Expr]:
        return [*self.on, *(self.arguments or ())]


@dataclass(eq=False)
class Core:
    """A SELECT without compound operators, ORDER BY or LIMIT."""

    outputs: list[Expr] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    where: list[Expr] = field(default_factory=list)  # conjuncts
    group: list[Expr] = field(default_factory=list)
    having: list[Expr] = field(default_factory=list)
    distinct: bool = False
    rows: list[list[Expr]] | None = None  # of VALUES; `outputs` is then the first
    aliased: list[bool] = field(default_factory=list)
    is_aggregate: bool = False

    def expressions(self) -> list[Expr]:
        joined = [expr for source in self.sources for expr in source.joined_by]
        outputs = self.outputs if self.rows is None else [expr for row in self.rows for expr in row]
        return [*outputs, *joined, *self.where, *self.group, *self.having]

    @property
    def has_full_join(self) -> bool:
        return any(source.join == "full" for source in self.sources)

    @property
    def has_window(self) -> bool:
        return any(node.kind == "window" for expr in self.outputs for node in expr.walk())


@dataclass(eq=False)
class Common:
    """A common table expression."""

    name: str
    columns: list[str]
    select: "Select"


@dataclass(eq=False)
class Select:
    cores: list[Core]
    operators: list[str] = field(default_factory=list)
    order: list[Expr] = field(default_factory=list)  # each of kind "order": a term and its direction
    limit: Expr | None = None  # the whole clause
    commons: list[Common] = field(default_factory=list)  # resolving puts them where they are used

    def expressions(self) -> list[Expr]:
        own = [*self.order, *([self.limit] if self.limit else [])]
        return [expr for core in self.cores for expr in core.expressions()] + own

    def subselects(self) -> "list[Select]":
        derived = [source.select for core in self.cores for source in core.sources if source.select is not None]
        return derived + [select for expr in self.expressions() for node in expr.walk() for select in node.selects]

    def walk(self) -> "Iterator[Select]":
        yield self
        for select in self.subselects():
            yield from select.walk()

    def columns(self) -> list[Expr]:
        """Every column that is read, at any depth."""
        nodes = (node for select in self.walk() for expr in select.expressions() for node in expr.walk())
        return [node for node in nodes if node.kind == "column"]

    def all_sources(self) -> list[Source]:
        return [source for select in self.walk() for core in select.cores for source in core.sources]

    def free_columns(self) -> list[Expr]:
        own = set(self.all_sources())
        return [column for column in self.columns() if column.source not in own]


def conjuncts(expr: Expr) -> list[Expr]:
    bare = expr.bare
    if bare.kind == "binary" and bare.op == "AND":
        return [conjunct for child in bare.children for conjunct in conjuncts(child)]
    return [expr]


def phrase(*parts: "str | Expr | Select") -> Expr:
    """An expression made of these parts, with the expressions among them in parentheses."""
    return Expr("other", parts=[parenthesised(part) if isinstance(part, Expr) else part for part in parts])


def parenthesised(expr: Expr) -> Expr:
    return expr if expr.kind in ("column", "paren") else Expr("paren", parts=["(", expr, ")"])


def literal(text: str) -> Expr:
    return Expr("literal", parts=[text])
