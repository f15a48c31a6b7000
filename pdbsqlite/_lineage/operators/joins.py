"""FROM and WHERE."""

from itertools import combinations

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.syntax import Core, Expr, Select, Source, conjuncts, literal
from pdbsqlite._errors import Declined
from pdbsqlite._lineage.choices import Values, null_values
from pdbsqlite._lineage.operators.candidates import Candidates, stacked
from pdbsqlite._lineage.operators.compilation import Bindings, Compilation
from pdbsqlite._lineage.operators.expressions import filtered
from pdbsqlite._lineage.operators.frames import Frame, early_parts, is_late
from pdbsqlite._lineage.operators.matching import Join, matches
from pdbsqlite._lineage.operators.recursion import closure
from pdbsqlite._sql.values import Coded
from pdbsqlite._variables.numbers import NumberField

_MOST_OUTER_JOINS = 4  # uncertain ones; chosen, since each doubles the joins that are run


def derived_tables(compilation: Compilation, core: Core) -> dict[Source, Candidates]:
    """The sources that are uncertain subqueries. Numbers that the core groups or correlates by are listed."""
    nodes = (node for expr in core.expressions() for node in expr.walk())
    needed = [column for node in nodes for select in node.selects for column in select.free_columns()]
    needed += [column for key in core.group for column in key.free_columns() if compilation.drawn is None]
    found = {}
    for source in core.sources:
        if source.select is None and source.recursion in compilation.recursive:
            found[source] = compilation.recursive[source.recursion]
        elif source.select is not None and compilation.uncertainty.in_source(source):
            if source.select.free_columns():
                raise Declined("an uncertain subquery in FROM reads the outer query's columns")
            rows = closure(compilation, source) if source.recursion else compilation.select(source.select)
            places = {source.columns.index(own.column) for own in needed if own.source is source and own.column}
            found[source] = rows.listed(compilation.builder, sorted(places))
    return found


def late_columns(
    compilation: Compilation, sources: list[Source], derived: dict[Source, Candidates]
) -> dict[str, tuple[Source, Values]]:
    """Those that only gates can read, with a value for each of the source's rows."""
    found = [
        (source, column, values)
        for source, rows in derived.items()
        for column, values in zip(source.columns, rows.columns)
        if not isinstance(values, Coded)
    ]
    for source, column in ((own, column) for own in sources for column in compilation.uncertainty.numbers_of(own)):
        field = compilation.context.field_of(Expr("column", source=source, column=column))
        assert compilation.drawn is not None and isinstance(field, NumberField)
        found.append((source, column, compilation.drawn.column(field)))
    return {signature(Expr("column", source=source, column=column)): (source, own) for source, column, own in found}


def joined(
    compilation: Compilation, core: Core, derived: dict[Source, Candidates], wanted: list[Expr], bindings: Bindings
) -> Frame:
    """The rows that pass WHERE, with what it takes to evaluate `wanted`.

    L LEFT JOIN R ON c is the inner join, and besides the rows of L with NULLs WHERE NOT EXISTS (R WHERE c). A FULL JOIN
    has such rows of R too.
    """
    uncertainty, late = compilation.uncertainty, late_columns(compilation, core.sources, derived)
    outer = [
        source
        for source in core.sources
        if source.join == "full"
        or (
            source.join == "left"
            and (
                source in derived
                or uncertainty.in_source(source)
                or source is core.sources[0]
                or any(is_late(condition, uncertainty, late) for condition in source.on)
            )
        )
    ]
    optional = [source for source in outer if source is not core.sources[0]]  # only `_unmatched` puts one first
    if len(optional) > _MOST_OUTER_JOINS:
        raise Declined(f"it has more than {_MOST_OUTER_JOINS} outer joins with uncertain rows")
    if any(is_late(own, uncertainty, late) for source in core.sources for own in source.arguments or ()):
        raise Declined("it gives a table-valued function a value that is worked out from uncertain rows")
    is_full = any(source.join == "full" for source in optional)
    shown, parts = early_parts(wanted, uncertainty, late), []
    optional += core.sources[:1] * is_full
    for absent in (set(own) for count in range(len(optional) + 1) for own in combinations(optional, count)):
        conditions = list(core.where)
        if is_full and absent.issuperset(core.sources[:2]):
            continue
        for source in outer:
            conditions += _conditions_for(source, core.sources[0], absent)
        filters = [condition for condition in conditions if is_late(condition, uncertainty, late)]
        join = Join(
            sources=core.sources,
            conditions=[condition for condition in conditions if condition not in filters],
            wanted=early_parts([*shown, *filters], uncertainty, late),
            derived=derived,
            inner=set(outer) - absent,
            absent=absent,
        )
        rows = filtered(compilation, _framed(compilation, join, bindings), filters).rows
        parts.append(Candidates(rows.present, rows.binding, rows.columns[: len(late) + len(shown)]))
    return Frame(stacked(compilation.builder, parts), [*late, *map(signature, shown)])


def _conditions_for(source: Source, first: Source, absent: set[Source]) -> list[Expr]:
    on = [own for condition in source.on for own in conjuncts(condition)]
    if source in absent:
        return [_unmatched(Core([literal("1")], sources=[source]))]
    if source.join == "full" and first in absent:
        return [_unmatched(Core([literal("1")], sources=[first], where=on))]
    return on


def _unmatched(core: Core) -> Expr:
    return Expr("unary", "NOT", ["NOT", Expr("exists", parts=["EXISTS (", Select([core]), ")"])])


def _framed(compilation: Compilation, join: Join, bindings: Bindings) -> Frame:
    rows, places = matches(compilation, join, bindings)
    late = late_columns(compilation, join.sources, join.derived)
    numbers = [
        own.take(places[source]) if source in places else null_values(len(rows)) for source, own in late.values()
    ]
    rows = Candidates(rows.present, rows.binding, [*numbers, *rows.columns])
    return Frame(rows.where(rows.present), [*late, *map(signature, join.wanted)])
