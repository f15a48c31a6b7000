"""Ties every name in a SELECT to its column, and merges simple views and subqueries into the SELECT that uses them.

Afterwards each source has a unique alias, every inner join's condition is in WHERE, and no `*`, USING or WITH is left.
"""

from dataclasses import dataclass, field, replace
from itertools import count

from pdbsqlite._analysis.depth import within_stack
from pdbsqlite._analysis.render import render_select
from pdbsqlite._analysis.syntax import Common, Core, Expr, Select, Source, conjuncts, literal, parenthesised, phrase
from pdbsqlite._analysis.typing_rules import recursive_types, result_types
from pdbsqlite._errors import Declined
from pdbsqlite._sql.quoting import fold, quote_text
from pdbsqlite._sql.schema import ROWID_NAMES, Column, Relation, Schema
from pdbsqlite._sql.tokens import tokenize
from pdbsqlite._sql.values import Type

_MAX_SOURCES = 2000  # chosen: views that nest can multiply their tables without bound


@dataclass
class _Visible:
    """A FROM item as the user's names see it."""

    name: str | None
    columns: list[tuple[str, Expr]]
    hidden: dict[str, Expr] = field(default_factory=dict)
    rowid: Expr | None = None
    merged: set[str] = field(default_factory=set)  # columns that USING leaves to the table on the left
    schema: str | None = None

    def find(self, name: str) -> Expr | None:
        return next((expr for own, expr in self.columns if own == name), self.hidden.get(name))


@dataclass
class _Scope:
    outer: "_Scope | None"
    items: list[_Visible] = field(default_factory=list)
    aliases: dict[str, Expr] = field(default_factory=dict)


@dataclass
class _Context:
    """What a table's name means."""

    commons: dict[str, "tuple[Common, _Context, _Scope | None] | Source"] = field(default_factory=dict)
    schema: str | None = None  # a stored view sees only its own


def resolve(text: str, schema: Schema, allows_full_joins: bool = False) -> Select:
    """A RIGHT JOIN becomes a LEFT JOIN. Only layered lineage knows what to do with a FULL one."""
    reach = schema.reach(text)
    if reach.volatile and any(name != "match" and not name.startswith("current_") for name in reach.volatile):
        raise Declined(f"it calls {reach.volatile[0]}(), whose value changes from call to call")
    resolver = _Resolver(schema, reach.collations <= {"binary"})
    select = within_stack(lambda: resolver.select(_parse(text), None, _Context()))
    within_stack(lambda: render_select(select))  # nothing else that is done with the tree recurses further
    if not allows_full_joins and has_full_join(select):
        raise Declined("it has a FULL JOIN")
    return select


def has_full_join(select: Select) -> bool:
    return any(core.has_full_join for own in select.walk() for core in own.cores)


def _parse(text: str) -> Select:
    from pdbsqlite._analysis.parser import parse  # not loaded until some SQL needs it

    return parse(text)


