"""Evaluates a layered lineage in a bundle of worlds at once. They are drawn independently, or put in one by one."""

import os
from collections.abc import Sequence

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.layers import Layer, Operation
from pdbsqlite._graph.ragged import Array, Flags, Ints, Reals, ints, where
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS, NativeBundle
from pdbsqlite._sampling.independent import Masses

_ALL = slice(None)


def _rounding_matters(layers: Sequence[Layer]) -> bool:
    """Only to a sum of reals that is compared with something. Whether one of positive terms is 0 is beyond doubt."""
    if not any(own.operation == Operation.SUM and (own.coefficient % 1).any() for own in layers):
        return False
    comparisons = [own for own in layers if own.compares]
    if any((own.coefficient < 0).any() for own in layers):
        return bool(comparisons)
    return any(own.keys > 0 or not (own.coefficient.reshape(-1, 2) == 0).any(1).all() for own in comparisons)


class Bundle:
    """Serves one thread."""

    def __init__(self, lineage: Layered, control: Control) -> None:
        self._lineage, self._control = lineage, control
        self._leaf_variable = lineage.layers.variables[lineage.layers.leaves.owners]
        compensates = lineage.shows_sums or _rounding_matters(lineage.layers.layers)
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

    def only(self, leaves: Array, worlds: Array) -> None:
        """Makes each of these leaves hold in its world, and no others. Also evaluates."""
        truths = self._native.truths[1 : 1 + len(self._leaf_variable)]
        truths[:] = 0
        np.bitwise_or.at(truths, (leaves, worlds // 64), np.uint64(1) << (worlds % 64).astype(np.uint64))
        self.evaluate()

    def show(self, masses: Masses | None, seed: int, values: Ints, is_given: Flags, numbers: Reals) -> None:
        """Draws what `masses` can, puts in the values of the variables that are given, and evaluates.

        `values` has a row for each variable, and `numbers` one for each drawn gate.
        """
        if masses is not None:
            masses.draw(self._native, seed)
        layers, leaves = self._lineage.layers, where(is_given[self._leaf_variable])
        holds = values[self._leaf_variable[leaves]] == layers.leaves.data[leaves, None]
        self._native.truths[1 + leaves] = np.packbits(holds, 1, bitorder="little").view("<u8")
        self._native.numbers[layers.drawn[0]] = numbers
        self.evaluate()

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

    def counts(self, worlds: int) -> Array:
        """In how many of the first worlds each answer row is present."""
        mask = np.packbits(np.arange(WORLDS) < worlds, bitorder="little").view("<u8")
        present = self._lineage.present
        holds = self._native.truths[present >> 1] ^ -(present & 1).astype(np.uint64)[:, None]
        return np.asarray(np.bitwise_count(holds & mask).sum(1, dtype=np.int64))

    def presence(self, worlds: int) -> Flags:
        """For each answer row, in each of the first worlds."""
        present = self._lineage.present
        holds = self._native.truths[present >> 1] ^ -(present & 1).astype(np.uint64)[:, None]
        return np.unpackbits(holds.astype("<u8").view(np.uint8), 1, worlds, "little").view(bool)

    def numbers(self, worlds: int, groups: Ints | slice = _ALL) -> Reals:
        """Each of these groups' number in the first worlds, or NaN."""
        measured = self._lineage.measured
        assert measured is not None
        present, gate = ints(self._lineage.present[groups]), ints(measured.gate[groups])
        return np.ascontiguousarray(
            self._native.read(present, gate, measured.constant[groups].astype(float))[:, :worlds]
        )
