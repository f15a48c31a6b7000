"""Reads the numbers of a layered lineage as polynomials in its uncertain numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdbsqlite._graph.layers import CONSTANT, TRUE, Layer, Layers, Operation
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, indices, ints, number, where

OTHER = 3  # the degree of a gate that is not at most quadratic
_MOST_TERMS = 30_000_000  # in one layer's forms; chosen to bound memory


class Linear:
    """Rows of offset + the sum of weight * variable. A row has each variable once."""

    def __init__(self, variables: Ragged, weight: Reals, offset: Reals) -> None:
        self.variables, self.weight, self.offset = variables, weight, offset

    @staticmethod
    def of(row: Array, variable: Array, weight: Reals, count: int) -> "Linear":
        """From distinct terms in any order."""
        terms = Ragged.grouping(row, count)
        return Linear(terms.holding(ints(variable[terms.data])), weight[terms.data], np.zeros(count))

    @staticmethod
    def each(variables: Ints) -> "Linear":
        """A form for each of these, which is just that one."""
        return Linear(Ragged.rectangle(variables[:, None]), np.ones(len(variables)), np.zeros(len(variables)))

    @staticmethod
    def stack(parts: Sequence["Linear"]) -> "Linear":
        weight, offset = chain([own.weight for own in parts], float), chain([own.offset for own in parts], float)
        return Linear(Ragged.stack([own.variables for own in parts]), weight, offset)

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, rows: Array) -> "Linear":
        at = self.variables.positions(rows)
        return Linear(at.holding(self.variables.data[at.data]), self.weight[at.data], self.offset[rows])

    def summed(self, owner: Array, scale: Reals, count: int) -> "Linear":
        """For each owner, the sum of its scaled rows. Owners come in order."""
        row = self.variables.owners
        term, first = number([owner[row], self.variables.data], len(row))
        weight = np.bincount(term, self.weight * scale[row], len(first)).astype(float)
        first, weight = first[weight != 0], weight[weight != 0]
        variables = Ragged.of(np.bincount(owner[row[first]], minlength=count), self.variables.data[first])
        return Linear(variables, weight, np.bincount(owner, self.offset * scale, count).astype(float))

    def sums(self, values: Array) -> Reals:
        """Of one value for each term."""
        return self.variables.sums(values)

    def matrix(self, variables: int) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.weight, self.variables.data, self.variables.start), (len(self), variables))


class Forms:
    """Each gate's `degree`, and its linear form if that is at most 1. Forms number the variables as `variable` does."""

    def __init__(self, layers: Layers, variable: Ints) -> None:
        """`variable` is for each of the drawn gates."""
        self.degree = np.full(layers.numbers + 1, OTHER, np.int8)
        self.degree[CONSTANT], self._place = 0, np.zeros(layers.numbers + 1, np.int32)
        self._kept = Linear(Ragged.of(np.zeros(1), indices(0)), np.empty(0), np.ones(1))
        gates = layers.drawn[0]
        self._keep(gates, Linear.each(variable))
        for layer in layers.layers:
            if layer.operation in (Operation.SUM, Operation.ONE_OF):
                self._sum(layer)
            elif layer.operation in (Operation.PRODUCT, Operation.QUOTIENT):
                self._product(layer)

    def of(self, gates: Array) -> Linear:
        """They must be linear."""
        return self._kept.take(self._place[gates])

    def differences(self, layer: Layer, rows: Ints) -> Linear:
        """The left side less the right, for these comparisons, whose sides must be linear."""
        inputs = layer.literals.positions(rows)
        scale = layer.coefficient[inputs.data] * np.tile([1, -1], len(rows))
        return self.of(layer.operand[inputs.data]).summed(inputs.owners, scale, len(rows))

    def are_linear(self, layer: Layer) -> Ints:
        """The comparisons whose sides are."""
        return where(self.degree[layer.operand].reshape(-1, 2).max(1) <= 1)

    def _keep(self, gates: Ints, forms: Linear) -> None:
        self.degree[gates], self._place[gates] = forms.variables.lengths > 0, indices(len(gates)) + len(self._kept)
        self._kept = Linear.stack([self._kept, forms])

    def _combine(self, gates: Ints, owner: Array, operand: Array, scale: Reals) -> None:
        if self._kept.variables.lengths[self._place[operand]].sum(dtype=float) <= _MOST_TERMS:
            self._keep(gates, self.of(operand).summed(owner, scale, len(gates)))
        else:
            self.degree[gates] = OTHER

    def _sum(self, layer: Layer) -> None:
        inputs, degree = layer.literals, np.zeros(len(layer), np.int8)
        np.maximum.at(degree, inputs.owners, np.where(inputs.data == TRUE, self.degree[layer.operand], np.int8(OTHER)))
        self.degree[layer.gates], rows = degree, where(degree <= 1)
        at = inputs.positions(rows)
        self._combine(rows + np.int32(layer.first), at.owners, layer.operand[at.data], layer.coefficient[at.data])

    def _product(self, layer: Layer) -> None:
        operand, coefficient = layer.operand.reshape(-1, 2), layer.coefficient.reshape(-1, 2)
        degrees, value = self.degree[operand], self._kept.offset[self._place[operand]] * coefficient
        degree = np.minimum(degrees.sum(1), OTHER)
        side = ints(degrees[:, 1] == 0)  # the constant one, where there is any
        if layer.operation == Operation.QUOTIENT:
            degree[(degrees[:, 1] > 0) | (value[:, 1] == 0)] = OTHER
        self.degree[layer.gates], rows = degree, where(degree <= 1)
        constant, other = value[rows, side[rows]], (rows, 1 - side[rows])
        scale = coefficient[other] * constant if layer.operation == Operation.PRODUCT else coefficient[other] / constant
        self._combine(rows + np.int32(layer.first), indices(len(rows)), operand[other], scale)
