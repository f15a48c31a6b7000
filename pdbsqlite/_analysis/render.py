"""Writes a resolved tree back as SQL, optionally with some expressions replaced."""

from collections.abc import Callable, Iterable, Sequence

from pdbsqlite._analysis.syntax import Core, Expr, Select, Source
from pdbsqlite._sql.quoting import quote_name

Replace = Callable[[Expr], str | None]


def _nothing(_: Expr) -> None:
    return None


def render(expr: Expr, replace: Replace = _nothing) -> str:
    replacement = replace(expr)
    if replacement is not None:
        return replacement
    if expr.source is not None and expr.column is not None:
        return f"{expr.source.alias}.{quote_name(expr.column.name)}"
    return " ".join(
        part
        if isinstance(part, str)
        else render(part, replace)
        if isinstance(part, Expr)
        else render_select(part, replace)
        for part in expr.parts
    )


def signature(expr: Expr) -> str:
    """Equal for expressions that are written alike."""
    return render(expr.bare)


def all_of(conditions: Iterable[Expr], replace: Replace = _nothing) -> str:
    return " AND ".join(f"({render(condition, replace)})" for condition in conditions) or "1"


def render_table(source: Source, replace: Replace = _nothing) -> str:
    """What stands before the source's alias."""
    if source.relation is not None:
        arguments = ", ".join(render(argument, replace) for argument in source.arguments or ())
        return source.relation.qualified + (f"({arguments})" if source.arguments else "")
    if source.select is None:
        return source.table or str(source.recursion)
    name, columns = source.recursion or "pdb_derived", ", ".join(column.name for column in source.columns)
    if source.recursion is None and source.select.cores[0].rows is None:
        return f"({render_select(source.select, replace)})"
    return f"(WITH {name}({columns}) AS ({render_select(source.select, replace)}) SELECT {columns} FROM {name})"


def render_joins(
    sources: Sequence[Source], replace: Replace = _nothing, tables: dict[Source, str] | None = None
) -> str:
    """The sources, each after its join operator. `tables` overrides the text of some."""
    joins = []
    for source in sources:
        table = (tables or {}).get(source) or render_table(source, replace)
        on = f" ON {all_of(source.on, replace)}" if source.join in ("left", "full") else ""
        # A function's arguments must be known before it is called.
        join = "cross" if source.arguments and source.join == "inner" else source.join
        joins.append(f" {join.upper()} JOIN {table} AS {source.alias}{on}")
    return "".join(joins)


def render_from(sources: Sequence[Source], replace: Replace = _nothing, tables: dict[Source, str] | None = None) -> str:
    if not sources:
        return ""
    joins = render_joins(sources, replace, tables)
    if sources[0].join == "full":  # by itself, it stands for the rows that the other side finds
        joins = joins.replace("FULL", "INNER", 1)
    return f" FROM (SELECT 1){joins}" if sources[0].join in ("left", "full") else " FROM" + joins[len(" INNER JOIN") :]


def render_core(core: Core, replace: Replace = _nothing) -> str:
    if core.rows is not None:
        return "VALUES " + ", ".join(f"({', '.join(render(expr, replace) for expr in row)})" for row in core.rows)
    outputs = ", ".join(f"{render(expr, replace)} AS c{k}" for k, expr in enumerate(core.outputs))
    sql = f"SELECT {'DISTINCT ' * core.distinct}{outputs}{render_from(core.sources, replace)}"
    if core.where:
        sql += f" WHERE {all_of(core.where, replace)}"
    if core.group:
        sql += " GROUP BY " + ", ".join(render(expr, replace) for expr in core.group)
    return sql + (f" HAVING {all_of(core.having, replace)}" if core.having else "")


def render_select(select: Select, replace: Replace = _nothing) -> str:
    sql = render_core(select.cores[0], replace)
    for operator, core in zip(select.operators, select.cores[1:]):
        sql += f" {operator} {render_core(core, replace)}"
    if select.order:
        sql += " ORDER BY " + ", ".join(render(term, replace) for term in select.order)
    return sql + (f" {render(select.limit, replace)}" if select.limit else "")
