"""Uncertain values that need not be numbers, as a list of what each could be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import FALSE
from pdbsqlite._graph.ragged import Array, Ints, Ragged, chain, indices, where
from pdbsqlite._lineage.builder import Builder, always
from pdbsqlite._lineage.numbers import NotNative, Numbers, possible_values, selected
from pdbsqlite._sql.values import Coded

_MOST_LISTED = 2_000_000  # values; chosen, since each is a gate in every world


@dataclass(frozen=True, eq=False, kw_only=True)
class Choices:
    """For each row, at most one literal holds. If none does, it is NULL."""

    literals: Ragged
    values: Coded  # of each literal
    defined: Ints

    def __len__(self) -> int:
        return len(self.defined)

    def take(self, rows: Array) -> "Choices":
        if self.literals.lengths[rows].sum(dtype=float) > _MOST_LISTED:
            raise Declined("it lists too many uncertain values")
        at = self.literals.positions(rows)
        literals = at.holding(self.literals.data[at.data])
        return Choices(literals=literals, values=self.values.take(at.data), defined=self.defined[rows])


Values = Coded | Numbers | Choices


def listing(builder: Builder, values: Values) -> tuple[Ints, Ints, Coded]:
    """What the values can be, NULL too: each one's row, the literal that the row has it, and the value."""
    if isinstance(values, Numbers):
        return possible_values(builder, values, _MOST_LISTED)
    if isinstance(values, Coded):
        return indices(len(values)), always(len(values)), values
    nulls = where(values.defined ^ 1 != FALSE)
    listed = joined_values([values.values, null_values(len(nulls))])
    return chain([values.literals.owners, nulls]), chain([values.literals.data, values.defined[nulls] ^ 1]), listed


def one_of(builder: Builder, owner: Array, literals: Ints, values: Values, count: int) -> Numbers | Choices:
    """For each owner, the one value whose literal holds, or NULL."""
    try:
        return selected(builder, owner, literals, Numbers.of(values), count)
    except NotNative:
        rows, holds, listed = listing(builder, values)
    holds = builder.both(literals[rows], holds)
    kept = where((holds != FALSE) & ~listed.is_null)
    grouped = Ragged.grouping(owner[rows][kept], count)
    kept = kept[grouped.data]
    defined = builder.any_of(grouped.owners, holds[kept], count)
    return Choices(literals=grouped.holding(holds[kept]), values=listed.take(kept), defined=defined)


def null_values(count: int) -> Coded:
    return Coded(np.zeros(count, np.int32), [None])


def joined_values(parts: Sequence[Coded]) -> Coded:
    merged = Coded.of(value for part in parts for value in part.values)
    firsts = np.cumsum([0, *(len(part.values) for part in parts)])
    return Coded(chain([merged.codes[part.codes + first] for part, first in zip(parts, firsts)]), merged.values)


def stacked_values(builder: Builder, parts: Sequence[Values]) -> Values:
    if len(coded := [part for part in parts if isinstance(part, Coded)]) == len(parts):
        return joined_values(coded)
    try:
        return Numbers.stack([Numbers.of(part) for part in parts])
    except NotNative:
        rows, literals, values = zip(*(listing(builder, part) for part in parts))
    firsts = np.cumsum([0, *map(len, parts)])
    owner = chain([own + first for own, first in zip(rows, firsts)])
    return one_of(builder, owner, chain(literals), joined_values(values), int(firsts[-1]))
