"""Reads a layered lineage's numbers as sums of literals, and its truths as tests of such sums."""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import CONSTANT, FALSE, TRUE, Layer, Layers, Operation
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, flags_of, indices, ints, links, where
from pdbsqlite._lineage.layered import Layered

MOST_INPUTS = 10_000_000  # chosen to bound memory
_HIGHEST = 1000  # count that a test may need; chosen, since a step's table has its square


class _Sums:
    """Multiplies sums out. A product of literals becomes a gate of its own, after the lineage's."""

    def __init__(self, layers: Layers) -> None:
        self.layers = layers

    def _both(self, one: Ints, other: Ints) -> Ints:
        found, at = np.where(one == TRUE, other, one), where((one != TRUE) & (other != TRUE) & (one != other))
        if len(at):
            own = self.layers
            added = Layer(
                operation=Operation.ALL,
                first=own.truths,
                literals=links(one[at], other[at]),
                operand=indices(0),
                coefficient=np.empty(0),
            )
            found[at] = 2 * (indices(len(at)) + own.truths)
            self.layers = replace(own, layers=[*own.layers, added], truths=own.truths + len(at))
        return ints(found)

    def terms(self, row: Ints, literal: Ints, gate: Ints, scale: Reals) -> tuple[Ints, Ints, Reals, Ints]:
        """Of each row's scaled gates, where their literals hold: row, literal and coefficient, in order of row.

        Last, the rows that are no such sum.
        """
        for layer in [
            own for own in reversed(self.layers.layers) if own.operation in (Operation.SUM, Operation.ONE_OF)
        ]:
            is_here = (gate >= layer.first) & (gate < layer.gates.stop) & (literal != FALSE)
            here, rest = where(is_here), where(~is_here)
            if len(rest) + layer.literals.lengths[gate[here] - layer.first].sum(dtype=float) > MOST_INPUTS:
                raise Declined("its sums have too many terms")
            at = layer.literals.positions(gate[here] - layer.first)
            own = here[at.owners]
            row, gate = chain([row[rest], row[own]]), chain([gate[rest], layer.operand[at.data]])
            literal = chain([literal[rest], self._both(literal[own], layer.literals.data[at.data])])
            scale = np.append(scale[rest], scale[own] * layer.coefficient[at.data])
        order = np.argsort(row, kind="stable")
        order = order[(literal[order] != FALSE) & (scale[order] != 0)]
        return row[order], literal[order], scale[order].astype(float), row[order[gate[order] != CONSTANT]]


def terms_of(lineage: Layered) -> tuple[Layers, Ints, Ints, Reals]:
    """Each row's presence, or each group's overall number, as a sum: every term's row, literal and coefficient."""
    measured, rows, sums = lineage.measured, indices(len(lineage.present)), _Sums(lineage.layers)
    if measured is None:
        return lineage.layers, rows, lineage.present, np.ones(len(rows))
    is_constant = measured.gate == CONSTANT
    present = ints(np.where(measured.vanishes & ~is_constant, TRUE, lineage.present))
    row, literal, weight, others = sums.terms(rows, present, measured.gate, np.where(is_constant, measured.constant, 1))
    if len(others):
        raise Declined("its numbers are not sums of truths")
    return sums.layers, row, literal, weight


@dataclass(frozen=True, eq=False, kw_only=True)
class Counters:
    """A truth holds if the weights of its inputs that hold add up to between `low` and `high`.

    One that is a leaf, or has no such form, has no inputs.
    """

    inputs: Ragged
    weight: Ints
    low: Ints
    high: Ints

    @staticmethod
    def of(layers: Layers) -> "Counters":
        sums, tests = (
            _Sums(layers),
            (own for own in layers.layers if own.operation in (Operation.LESS, Operation.EQUAL)),
        )
        compared = {layer: _of_comparisons(sums, layer) for layer in tests}
        layers, parts = sums.layers, [(indices(0), indices(0), indices(0))]
        low, high = np.zeros((2, layers.truths), np.int32)
        for layer in layers.layers:
            if layer.operation == Operation.ALL:
                found: tuple[Array, ...] = (
                    layer.literals.owners,
                    layer.literals.data ^ 1,
                    np.ones(len(layer.literals.data)),
                )
            elif layer.operation == Operation.FIRST and layer.end <= _HIGHEST:
                found, low[layer.gates], high[layer.gates] = _of_firsts(layer), layer.skipped, layer.end - 1
            elif layer in compared:
                found, low[layer.gates], high[layer.gates] = compared[layer]
            else:
                continue
            parts.append((ints(found[0] + layer.first), ints(found[1]), ints(found[2])))
        gate, literal, weight = map(chain, zip(*parts))
        return Counters(
            inputs=Ragged.of(np.bincount(gate, minlength=layers.truths), literal), weight=weight, low=low, high=high
        )


def _of_firsts(layer: Layer) -> tuple[Array, ...]:
    """Each earlier input counts 1, and the gate's own failure too much."""
    place = Ragged.counting(layer.literals.lengths).data
    if place.sum(dtype=float) > MOST_INPUTS:
        raise Declined("it orders too many rows")
    inputs = Ragged.counting(place + 1, indices(len(place)) - place)
    is_own = inputs.data == inputs.owners
    return inputs.owners, layer.literals.data[inputs.data] ^ is_own, np.where(is_own, layer.end, 1)


def _of_comparisons(sums: _Sums, layer: Layer) -> tuple[tuple[Array, ...], Array, Array]:
    """A term with a negative coefficient becomes one of its literal's opposite."""
    count = len(layer)
    scale = layer.coefficient * np.tile([1, -1], count)
    row, literal, weight, others = sums.terms(
        layer.literals.owners, np.full(2 * count, TRUE, np.int32), layer.operand, scale
    )
    is_constant = literal == TRUE
    bound = -np.bincount(row, weight * (is_constant | (weight < 0)), count)
    is_inexact = flags_of(row[(weight % 1 != 0) & ~is_constant], count) | (
        np.bincount(row, is_constant & (weight % 1 != 0), count) > 1
    )
    low, high = (
        (0 * bound, np.ceil(bound) - 1) if layer.operation == Operation.LESS else (np.ceil(bound), np.floor(bound))
    )
    is_served = ~(is_inexact | flags_of(others, count)) & (high < _HIGHEST)
    at = where(is_served[row] & ~is_constant)
    found = row[at], literal[at] ^ (weight[at] < 0), np.minimum(abs(weight[at]), _HIGHEST)
    return found, np.clip(low, -1, _HIGHEST), np.clip(high, -1, _HIGHEST)