class _Resolver:
    def __init__(self, schema: Schema, only_binary: bool) -> None:
        self._schema = schema
        self._only_binary = only_binary
        self._numbers = count()

    def select(self, select: Select, outer: _Scope | None, context: _Context) -> Select:
        if select.commons:
            context = replace(context, commons=dict(context.commons))
            context.commons.update({common.name: (common, context, outer) for common in select.commons})
        cores, scopes = zip(*(self._core(core, outer, context) for core in select.cores))
        order = [self._order_term(term, select, cores[0], scopes[0], context) for term in select.order]
        limit = select.limit and self._expr(select.limit, _Scope(None), context)
        return Select(list(cores), select.operators, order, limit)

    def _order_term(self, term: Expr, select: Select, core: Core, scope: _Scope, context: _Context) -> Expr:
        expr = term.children[0]
        if expr.kind == "collate":
            return replace(term, parts=[self._order_term(expr, select, core, scope, context), *term.parts[1:]])
        name = expr.bare.path[0] if len(expr.bare.path) == 1 else None
        compound = len(select.cores) > 1
        places = [k for k, own in enumerate(core.names) if own == name and (core.aliased[k] or compound)]
        if compound and not places and ordinal(expr) is None:
            raise Declined("it orders a compound SELECT by an expression")
        first = literal(str(places[0] + 1)) if places else self._expr(expr, scope, context)
        return replace(term, parts=[first, *term.parts[1:]])

    def _core(self, parsed: Core, outer: _Scope | None, context: _Context) -> tuple[Core, _Scope]:
        scope, core = _Scope(outer), Core(distinct=parsed.distinct)
        if parsed.rows is not None:
            rows = [[self._expr(expr, scope, context) for expr in row] for row in parsed.rows]
            return replace(parsed, outputs=rows[0], rows=rows), scope
        items, is_right = list(parsed.sources), any(item.join == "right" for item in parsed.sources)
        if is_right:
            items[:2] = replace(items[1], join="inner", on=[]), replace(items[0], join="left", on=items[1].on)
        conditions = []
        for place, item in enumerate(items):
            conditions.append(self._add_source(item, core, scope, context, place > 1 or not parsed.has_full_join))
            if is_right and place == 1:
                scope.items.reverse()
        for expr, name, aliased in zip(parsed.outputs, parsed.names, parsed.aliased):
            found = _expand(expr, scope) if expr.kind == "star" else [(name, self._expr(expr, scope, context))]
            core.names += [own for own, _ in found]
            core.outputs += [output for _, output in found]
            core.aliased += [aliased or expr.kind == "star"] * len(found)
        for name, output, aliased in zip(core.names, core.outputs, core.aliased):
            if aliased:
                scope.aliases.setdefault(name, _as_value(output))
        for item, target in zip(items, conditions):
            target += [self._expr(condition, scope, context) for condition in item.on]
        core.where += [part for expr in parsed.where for part in conjuncts(self._expr(expr, scope, context))]
        core.group = [self._group_term(expr, core, scope, context) for expr in parsed.group]
        core.having = [self._expr(expr, scope, context) for expr in parsed.having]
        aggregates = [node for expr in core.outputs + core.having for node in expr.walk() if node.kind == "aggregate"]
        if any(node.sources() and node.sources().isdisjoint(core.sources) for node in aggregates) and outer:
            raise Declined("an aggregate in a subquery reads only the outer query's columns")
        core.is_aggregate = bool(aggregates or core.group)
        return core, scope

    def _group_term(self, expr: Expr, core: Core, scope: _Scope, context: _Context) -> Expr:
        if expr.kind == "collate":
            return replace(expr, parts=[self._group_term(expr.children[0], core, scope, context), *expr.parts[1:]])
        place = ordinal(expr)
        return self._expr(expr, scope, context) if place is None else _as_value(core.outputs[place - 1])

    def _add_source(self, item: Source, core: Core, scope: _Scope, context: _Context, may_merge: bool) -> list[Expr]:
        """Returns the list in which the item's ON conditions belong."""
        number = next(self._numbers)
        if number > _MAX_SOURCES:
            raise Declined("it reads too many tables to analyse")
        source = Source(item.join, alias=f"pdb_s{number}")
        names = self._bind(item, source, scope, context)
        name = item.alias if item.alias is not None else item.path[-1] if item.path else None
        if source.select is not None and may_merge and self._can_merge(source, source.select):
            inner = source.select.cores[0]
            core.sources += inner.sources
            core.where += inner.where
            visible = _Visible(name, list(zip(names, map(_as_value, inner.outputs))))
        else:
            if source.select is not None:
                _give_columns(source, source.select)
            core.sources.append(source)
            visible = _visible(name, source, names)
        conditions = source.on if item.join in ("left", "full") else core.where
        shared = [own for own, _ in visible.columns if any(dict(left.columns).get(own) for left in scope.items)]
        for own in shared if item.natural else item.using:
            sides = [next(filter(None, (left.find(own) for left in scope.items)), None), visible.find(own)]
            if sides[0] is None or sides[1] is None:
                raise Declined(f"its column {own!r} was not found")
            conditions.append(Expr("binary", "=", [sides[0], "=", sides[1]]))
            visible.merged.add(own)
        scope.items.append(visible)
        return conditions

    def _bind(self, item: Source, source: Source, scope: _Scope, context: _Context) -> list[str]:
        """Says in `source` what the item reads, and returns the names of its columns."""
        if item.select is not None:
            source.select = self.select(item.select, scope.outer, context)
            return source.select.cores[0].names
        common = context.commons.get(item.path[0]) if len(item.path) == 1 else None
        if isinstance(common, Source):
            common.recursion = source.recursion = f"{common.alias}_again"
            source.columns = [Column(f"c{k}", Type(None, "binary")) for k in range(len(common.using))]
            return common.using
        if common is not None:
            definition, home, outer = common
            source.using = definition.columns or definition.select.cores[0].names
            inner = replace(home, commons={**home.commons, definition.name: source})
            source.select = self.select(definition.select, outer, inner)
            return definition.columns or source.select.cores[0].names
        relation = self._schema.find(item.path[-1], item.path[0] if len(item.path) > 1 else context.schema)
        if relation is None:
            raise Declined(f"its table {item.path[-1]!r} was not found")
        if relation.kind == "view":
            home = _Context(schema=None if relation.schema == "temp" else relation.schema)
            source.select = self.select(_parse(relation.sql), None, home)
        else:
            source.relation, source.columns = relation, list(relation.columns)
            source.arguments = item.arguments and [self._expr(expr, scope, context) for expr in item.arguments]
        return [fold(column.name) for column in relation.columns]

    def _can_merge(self, source: Source, select: Select) -> bool:
        core = select.cores[0]
        if source.join == "left" or source.recursion or len(select.cores) > 1 or select.limit or select.order:
            return False
        if core.distinct or core.is_aggregate or core.has_window or core.has_full_join or not core.sources:
            return False
        # As a column, an expression has a collation that it would lose, or assert, in place.
        return self._only_binary or all(output.bare.kind == "column" for output in core.outputs)

    def _expr(self, expr: Expr, scope: _Scope, context: _Context) -> Expr:
        if expr.kind == "name":
            return _look_up(expr, scope)
        parts: list[str | Expr | Select] = []
        for part in expr.parts:
            if isinstance(part, Select):
                parts.append(self.select(part, scope, context))
            else:
                parts.append(self._expr(part, scope, context) if isinstance(part, Expr) else part)
        resolved = replace(expr, parts=parts)
        if expr.kind == "call" and not expr.clause("window"):
            function = self._schema.function(expr.op, len(expr.arguments))
            if function is not None and function.kind != "s":
                resolved.kind, resolved.op = "aggregate", f"own {expr.op}" if function.is_own else expr.op
        return resolved


