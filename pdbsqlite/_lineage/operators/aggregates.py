"""COUNT, SUM, TOTAL, AVG, MIN and MAX, for groups and windows alike."""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import CONSTANT, Operation
from pdbsqlite._graph.ragged import Ints, ints
from pdbsqlite._lineage.builder import Builder
from pdbsqlite._lineage.choices import Choices, Values, one_of
from pdbsqlite._lineage.numbers import INTEGER, Numbers, combined, divided, ones, scaled
from pdbsqlite._lineage.operators.candidates import Candidates, equal_rows, shared
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._lineage.operators.expressions import Evaluation
from pdbsqlite._lineage.operators.frames import Frame
from pdbsqlite._sql.values import Coded, Collation

_AGGREGATES = ("count", "sum", "total", "avg", "min", "max")


@dataclass(frozen=True, eq=False)
class Members:
    """The rows that an aggregate takes in."""

    group: Ints
    present: Ints
    has_any: Ints  # for each group

    def __len__(self) -> int:
        return len(self.has_any)


def aggregate_inputs(aggregate: Expr) -> list[Expr]:
    if aggregate.op not in _AGGREGATES or aggregate.clause("order"):
        raise Declined(f"it has the function {aggregate.op.removeprefix('own ')}()")
    condition = aggregate.clause("filter")
    return [*aggregate.arguments, *(condition.children if condition else ())]


def aggregated_over(compilation: Compilation, frame: Frame, members: Members, aggregate: Expr) -> Numbers | Choices:
    builder, evaluation, function = compilation.builder, Evaluation(compilation, frame), aggregate.op
    values = evaluation.values(aggregate.arguments[0]) if aggregate.arguments else ones(len(frame))
    present = builder.both(members.present, ints(~values.is_null) if isinstance(values, Coded) else values.defined)
    if condition := aggregate.clause("filter"):
        present = builder.both(present, evaluation.truth(condition.children[0]).true)
    if not np.array_equal(present, members.present):
        members = Members(members.group, present, builder.any_of(members.group, present, len(members)))
    if function in ("min", "max"):
        collation = compilation.collation_of(aggregate.arguments[0])
        return _extreme(compilation, members, values, collation, 1 if function == "max" else -1)
    if "DISTINCT" in aggregate.parts:
        rows = Candidates(members.present, members.group, [values]).listed(builder)
        same, first = equal_rows(rows.binding, rows.certain, [compilation.collation_of(aggregate.arguments[0])])
        members = Members(rows.binding[first], builder.any_of(same, rows.present, len(first)), members.has_any)
        values = rows.certain[0] if function == "count" else shared(rows.certain[0], same, first)
    if function == "count":
        return counted(builder, members)
    total = _sum(builder, members, Numbers.of(values))
    if function == "total":
        return total.as_reals()
    total = replace(total, defined=members.has_any)
    if function == "sum":
        return total
    # The count is 0 just when the sum is NULL.
    return replace(divided(builder, total.as_reals(), counted(builder, members)), defined=members.has_any)


def _sum(builder: Builder, members: Members, values: Numbers) -> Numbers:
    total = combined(builder, Operation.SUM, members.group, members.present, values, len(members))
    return replace(total, nonzero=members.has_any)


def counted(builder: Builder, members: Members) -> Numbers:
    return replace(_sum(builder, members, ones(len(members.group))), types=np.full(len(members), INTEGER, np.int8))


def _extreme(
    compilation: Compilation, members: Members, values: Values, collation: Collation, sign: int
) -> Numbers | Choices:
    """Among values that can be listed it is the first that is present, which has exact chances."""
    builder = compilation.builder
    if isinstance(values, Numbers) and (values.gate != CONSTANT).any():
        found = combined(builder, Operation.GREATEST, members.group, members.present, values, len(members), sign)
        found = found if sign > 0 else scaled(builder, found, -1)
        return replace(found, defined=members.has_any, nonzero=members.has_any)
    rows = Candidates(members.present, members.group, [values]).listed(builder)
    (listed,) = rows.certain
    is_text = any(isinstance(value, str) for value in listed.values)
    if is_text or compilation.is_for_factor:  # one counter for each value
        same, first = equal_rows(rows.binding, [listed], [collation])
        listed = shared(listed, same, first)
        rows = Candidates(builder.any_of(same, rows.present, len(first)), rows.binding[first])
    order = np.argsort(-sign * compilation.places(listed, collation), kind="stable")
    extreme = one_of(
        builder, rows.binding, builder.first(rows.binding, rows.present, order, 0, 1), listed, len(members)
    )
    extreme = replace(extreme, defined=members.has_any)
    return replace(extreme, nonzero=members.has_any) if isinstance(extreme, Numbers) else extreme
