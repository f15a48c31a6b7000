"""Layers of gates, laid out one gate after another for several chains."""

import os

import numpy as np

from pdbsqlite._graph.layers import CONSTANT, Layers, Operation
from pdbsqlite._graph.ragged import Flags, Ints, Reals, chain, indices, starts
from pdbsqlite._native.tape import NativeTape


class Tape:
    """`numbers` has a row for each gate, with an entry for each chain. The caller fills those that are drawn."""

    def __init__(self, layers: Layers, roots: Ints, chains: int) -> None:
        """Derivatives are of the sum of the `roots`, which are distinct."""
        self._leaves, self._roots = layers.leaves, roots
        self._truths, self.numbers = np.zeros((layers.truths, chains), np.uint8), np.ones((layers.numbers + 1, chains))
        self._adjoint = np.zeros_like(self.numbers)
        steps = [own for own in layers.layers if own.operation != Operation.DRAWN]
        lengths = list(map(len, steps))
        operand = chain([own.operand if own.reads_numbers else 0 * own.literals.data for own in steps])
        program = [
            chain([np.repeat([own.operation for own in steps], lengths)]),
            chain([np.repeat([own.function for own in steps], lengths)]),
            chain([indices(len(own)) + own.first for own in steps]),
            starts(chain([own.literals.lengths for own in steps])),
            chain([own.literals.data for own in steps]),
            chain([np.where(operand == CONSTANT, layers.numbers, operand)]),
        ]
        coefficient = chain([own.coefficient if own.reads_numbers else 0.0 * own.literals.data for own in steps], float)
        use_avx2 = not os.environ.get("PDBSQLITE_PORTABLE")
        self._native = NativeTape(program, coefficient, self._truths, self.numbers, use_avx2)

    def show(self, values: Reals) -> None:
        """Of the variables that have leaves."""
        leaves = self._leaves
        self._truths[1 : 1 + len(leaves.data)] = values[leaves.owners] == leaves.data[:, None]

    def forward(self) -> None:
        self._native.forward()

    def backward(self) -> Reals:
        """For each gate. It is overwritten by the next call."""
        self._adjoint.fill(0)
        self._adjoint[self._roots] = 1
        self._native.backward(self._adjoint)
        return self._adjoint

    def distances(self) -> Reals:
        """For each literal, how far it is from holding."""
        distance = np.stack([1.0 - self._truths, self._truths], 1)
        distance[0, 0] = np.inf
        self._native.distances(distance := distance.reshape(-1, distance.shape[2]))
        return distance

    def holds(self, literals: Ints) -> Flags:
        return np.asarray(self._truths[literals >> 1] != (literals & 1)[:, None])

    def normals(self, literals: Ints) -> Reals:
        """As `backward`, for the sum of these literals' distances."""
        distance = self.distances()
        weight = np.zeros_like(distance)
        weight[literals] = 1
        self._adjoint.fill(0)
        self._native.normals(distance, weight, self._adjoint)
        self._native.backward(self._adjoint)
        return self._adjoint
