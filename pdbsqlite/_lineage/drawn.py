"""The gates of uncertain numbers."""

import numpy as np

from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.layers import CONSTANT, TRUE, Operation
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, chain, indices, where
from pdbsqlite._lineage.builder import Builder, always
from pdbsqlite._lineage.numbers import INTEGER, REAL, Numbers
from pdbsqlite._sql.values import Coded
from pdbsqlite._variables.numbers import NumberField

# Bounds for what has none. Both are far beyond a parameter's; the second leaves room for sums below 2**53.
_FAR, _FAR_AND_WHOLE = 1e60, 2.0**31


class Drawn:
    """Numbers the free rows of all the fields one after another. A gate's *variable* is such a number."""

    def __init__(self, builder: Builder, fields: list[NumberField], is_weighed: Flags | None) -> None:
        """`is_weighed` flags those that factors may take anywhere in their supports. None is for all."""
        self._builder, self._fields, self._is_weighed = builder, fields, is_weighed
        self._known: dict[NumberField, Numbers] = {}

    def column(self, field: NumberField) -> Numbers:
        """For each of the field's rows."""
        if field not in self._known:
            first = sum(len(own.free) for own in self._fields[: self._fields.index(field)])
            free = self._free(field, indices(len(field.free)) + np.int32(first))
            fixed = np.ones(len(field.rows), bool)
            fixed[field.free] = False
            if fixed.any():
                stored = Numbers.of(Coded.of(field.values_at(where(fixed), np.zeros(fixed.sum(), int))))
                free = Numbers.stack([free, stored]).take(np.argsort(np.argsort(fixed, kind="stable")))
            self._known[field] = free
        return self._known[field]

    def _free(self, field: NumberField, variables: Ints) -> Numbers:
        laws = field.laws
        is_weighed = np.ones(len(laws), bool) if self._is_weighed is None else self._is_weighed[variables]
        is_integer = field.is_whole and field.column.type.affinity != "REAL"
        far = np.maximum(_FAR_AND_WHOLE, 16 * laws.span[1]) if field.is_whole else _FAR
        low, high = (np.clip(np.where(is_weighed, *ends), -far, far) for ends in zip(laws.support, laws.span))
        return drawn_numbers(self._builder, variables, low, high, INTEGER if is_integer else REAL)


def drawn_numbers(builder: Builder, variables: Ints, low: Array, high: Array, kind: int) -> Numbers:
    count = len(variables)
    inputs = Ragged(indices(count + 1), always(count, TRUE))
    return Numbers(
        gate=builder.emit(Operation.DRAWN, inputs, always(count, CONSTANT), variables.astype(float)),
        defined=always(count),
        types=np.full(count, kind, np.int8),
        low=low,
        high=high,
        nonzero=always(count),
    )


def laws_of(fields: list[NumberField]) -> tuple[Laws, Ints]:
    """For each of those variables, its prior and its number among all the model's."""
    return Laws.stack([own.laws for own in fields]), chain([own.free + own.first_variable for own in fields])
