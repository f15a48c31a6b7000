"""Reads a layered lineage's numbers as sums of literals, and its truths as tests of such sums."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._errors import Declined
from pdbsqlite._exact.linearity import Moments
from pdbsqlite._graph.layers import CONSTANT, FALSE, TRUE, Layer, Layers, Operation
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, flags_of, indices, ints, links, where
from pdbsqlite._lineage.layered import Measured

MOST_INPUTS = 10_000_000  # chosen to bound memory
_HIGHEST = 1000  # count that a test may need; chosen, since a step's table has its square


@dataclass(frozen=True, eq=False)
class Terms:
    """In order of row. Each is its weight times its number gate, which may be CONSTANT, where its literal holds."""

    row: Ints
    literal: Ints
    gate: Ints
    weight: Reals

    def take(self, terms: Array) -> "Terms":
        return Terms(self.row[terms], self.literal[terms], self.gate[terms], self.weight[terms])


class _Sums:
    """Multiplies sums out. A product of literals becomes a gate of its own, after the lineage's."""

    def __init__(self, layers: Layers, divisor: Reals | None = None) -> None:
        """`divisor` has those of the quotients that are constant."""
        self.layers, self._divisor = layers, divisor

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

    def terms(self, row: Ints, literal: Ints, gate: Ints, scale: Reals) -> Terms:
        """Of each row's scaled gates, where their literals hold."""
        for layer in [own for own in reversed(self.layers.layers) if own.makes_numbers]:
            is_here = (gate >= layer.first) & (gate < layer.gates.stop) & (literal != FALSE)
            if layer.operation == Operation.QUOTIENT and self._divisor is not None:
                here = where(is_here & ~np.isnan(self._divisor[gate]))
                dividend, gate, scale = 2 * (gate[here] - layer.first), gate.copy(), scale.astype(float)
                scale[here] *= layer.coefficient[dividend] / self._divisor[gate[here]]
                gate[here] = layer.operand[dividend]
            if layer.operation not in (Operation.SUM, Operation.ONE_OF):
                continue
            here, rest = where(is_here), where(~is_here)
            if len(rest) + layer.literals.lengths[gate[here] - layer.first].sum(dtype=float) > MOST_INPUTS:
                raise Declined("its sums have too many terms")
            at = layer.literals.positions(gate[here] - layer.first)
            own = here[at.owners]
            row, gate = chain([row[rest], row[own]]), chain([gate[rest], layer.operand[at.data]])
            literal = chain([literal[rest], self._both(literal[own], layer.literals.data[at.data])])
            scale = np.append(scale[rest], scale[own] * layer.coefficient[at.data])
        order = np.argsort(row, kind="stable")
        return Terms(row, literal, gate, scale.astype(float)).take(
            order[(literal[order] != FALSE) & (scale[order] != 0)]
        )


def overall_terms(layers: Layers, present: Ints, measured: Measured, moments: Moments) -> tuple[Layers, Terms]:
    """Each group's overall number as a sum, and the layers with whatever gates that adds."""
    sums, is_constant = _Sums(layers, moments.divisor), measured.gate == CONSTANT
    present = ints(
        np.where(moments.is_blind_to_absence(measured, present) & ~is_constant & (present != FALSE), TRUE, present)
    )
    found = sums.terms(indices(len(present)), present, measured.gate, np.where(is_constant, measured.constant, 1))
    return sums.layers, found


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
        sums, compared = _Sums(layers), {}
        for layer in (own for own in layers.layers if own.operation in (Operation.LESS, Operation.EQUAL)):
            with suppress(Declined):
                compared[layer] = _of_comparisons(sums, layer)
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
        sure, at = ints(np.bincount(gate, weight * (literal == TRUE), layers.truths)), where(literal > TRUE)
        gate, literal, weight, low, high = gate[at], literal[at], weight[at], low - sure, high - sure
        return Counters(
            inputs=Ragged.of(np.bincount(gate, minlength=layers.truths), literal), weight=weight, low=low, high=high
        )


def _of_firsts(layer: Layer) -> tuple[Array, ...]:
    """Each earlier input counts 1, and the gate's own failure too much."""
    place = Ragged.counting(layer.literals.lengths).data
    is_served = np.cumsum(np.bincount(place) * np.arange(place.max(initial=-1) + 1.0))[place] <= MOST_INPUTS
    inputs = Ragged.counting((place + 1) * is_served, indices(len(place)) - place)
    is_own = inputs.data == inputs.owners
    return inputs.owners, layer.literals.data[inputs.data] ^ is_own, np.where(is_own, layer.end, 1)


def _of_comparisons(sums: _Sums, layer: Layer) -> tuple[tuple[Array, ...], Array, Array]:
    """A term with a negative coefficient becomes one of its literal's opposite."""
    count = len(layer)
    scale = layer.coefficient * np.tile([1, -1], count)
    terms = sums.terms(layer.literals.owners, np.full(2 * count, TRUE, np.int32), layer.operand, scale)
    row, literal, weight, others = terms.row, terms.literal, terms.weight, terms.row[terms.gate != CONSTANT]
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
