"""Evaluates a layered lineage in a bundle of worlds at once. They are drawn independently, or put in one by one."""

import os

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.layers import CONSTANT, Operation
from pdbsqlite._graph.ragged import Array, Ints, Reals, where
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS, NativeBundle
from pdbsqlite._sampling.independent import Masses

_ALL = slice(None)


class Bundle:
    """Serves one thread."""

    def __init__(self, lineage: Layered, control: Control) -> None:
        self._lineage, self._control = lineage, control
        self._leaf_variable = lineage.layers.variables[lineage.layers.leaves.owners]
        layers = lineage.layers.layers
        # Rounding only matters to a sum of reals that is compared with something.
        compensates = any(own.compares for own in layers) and any(
            own.operation == Operation.SUM and (own.coefficient % 1).any() for own in layers
        )
        use_avx2 = not os.environ.get("PDBSQLITE_PORTABLE")
        self._native = NativeBundle(lineage.layers.truths, lineage.layers.numbers, use_avx2, compensates)

    def draw(self, masses: Masses, seed: int) -> None:
        """Also evaluates."""
        masses.draw(self._native, seed)
        self.evaluate()

    def put(self, place: int, world: Ints) -> None:
        """Worlds must come in order, from place 0."""
        word, bit = divmod(place, 64)
        holds = (world[self._leaf_variable] == self._lineage.layers.leaves.data).astype(np.uint64)
        truths = self._native.truths[1 : 1 + len(holds), word]
        truths[:] = truths | holds << np.uint64(bit) if bit else holds

    def evaluate(self) -> None:
        for layer in self._lineage.layers.layers:
            self._control.check()
            if not self._native.evaluate(layer):
                raise Error(
                    "the query's arithmetic overflows in some world; evaluator naive shows what SQLite makes of it"
                )

    def force(self, masses: Masses, rarer_than: float) -> Reals:
        """Puts each value that is rarer than that into one of the worlds. Returns the chances that each was given."""
        leaves, rest = masses.leaves, masses.rest
        rare_leaves, rare_rests = (where((own > 0) & (own < rarer_than)) for own in (leaves.data, rest))
        variable = np.append(leaves.owners[rare_leaves], rare_rests)
        world = np.arange(len(variable)) % WORLDS
        word, bit = world // 64, np.uint64(1) << (world % 64).astype(np.uint64)
        truths, taken = self._native.truths[1 : 1 + len(leaves.data)], np.zeros((len(rest), WORLDS // 64), np.uint64)
        np.bitwise_or.at(taken, (variable, word), bit)
        truths &= ~taken[leaves.owners]
        truths[rare_leaves, word[: len(rare_leaves)]] |= bit[: len(rare_leaves)]
        self.evaluate()
        return np.bincount(world, np.append(leaves.data[rare_leaves], rest[rare_rests]), WORLDS).astype(float)

    def _present(self, rows: Ints | slice = _ALL) -> Array:
        present = self._lineage.present[rows]
        return np.asarray(self._native.truths[present >> 1] ^ -(present & 1).astype(np.uint64)[:, None])

    def counts(self, worlds: int) -> Array:
        """In how many of the first worlds each answer row is present."""
        mask = np.packbits(np.arange(WORLDS) < worlds, bitorder="little").view("<u8")
        return np.asarray(np.bitwise_count(self._present() & mask).sum(1, dtype=np.int64))

    def numbers(self, worlds: int, groups: Ints | slice = _ALL) -> Reals:
        """Each of these groups' number in the first worlds, or NaN."""
        measured = self._lineage.measured
        assert measured is not None
        present, gate = self._present(groups).astype("<u8").view(np.uint8), measured.gate[groups]
        found, varies = np.repeat(measured.constant[groups, None], worlds, 1), gate != CONSTANT
        found[varies] = self._native.numbers[gate[varies], :worlds]
        found[~np.unpackbits(present, 1, worlds, bitorder="little").view(bool)] = np.nan
        return found
