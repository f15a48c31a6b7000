"""Recognises the factors over a cluster column that a move can score by the clusters it touches."""

from dataclasses import dataclass, replace

from pdbsqlite._analysis.connectivity import tied_to
from pdbsqlite._analysis.split import equated
from pdbsqlite._analysis.syntax import Core, Expr, Select, Source
from pdbsqlite._analysis.uncertainty import Uncertainty

SAME = {"=": True, "==": True, "IS": True, "<>": False, "!=": False, "IS NOT": False}


@dataclass
class PairShape:
    """A join of two rows that only asks whether they are in one cluster."""

    core: Core
    sources: tuple[Source, Source]
    tests: dict[Expr, bool]  # each comparison of the two clusters -> whether it holds when they are the same
    is_tied: bool  # whether certain equalities lead from one row to the other, so that the pairs can be listed
    is_uniform: bool  # whether every pair of distinct rows counts alike

    @property
    def is_within(self) -> bool:
        """Whether rows in different clusters give nothing."""
        return any(self.tests.get(condition.bare) for condition in self.core.where)


@dataclass
class EntityShape:
    """A sum over clusters, each term reading only that cluster's rows."""

    core: Core  # where the clustered rows are read: the factor's own core, or that of its subquery
    sources: list[Source]
    by_size: bool  # whether nothing matters but how many rows a cluster has


def _nodes(core: Core) -> list[Expr]:
    return [node for expr in core.expressions() for node in expr.walk()]


def _connected(sources: list[Source], ties: list[set[Source]]) -> bool:
    return tied_to(sources[:1], ties) >= set(sources)


def pair_shape(core: Core, uncertainty: Uncertainty) -> PairShape | None:
    sources = [source for source in core.sources if uncertainty.in_source(source)]
    if len(sources) != 2 or any(source.select or source.join == "left" for source in sources):
        return None
    if core.is_aggregate or core.has_window or any(map(uncertainty.in_subquery, core.expressions())):
        return None
    tests = {}
    for node in _nodes(core):
        sides = [child.bare for child in node.children] if node.kind == "binary" and node.op in SAME else []
        if sides and all(map(uncertainty.is_field, sides)) and sides[0].source is not sides[1].source:
            tests[node] = SAME[node.op]
    columns = Select([core]).columns()
    if 2 * sum(node in tests for node in _nodes(core)) != sum(map(uncertainty.is_field, columns)):
        return None
    certain = [condition for condition in core.where if not uncertainty.in_expr(condition)]
    equalities = [condition.sources() for condition in certain if equated(condition)]
    orders = [
        own
        for condition in certain
        if len((own := condition.bare).children) == 2 and own.op in ("<", ">", "<=", ">=", "<>", "!=")
    ]
    orders = [order for order in orders if all(side.is_rowid for side in order.children)]
    is_uniform = len(core.sources) == 2 and len(columns) == 2 * len(orders) + sum(map(uncertainty.is_field, columns))
    return PairShape(
        core=core,
        sources=(sources[0], sources[1]),
        tests=tests,
        is_tied=_connected(sources, equalities),
        is_uniform=is_uniform,
    )


def entity_shape(core: Core, uncertainty: Uncertainty) -> EntityShape | None:
    sources = [source for source in core.sources if uncertainty.in_source(source)]
    if core.has_window or any(map(uncertainty.in_subquery, core.expressions())):
        return None
    if not sources or any(source.join == "left" for source in sources):
        return None
    if any(source.select for source in sources):
        select = sources[0].select
        if len(sources) > 1 or core.is_aggregate or select is None or len(select.cores) > 1 or select.limit:
            return None
        inner = select.cores[0]
        keeps_apart = not inner.distinct or any(uncertainty.is_field(output.bare) for output in inner.outputs)
        shape = entity_shape(inner, uncertainty) if keeps_apart and not sources[0].recursion else None
        read = {column.column for column in Select([core]).columns() if column.source is sources[0]}
        labels = {own for own, output in zip(sources[0].columns, inner.outputs) if uncertainty.is_field(output.bare)}
        if shape is not None and len(core.sources) == 1 and read.isdisjoint(labels):
            shape.by_size = _only_counts(
                replace(inner, outputs=[o for o in inner.outputs if not uncertainty.is_field(o.bare)]), uncertainty
            )
        elif shape is not None:
            shape.by_size = False
        return shape
    ties = [
        {a.source, b.source}
        for a, b in filter(None, map(equated, core.where))
        if uncertainty.is_field(a) and uncertainty.is_field(b)
    ]
    if not _connected(sources, [{source for source in tie if source} for tie in ties]):
        return None
    if core.is_aggregate and not any(uncertainty.is_field(key.bare) for key in core.group):
        return None
    return EntityShape(core, sources, _only_counts(core, uncertainty))


def _only_counts(core: Core, uncertainty: Uncertainty) -> bool:
    """Whether it reads no column but to group by cluster, or to pick each cluster's first row."""
    group = [key for key in core.group if not uncertainty.is_field(key.bare)]
    where = [
        condition
        for condition in core.where
        if not any(
            uncertainty.is_field(a) and b.is_rowid
            for sides in [equated(condition)]
            if sides
            for a, b in (sides, sides[::-1])
        )
    ]
    is_table = len(core.sources) == 1 and core.sources[0].select is None
    return is_table and not Select([replace(core, group=group, where=where)]).columns()


def size_counts(core: Core) -> list[Expr] | None:
    """For an `EntityShape` by size: the uses of count(*), if one row and those would do as well as all the rows."""
    if core.where:
        return [] if all(condition.sources() for condition in core.where) else None  # they pick the first row
    if not core.is_aggregate:
        return [] if core.distinct else None
    counts = [node for node in _nodes(core) if node.kind == "aggregate"]
    return counts if all(count.op == "count" and not count.children for count in counts) else None


def cluster_counts(core: Core, uncertainty: Uncertainty) -> list[Expr] | None:
    """The uses of count(DISTINCT cluster), if the factor reads the whole table for nothing else."""
    counts = [node for node in _nodes(core) if node.kind == "aggregate"]
    if len(core.sources) != 1 or core.sources[0].select or core.where or core.group or core.has_window or not counts:
        return None
    for count in counts:
        if count.op != "count" or "DISTINCT" not in count.parts or len(count.children) != 1:
            return None
        if not uncertainty.is_field(count.children[0].bare):
            return None
    return counts if len(Select([core]).columns()) == len(counts) else None
