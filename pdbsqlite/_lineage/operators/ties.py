"""The order in which rows reach SQLite's sort, which keeps the earlier of two that tie. SQL itself leaves it open."""

from pdbsqlite._analysis.render import render_select
from pdbsqlite._analysis.syntax import Core, Expr, Select
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Column, Relation
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.values import Type


def tie_breakers(compilation: Compilation, select: Select) -> list[Expr]:
    """Terms of an ORDER BY that no two rows tie in. There are none if the order is not known."""
    core = select.cores[0]
    has_window = any(node.kind == "window" for expr in select.expressions() for node in expr.walk())
    if len(select.cores) > 1 or core.distinct or has_window:
        return []
    return _of_groups(compilation, select) if core.is_aggregate else _of_scan(compilation, core)


def _term(expr: Expr, is_descending: bool = False) -> Expr:
    return Expr("order", parts=[Expr("paren", parts=["(", expr, ")"]), *["DESC"] * is_descending])


def _directions(compilation: Compilation, relation: Relation) -> list[int]:
    """For each column of each of its indexes, whether it is descending."""
    db, schema = compilation.context.reader.db, quote_name(relation.schema)
    indexes = run(db, f"PRAGMA {schema}.index_list({quote_name(relation.name)})").fetchall()
    return [key[3] for index in indexes for key in run(db, f"PRAGMA {schema}.index_xinfo({quote_name(str(index[1]))})")]


def _of_scan(compilation: Compilation, core: Core) -> list[Expr]:
    """One table without indexes is scanned by rowid."""
    relation = core.sources[0].relation if len(core.sources) == 1 else None
    if relation is None or relation.kind != "table" or not relation.rowid or _directions(compilation, relation):
        return []
    return [_term(Expr("column", source=core.sources[0], column=Column(relation.rowid, Type("INTEGER", None))))]


def _of_groups(compilation: Compilation, select: Select) -> list[Expr]:
    """Groups are sorted in the directions of an ORDER BY that has as many terms, or else come from a forward scan."""
    context, core = compilation.context, select.cores[0]
    if not core.group or not select.order or any(key.bare.kind == "literal" for key in core.group):
        return []
    plan = run(context.reader.db, f"EXPLAIN QUERY PLAN {render_select(select)}", context.bindings)
    steps = {step for _, parent, _, step in plan if not parent}
    if "USE TEMP B-TREE FOR ORDER BY" not in steps:
        return []
    if "USE TEMP B-TREE FOR GROUP BY" in steps:
        follows = len(select.order) == len(core.group)
        return [_term(key, follows and "DESC" in select.order[k].parts) for k, key in enumerate(core.group)]
    relations = [source.relation for source in core.sources]
    if len(core.group) == 1 and all(
        own is not None and own.kind == "table" and not any(_directions(compilation, own)) for own in relations
    ):
        return [_term(core.group[0])]
    return []
