"""Reads a layered lineage's numbers as sums of literals, and its truths as tests of such sums."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import CONSTANT, FALSE, TRUE, Layer, Layers, Operation
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, flags_of, indices, ints, where
from pdbsqlite._lineage.layered import Layered

MOST_INPUTS = 10_000_000  # chosen to bound memory
_HIGHEST = 1000  # count that a test may need; chosen, since a step's table has its square


def _linear(layers: Layers, row: Ints, gate: Ints, scale: Reals) -> tuple[Ints, Ints, Reals, Ints]:
    """The terms of each row's scaled gates, in order of row: row, literal and coefficient. Last, the nonlinear rows."""
    is_term = gate == CONSTANT
    parts, others = [(row[is_term], np.full(int(is_term.sum()), TRUE), scale[is_term])], []
    row, gate, scale = row[~is_term], gate[~is_term], scale[~is_term]
    for layer in (own for own in reversed(layers.layers) if own.operation in (Operation.SUM, Operation.ONE_OF)):
        is_here = (gate >= layer.first) & (gate < layer.gates.stop)
        if layer.literals.lengths[gate[is_here] - layer.first].sum(dtype=float) > MOST_INPUTS:
            raise Declined("its sums have too many terms")
        at = layer.literals.positions(gate[is_here] - layer.first)
        owner, literal, operand = row[is_here][at.owners], layer.literals.data[at.data], layer.operand[at.data]
        weight, is_term = scale[is_here][at.owners] * layer.coefficient[at.data], operand == CONSTANT
        parts.append((owner[is_term], literal[is_term], weight[is_term]))
        others.append(owner[~is_term & (literal != TRUE)])
        row, gate = chain([row[~is_here], owner[~is_term]]), chain([gate[~is_here], operand[~is_term]])
        scale = np.append(scale[~is_here], weight[~is_term])
    owner, literal, weight = (np.concatenate(own) for own in zip(*parts))
    order = np.argsort(owner, kind="stable")
    order = order[(literal[order] != FALSE) & (weight[order] != 0)]
    return ints(owner[order]), ints(literal[order]), weight[order].astype(float), chain([row, *others])


def terms_of(lineage: Layered) -> tuple[Ints, Ints, Reals]:
    """Each row's presence, or each group's overall number, as a sum: every term's row, literal and coefficient."""
    measured, rows = lineage.measured, indices(len(lineage.present))
    if measured is None:
        return rows, lineage.present, np.ones(len(rows))
    is_constant = measured.gate == CONSTANT
    row, literal, weight, others = _linear(
        lineage.layers, rows, measured.gate, np.where(is_constant, measured.constant, 1)
    )
    if len(others) or not (is_constant | measured.vanishes).all():
        raise Declined("its numbers are not sums of truths")
    return row, ints(np.where(is_constant[row], lineage.present[row], literal)), weight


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
        low, high = np.zeros((2, layers.truths), np.int32)
        parts = [(indices(0), indices(0), indices(0))]
        for layer in layers.layers:
            if layer.operation == Operation.ALL:
                found: tuple[Array, ...] = (
                    layer.literals.owners,
                    layer.literals.data ^ 1,
                    np.ones(len(layer.literals.data)),
                )
            elif layer.operation == Operation.FIRST and layer.end <= _HIGHEST:
                found, low[layer.gates], high[layer.gates] = _of_firsts(layer), layer.skipped, layer.end - 1
            elif layer.operation in (Operation.LESS, Operation.EQUAL):
                found, low[layer.gates], high[layer.gates] = _of_comparisons(layers, layer)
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


def _of_comparisons(layers: Layers, layer: Layer) -> tuple[tuple[Array, ...], Array, Array]:
    """A term with a negative coefficient becomes one of its literal's opposite."""
    count = len(layer)
    row, literal, weight, others = _linear(
        layers, layer.literals.owners, layer.operand, layer.coefficient * np.tile([1, -1], count)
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
