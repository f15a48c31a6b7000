"""The order of candidates by certain values, or by uncertain numbers."""

from collections.abc import Sequence

import numpy as np

from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import FALSE, Operation
from pdbsqlite._graph.ragged import Array, Ints, Ragged, indices
from pdbsqlite._lineage.builder import Builder
from pdbsqlite._lineage.numbers import INTEGER, Numbers, combined, ones, scaled
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._sql.values import NO_LIMIT, Coded, Collation

_MOST_KEPT = 2**18  # each takes 1 kB in a bundle


def sort_key(compilation: Compilation, column: Coded, collation: Collation, term: Expr) -> Array:
    """Integers that sort as an ORDER BY term does."""
    ranks = compilation.places(column, collation) * (-1 if "DESC" in term.parts else 1)
    if "NULLS" in term.parts:
        ranks[column.is_null] = NO_LIMIT * (1 if "LAST" in term.parts else -1)
    return ranks


def sorted_by(keys: Sequence[Array], count: int) -> Array:
    return np.lexsort(tuple(reversed(keys))) if keys else indices(count)


def keys_of_numbers(builder: Builder, numbers: Numbers, present: Ints, term: Expr) -> list[Numbers]:
    """Numbers that sort as the term does, where the rows are present: whether it is NULL, if it can be, and then it."""
    rows, is_descending = indices(len(numbers)), "DESC" in term.parts
    if (builder.both(present, numbers.defined ^ 1) == FALSE).all():
        return [scaled(builder, numbers, -1) if is_descending else numbers]
    is_null_last = "LAST" in term.parts if "NULLS" in term.parts else is_descending
    return [
        combined(builder, Operation.ONE_OF, rows, numbers.defined, own, len(rows), -1 if is_reversed else 1)
        for own, is_reversed in ((ones(len(rows)), is_null_last), (numbers, is_descending))
    ]


def ordered(
    builder: Builder,
    operation: Operation,
    owner: Ints,
    present: Ints,
    keys: Sequence[Array | Numbers],
    ranks: tuple[int, int] = (0, NO_LIMIT),
) -> Ints:
    """A TOP or RANK gate for each row, among those of its owner."""
    numbers = [own if isinstance(own, Numbers) else Numbers.constants(own.astype(float), INTEGER) for own in keys]
    lists = Ragged.grouping(owner, int(owner.max(initial=0)) + 1)
    end = max(min(ranks[1], int(lists.lengths.max())), 1)
    if end > _MOST_KEPT:
        raise Declined(f"it orders more than {_MOST_KEPT:,} rows by an uncertain number")
    inputs = Ragged(lists.start * np.int32(len(keys)), np.repeat(present[lists.data], len(keys)))
    operand = np.stack([own.gate[lists.data] for own in numbers], 1).ravel()
    coefficient = np.stack([own.coefficient[lists.data] for own in numbers], 1).ravel()
    gates = builder.emit(operation, inputs, operand, coefficient, (ranks[0], end), len(keys))
    return gates[np.argsort(lists.data)]
