"""Whole worlds of a graph, drawn exactly."""

import os

import numpy as np

from pdbsqlite._exact.masses import Drawable
from pdbsqlite._graph.layers import Layers
from pdbsqlite._graph.ragged import Ints, Ragged, where
from pdbsqlite._native.bundle import NativeBundle


class WholeDraws:
    def __init__(self, drawable: Drawable) -> None:
        size = drawable.graph.size
        self._free = where(size > 1)
        self._leaves = Ragged.counting(size[self._free] - 1, np.ones(len(self._free)))
        layers = Layers(
            variables=self._free, leaves=self._leaves, layers=[], truths=1 + len(self._leaves.data), numbers=0
        )
        self._masses = drawable.masses(layers)
        self._bundle = NativeBundle(layers.truths, 0, not os.environ.get("PDBSQLITE_PORTABLE"), False)

    def draw(self, seed: int, values: Ints) -> None:
        """Into zeros, which have a row for each variable."""
        self._masses.draw(self._bundle, seed)
        holds = np.unpackbits(self._bundle.truths[1:].astype("<u8").view(np.uint8), 1, bitorder="little")
        leaf, world = np.nonzero(holds)
        values[self._free[self._leaves.owners[leaf]], world] = self._leaves.data[leaf]
