"""Exact means and variances of a layered lineage's numbers.

E[sum of c_i * present_i] = sum of c_i * P(present_i), however the terms depend on each other. Variances add over
*blocks* of terms that share no component.
"""

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.read_once import Chances
from pdbsqlite._graph.distributions import ROUNDING
from pdbsqlite._graph.layers import CONSTANT, TRUE, Layer, Layers, Operation
from pdbsqlite._graph.ragged import Flags, Ints, Reals, indices, number, where
from pdbsqlite._lineage.layered import Measured

_NEGLIGIBLE = 1e-24  # of the square of a mean: a deviation that is 1e-12 of it


class Moments:
    """NaN where they are not known. The last entry is for the operand CONSTANT.

    A number may be `scale` times a `base` plus an `offset`, the base being a sum of constants.
    """

    def __init__(self, layers: Layers, chances: Chances, control: Control, linear: Reals | None = None) -> None:
        """`linear` has the means of the linear sums of uncertain numbers, which no discrete variable bears on."""
        self._chances = chances
        self._linear = (
            np.full(layers.numbers + 1, np.nan) if linear is None else np.where(np.isinf(linear), np.nan, linear)
        )
        self._mean, self._variance = np.full((2, layers.numbers + 1), np.nan)
        self._mean[CONSTANT], self._variance[CONSTANT] = 1, 0
        self.base, self.scale = np.full(layers.numbers + 1, -1, np.int32), np.ones(layers.numbers + 1)
        self.offset, self.divisor = np.zeros(layers.numbers + 1), np.full(layers.numbers + 1, np.nan)
        for layer in layers.layers:
            control.check()
            if layer.operation in (Operation.SUM, Operation.ONE_OF):
                self._sum(layer)
            elif layer.operation == Operation.QUOTIENT:
                self._quotient(layer)
            if linear is not None and layer.makes_numbers:
                known = self._linear[layer.gates]
                self._mean[layer.gates] = np.where(np.isnan(known), self._mean[layer.gates], known)

    def overall(self, measured: Measured) -> Reals:
        """Each group's mean, with 0 for the worlds that lack it."""
        return np.where(measured.vanishes & (measured.gate != CONSTANT), self._mean[measured.gate], np.nan)

    def is_blind_to_absence(self, measured: Measured, present: Ints) -> Flags:
        """Whether the worlds without each group add nothing to the mean of its gate."""
        with np.errstate(all="ignore"):
            mean = self._mean[measured.gate] / self._chances.of[present]
            is_all_but_sure = self._chances.of[present ^ 1] * measured.reach**2 <= _NEGLIGIBLE * mean**2
        return np.asarray(measured.vanishes | is_all_but_sure)

    def given(self, measured: Measured, present: Ints) -> tuple[Reals, Reals]:
        """Each group's mean and standard deviation, over the worlds in which it is present.

        If X is 0 in the others, E[X | present] = E[X] / p, and Var[X | present] = Var[X] / p - (1 - p) E[X | present]².
        """
        chance, absent = self._chances.of[present], self._chances.of[present ^ 1]
        with np.errstate(all="ignore"):
            mean = self._mean[measured.gate] / chance
            mean[~self.is_blind_to_absence(measured, present)] = np.nan
            whole = self._variance[measured.gate] / chance
            variance = whole - absent * mean**2
            variance[variance < ROUNDING * whole] = 0
        is_constant = measured.gate == CONSTANT
        return np.where(is_constant, measured.constant, mean), np.where(is_constant, 0, np.sqrt(variance))

    def _scales(self, gates: Ints, operand: Ints, scale: Reals, offset: Reals | float) -> None:
        self.base[gates], self.scale[gates] = self.base[operand], scale * self.scale[operand]
        self.offset[gates] = scale * self.offset[operand] + offset

    def _sum(self, layer: Layer) -> None:
        inputs, coefficient = layer.literals, layer.coefficient
        is_sure, is_constant = inputs.data == TRUE, layer.operand == CONSTANT
        is_apart = self._chances.is_discrete[inputs.data >> 1] & ~np.isnan(self._linear[layer.operand])
        chance = np.where(is_sure | is_constant | is_apart, self._chances.of[inputs.data], np.nan)
        self._mean[layer.gates] = inputs.sums(coefficient * chance * self._mean[layer.operand])
        of_numbers = inputs.sums(coefficient**2 * self._variance[layer.operand])
        numbers, uncertain = inputs.sums(~is_constant), inputs.sums(~is_sure)
        variance = self._of_literals(layer, ~is_sure & (numbers == 0)[inputs.owners])
        self._variance[layer.gates] = np.where(
            numbers == 0, variance, np.where(numbers + uncertain == 1, of_numbers, np.nan)
        )
        plain = where(numbers == 0) + layer.first
        self.base[plain] = plain
        only = where(~is_constant & ((numbers == 1) & (uncertain == 0))[inputs.owners])
        row = inputs.owners[only]
        self._scales(
            row + layer.first, layer.operand[only], coefficient[only], inputs.sums(coefficient * is_constant)[row]
        )

    def _of_literals(self, layer: Layer, wanted: Flags) -> Reals:
        """The terms of a block exclude each other: they are one variable's leaves, one gate, or all of a ONE_OF."""
        chances, owner, literals = self._chances, layer.literals.owners[wanted], layer.literals.data[wanted]
        coefficient, is_sound = layer.coefficient[wanted], np.ones(len(layer), bool)
        if layer.operation == Operation.ONE_OF:
            block, first = number([owner], len(owner))
        else:
            # c * (not x) is c - c * x, and a constant adds no variance.
            term, first = number([owner, literals >> 1], len(owner))
            coefficient = np.bincount(term, np.where(literals & 1, -coefficient, coefficient), len(first)).astype(float)
            owner, literals = owner[first], literals[first] & ~1
            block, first = chances.blocks(owner, literals, chances.is_leaf(literals))
            is_sound = chances.supports(owner[first], literals[first], len(layer))[0]
        chance = chances.of[literals]
        mean, none = np.bincount(block, coefficient * chance, len(first)), 1 - np.bincount(block, chance, len(first))
        is_alone = np.bincount(block, minlength=len(first)) == 1
        none = np.where(is_alone, chances.of[literals[first] ^ 1], np.where(none < ROUNDING, 0, none))
        deviation = coefficient - mean[block]
        deviation[abs(deviation) < ROUNDING * abs(coefficient)] = 0
        spread = np.bincount(block, chance * deviation**2, len(first)) + none * mean**2
        return np.where(is_sound, np.bincount(owner[first], spread, len(layer)), np.nan)

    def _quotient(self, layer: Layer) -> None:
        """Linear if the divisor is the same in every world."""
        mean = (layer.coefficient * self._mean[layer.operand]).reshape(-1, 2)
        variance = (layer.coefficient**2 * self._variance[layer.operand]).reshape(-1, 2)
        divisor = np.where((variance[:, 1] == 0) & (mean[:, 1] != 0), mean[:, 1], np.nan)
        self._mean[layer.gates], self._variance[layer.gates] = mean[:, 0] / divisor, variance[:, 0] / divisor**2
        gates, self.divisor[layer.gates] = indices(len(layer)) + layer.first, divisor
        self._scales(gates, layer.operand[::2], layer.coefficient[::2] / divisor, 0)
