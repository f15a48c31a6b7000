"""DISTINCT, UNION, INTERSECT and EXCEPT."""

from collections.abc import Sequence

from pdbsqlite._analysis.syntax import Select
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._errors import Declined
from pdbsqlite._lineage.builder import Builder
from pdbsqlite._lineage.operators.candidates import Candidates, equal_rows, shared, stacked
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._sql.values import Collation


def output_collations(compilation: Compilation, select: Select) -> list[Collation]:
    arms = {tuple(type_of(expr).collation or "binary" for expr in core.outputs) for core in select.cores}
    if len(arms) > 1:
        raise Declined("the arms of a compound SELECT differ in collation")
    return list(map(compilation.collation, arms.pop()))


def distinct(builder: Builder, rows: Candidates, collations: Sequence[Collation]) -> Candidates:
    return compound(builder, "UNION", rows, rows.take(rows.present[:0]), collations)


def compound(
    builder: Builder, operator: str, left: Candidates, right: Candidates, collations: Sequence[Collation]
) -> Candidates:
    if operator == "UNION ALL":
        return stacked(builder, [left, right])
    left, right = left.listed(builder), right.listed(builder)
    rows = stacked(builder, [left, right])
    same, first = equal_rows(rows.binding, rows.certain, collations)
    if operator == "UNION":
        present = builder.any_of(same, rows.present, len(first))
    else:
        in_left = builder.any_of(same[: len(left)], left.present, len(first))
        in_right = builder.any_of(same[len(left) :], right.present, len(first))
        present = builder.both(in_left, in_right ^ (operator == "EXCEPT"))
    return Candidates(present, rows.binding[first], [shared(own, same, first) for own in rows.certain]).where(present)
