"""Lineage in which any gate may feed any other. A *layer* is gates of one operation that read only earlier layers.

A gate is a truth or a number. A *literal* is twice a truth's gate, plus one to negate it. Truth 0 never holds, and the
*leaves* that follow it each say that a variable has some value.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, chain, flags_of, indices, ints, where

FALSE, TRUE = 0, 1
CONSTANT = -1  # an operand that stands for 1
FORBIDDEN = -1e90  # stands for a log weight of -inf, so that gates stay finite


class Operation(IntEnum):
    """An input has a literal and a value, which is its coefficient times its operand. In the order of bundle.h."""

    ALL = 0  # of the literals hold
    LESS = 1  # of two values
    EQUAL = 2
    FIRST = 3  # a gate for each input: its literal holds, after `skipped` to `end` - 1 others of the row
    REACH = 4  # from row 0, along the inputs whose literals hold; their operands are rows
    TOP = 5  # as FIRST, for *items* that are in order of their `keys` values in each world, and else as listed
    SUM = 6  # of the values whose literals hold
    ONE_OF = 7  # the same, where at most one does
    GREATEST = 8  # of those values, or 0
    PRODUCT = 9
    QUOTIENT = 10  # 0 where the divisor is
    WHOLE_QUOTIENT = 11
    RANK = (
        12  # a gate for each item: one more than the others that are present and come before it, or 0 if it is absent
    )
    APPLIED = 13  # the layer's function of two values
    DRAWN = 14  # an uncertain number, whose variable is its one input's coefficient


class Function(IntEnum):
    """In the order of functions.h. Only LN, POWER and ROUND read their second value."""

    EXP = 0
    LN = 1  # which is the second value at 0
    SQRT = 2
    POWER = 3
    SIN = 4
    COS = 5
    ATAN = 6
    TANH = 7
    LGAMMA = 8
    FLOOR = 9
    ROUND = 10  # to a multiple of 1 / the second value


@dataclass(frozen=True, eq=False, kw_only=True)
class Layer:
    operation: Operation
    first: int  # gate
    literals: Ragged  # row -> inputs
    operand: Ints
    coefficient: Reals
    skipped: int = 0
    end: int = 0
    keys: int = 0  # inputs to an item, each with the item's literal
    function: int = 0

    def __len__(self) -> int:
        is_by_item = self.operation == Operation.FIRST or self.keys
        return len(self.literals.data) // max(self.keys, 1) if is_by_item else len(self.literals)

    @property
    def gates(self) -> slice:
        return slice(self.first, self.first + len(self))

    @property
    def makes_numbers(self) -> bool:
        return self.operation >= Operation.SUM

    @property
    def reads_numbers(self) -> bool:
        return self.makes_numbers or self.compares

    @property
    def compares(self) -> bool:
        return self.keys > 0 or self.operation in (Operation.LESS, Operation.EQUAL)

    @property
    def is_entangled(self) -> bool:
        """Whether its gates can only be evaluated together."""
        return self.keys > 0 or self.operation in (Operation.FIRST, Operation.REACH)

    @property
    def row(self) -> Ints:
        """Of each gate."""
        is_by_item = self.operation == Operation.FIRST or self.keys
        return self.literals.owners[:: max(self.keys, 1)] if is_by_item else indices(len(self))

    def rows_for(self, gates: Flags) -> Flags:
        """Those that these gates need."""
        return flags_of(self.row[gates], len(self.literals)) | (self.operation == Operation.REACH)

    def only(self, rows: Flags) -> "Layer":
        if rows.all():
            return self
        inputs = self.literals.positions(where(rows))
        literals, at = inputs.holding(self.literals.data[inputs.data]), inputs.data if self.reads_numbers else slice(0)
        return replace(self, literals=literals, operand=self.operand[at], coefficient=self.coefficient[at])


@dataclass(frozen=True, eq=False, kw_only=True)
class Layers:
    """Truths and numbers are each numbered from 0."""

    variables: Ints  # those that have leaves
    leaves: Ragged  # each of them -> its leaves' values
    layers: list[Layer]
    truths: int
    numbers: int

    @property
    def drawn(self) -> tuple[Ints, Ints]:
        """The gates of uncertain numbers, and their variables."""
        own = [layer for layer in self.layers if layer.operation == Operation.DRAWN]
        return chain([indices(len(layer)) + layer.first for layer in own]), chain([layer.coefficient for layer in own])


def pruned(settings: Ragged, layers: list[Layer], literals: Ints, numbers: Ints) -> tuple[Layers, Ints, Ints]:
    """What some literals and numbers need, and what they are called there.

    All the gates given share one numbering, in which the leaves are the values in `settings` of every variable.
    """
    leaves = slice(1, 1 + len(settings.data))
    is_live = flags_of(literals >> 1, layers[-1].gates.stop if layers else leaves.stop)
    is_live[0] = is_live[numbers[numbers >= 0]] = True
    is_number, kept = np.zeros(len(is_live), bool), []
    for layer in reversed(layers):
        if is_live[layer.gates].any():
            kept.append(own := layer.only(rows := layer.rows_for(is_live[layer.gates])))
            is_live[layer.gates] = rows[layer.row]
            is_live[own.literals.data >> 1], is_number[layer.gates] = True, layer.makes_numbers
            is_live[own.operand[(own.operand >= 0) & own.reads_numbers]] = True
    truth, number = (np.cumsum(own, dtype=np.int32) - own for own in (is_live & ~is_number, is_live & is_number))

    def literal_of(old: Array) -> Ints:
        return ints(2 * truth[old >> 1] + (old & 1))

    def number_of(old: Array) -> Ints:
        return ints(np.where(old < 0, CONSTANT, number[old]))

    renumbered = [
        replace(
            layer,
            first=int((number if layer.makes_numbers else truth)[layer.first]),
            literals=layer.literals.holding(literal_of(layer.literals.data)),
            operand=number_of(layer.operand) if layer.reads_numbers else layer.operand,
        )
        for layer in reversed(kept)
    ]
    counts = settings.sums(is_live[leaves])
    found = Layers(
        variables=where(counts > 0),
        leaves=Ragged.of(ints(counts[counts > 0]), settings.data[is_live[leaves]]),
        layers=renumbered,
        truths=int((is_live & ~is_number).sum()),
        numbers=int((is_live & is_number).sum()),
    )
    return found, literal_of(literals), number_of(numbers)
