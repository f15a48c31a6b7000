"""How far factors that are not the space's own could pull rows together."""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._analysis.render import all_of, render, render_from
from pdbsqlite._analysis.summands import Summand
from pdbsqlite._analysis.syntax import Core, Expr, Select
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog.model import Factor
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, indices, links
from pdbsqlite._grounding.ceilings import Ceiling
from pdbsqlite._grounding.factors import blaming
from pdbsqlite._grounding.weights import multiplicands
from pdbsqlite._kinds.clusters.shapes import SAME
from pdbsqlite._lineage.read_set import read_set_of
from pdbsqlite._lineage.terms import Context
from pdbsqlite._variables.field import Field


@dataclass(frozen=True, eq=False, kw_only=True)
class Pulls:
    each_pair: float  # the most that any two rows add by being together
    one: Ints
    other: Ints
    most: Reals  # that these two add besides; a pair may come more than once
    compared: Ragged  # rows of which nothing is known but that the factors only ask which are together


# A bound for all pairs spares listing them, but counts each twice. Chosen, so that the usual penalty of 45 has room.
_MOST_FOR_ALL = 3
_NOTHING = Pulls(each_pair=0, one=indices(0), other=indices(0), most=np.empty(0), compared=Ragged.empty())


def pulls_of(context: Context, field: Field, summands: list[tuple[Factor, Summand]]) -> Pulls | None:
    """None if one of them does more than compare the clusters of two rows."""
    found = []
    for factor, summand in summands:
        with blaming(factor, context.reader):
            if (own := _of(replace(context, bindings=factor.statement.bindings), field, factor, summand)) is None:
                return None
        found.append(own)
    return Pulls(
        each_pair=sum(own.each_pair for own in found),
        one=chain([own.one for own in found]),
        other=chain([own.other for own in found]),
        most=chain([own.most for own in found], float),
        compared=Ragged.stack([own.compared for own in found]),
    )


def _of(context: Context, field: Field, factor: Factor, summand: Summand) -> Pulls | None:
    select, core, uncertainty = summand.select, summand.core, summand.uncertainty
    if select is None or uncertainty is None or (tests := _tests(select, field)) is None:
        return None
    if core is not None and _is_of_pairs(core, tests, uncertainty):
        return _of_pairs(context, field, factor, core, tests, uncertainty)
    seen = read_set_of(context.reader, select, uncertainty, context.bindings).variables(context.variables)
    rows = seen - field.first_variable
    return replace(_NOTHING, compared=Ragged.rectangle(rows[None, (rows >= 0) & (rows < len(field.rows))]))


def _tests(select: Select, field: Field) -> list[Expr] | None:
    """The comparisons of two rows' clusters, if nothing else reads them."""

    def is_cluster(expr: Expr) -> bool:
        source, column = expr.bare.source, expr.bare.column
        return bool(source and column and source.relation is field.rows.relation and column.name == field.column.name)

    nodes = (node for own in select.walk() for expr in own.expressions() for node in expr.walk())
    tests = [own for own in nodes if own.kind == "binary" and own.op in SAME and all(map(is_cluster, own.children))]
    return tests if 2 * len(tests) == sum(map(is_cluster, select.columns())) else None


def _is_of_pairs(core: Core, tests: list[Expr], uncertainty: Uncertainty) -> bool:
    """Whether it is a sum over the rows of a certain join, each of which asks about one pair."""
    compared = {source for test in tests for source in test.sources()}
    return (
        len(compared) == 2
        and compared <= set(core.sources)
        and not (core.is_aggregate or core.has_window or any(map(uncertainty.in_subquery, core.expressions())))
        and all(
            source.join in ("inner", "cross")
            and not (source.select and uncertainty.in_source(source))
            and not any(map(uncertainty.in_expr, source.joined_by))
            for source in core.sources
        )
    )


def _of_pairs(
    context: Context, field: Field, factor: Factor, core: Core, tests: list[Expr], uncertainty: Uncertainty
) -> Pulls:
    is_within = any(own.bare in tests and SAME[own.bare.op] and len(own.sources()) == 2 for own in core.where)
    if is_within and factor.kind in ("constraint", "evidence"):
        return _NOTHING
    ceiling = Ceiling(context, uncertainty, multiplicands(factor, core.outputs) if is_within else [])
    inputs = [f"CAST({render(expr)} AS REAL)" for expr in ceiling.inputs]
    certain = [condition for condition in core.where if not uncertainty.in_expr(condition)]
    is_uniform = len(core.sources) == 2 and not any(expr.free_columns() for expr in ceiling.inputs)
    if is_within and is_uniform and all(column.is_rowid for own in certain for column in own.free_columns()):
        values = context.reader.read(f"SELECT {', '.join(['0', *inputs])}", context.bindings, "r" * (len(inputs) + 1))
        if (most := float(ceiling.of(values[1:], 1)[0])) <= _MOST_FOR_ALL:
            return replace(_NOTHING, each_pair=2 * most)  # a pair may match either way round
    sources = [source for source in core.sources if any(source in test.sources() for test in tests)]
    one, other, *values = context.reader.read_join(
        [*(field.rows.id_of(source.alias) for source in sources), *inputs],
        f"{render_from(core.sources)} WHERE {all_of(certain)}",
        context.bindings,
        "ii" + "r" * len(inputs),
    )
    one, other = field.rows.positions(one), field.rows.positions(other)
    if not is_within:
        return replace(_NOTHING, compared=links(one, other))
    gains = ceiling.of(values, len(one))
    return replace(_NOTHING, one=one[gains > 0], other=other[gains > 0], most=gains[gains > 0])