def _give_columns(source: Source, select: Select) -> None:
    """A recursive table's use within itself has the same types, which are only known now."""
    types = result_types(select) if source.recursion is None else recursive_types(select)
    source.columns = [Column(f"c{k}", kind) for k, kind in enumerate(types)]
    for expr in select.columns() if source.recursion else ():
        if expr.source and expr.column and expr.source.recursion == source.recursion:
            expr.source.columns, expr.column = source.columns, source.columns[int(expr.column.name[1:])]


def _visible(name: str | None, source: Source, names: list[str]) -> _Visible:
    relation: Relation | None = source.relation
    visible = _Visible(name, [], schema=None if relation is None else fold(relation.schema))
    for own, column in zip(names, source.columns):
        expr = Expr("column", source=source, column=column)
        if column.hidden:
            visible.hidden[own] = expr
        else:
            visible.columns.append((own, expr))
    if relation is not None and relation.rowid:
        rowid = relation.column(relation.rowid) or Column(relation.rowid, Type("INTEGER", None))
        visible.rowid = Expr("column", source=source, column=rowid)
    return visible


def _expand(star: Expr, scope: _Scope) -> list[tuple[str, Expr]]:
    if star.path:
        return [column for item in scope.items if item.name == star.path[0] for column in item.columns]
    return [column for item in scope.items for column in item.columns if column[0] not in item.merged]


def _look_up(name: Expr, innermost: _Scope) -> Expr:
    *qualifiers, own = name.path
    scope: _Scope | None = innermost
    while scope is not None:
        items = [item for item in scope.items if not qualifiers or item.name == qualifiers[-1]]
        if len(qualifiers) > 1:
            items = [item for item in items if item.schema in (qualifiers[0], None)]
        rowids = [item.rowid for item in items if item.rowid and own in ROWID_NAMES]
        found = next(filter(None, (item.find(own) for item in items)), rowids[0] if len(rowids) == 1 else None)
        found = found or (None if qualifiers else scope.aliases.get(own))
        if found is not None:
            return found
        scope = scope.outer
    (token,) = tokenize(str(name.parts[0]))
    if not qualifiers and token.key in ("TRUE", "FALSE"):
        return literal(token.key)
    if not qualifiers and token.text[0] == '"' and ":" not in own and own not in ROWID_NAMES:
        return literal(quote_text(token.unquoted))  # SQLite reads a quoted name that names nothing as a string
    raise Declined(f"its column {own!r} was not found")


def ordinal(expr: Expr) -> int | None:
    bare = expr.bare
    if (bare.kind, bare.op) == ("unary", "+"):
        return ordinal(bare.children[0])
    return int(str(bare.parts[0])) if bare.kind == "literal" and str(bare.parts[0]).isdigit() else None


def _as_value(expr: Expr) -> Expr:
    """The expression, fit to stand where its name did: in GROUP BY a bare 1 would mean the first column."""
    is_constant = all(node.kind in ("literal", "paren", "unary") for node in expr.walk())
    return phrase("coalesce (", expr, ", NULL )") if is_constant else parenthesised(expr)
