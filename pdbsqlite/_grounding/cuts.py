"""Moves the constraints that only bound one real number into its prior."""

import numpy as np

from pdbsqlite._graph.conjunctions import Reading
from pdbsqlite._graph.forms import Forms
from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.layers import FALSE, Layers, Operation
from pdbsqlite._graph.ragged import Flags, Ints, flags_of, indices, where

_LEAST_MASS = 1e-290  # below which a quantile could underflow


def cut_laws(laws: Laws, layers: Layers, forms: Forms, forbidding: Ints) -> tuple[Laws, Flags, Ints]:
    """Also the terms that say no more than the cuts do, and those that leave a number no value."""
    variable, threshold = np.full(layers.truths, -1), np.zeros(layers.truths)
    is_upper = np.zeros(layers.truths, bool)  # whether the gate says that the variable is below
    for layer in (own for own in layers.layers if own.operation == Operation.LESS):
        rows = forms.are_linear(layer)
        sides = forms.differences(layer, rows)
        single = where(sides.variables.lengths == 1)
        gates, sides = rows[single] + layer.first, sides.take(single)
        variable[gates] = np.where(laws.is_whole[sides.variables.data], -1, sides.variables.data)
        threshold[gates], is_upper[gates] = -sides.offset / sides.weight, sides.weight > 0
    hard = where(forbidding != FALSE)
    needs = Reading(layers, indices(0)).flattened(forbidding[hard] ^ 1)
    at = where(variable[needs.data >> 1] >= 0)
    gate, term = needs.data[at] >> 1, hard[needs.owners[at]]
    own, is_high = variable[gate], is_upper[gate] ^ (needs.data[at] & 1 == 1)
    low, high = np.full(len(laws), -np.inf), np.full(len(laws), np.inf)
    np.maximum.at(low, own[~is_high], threshold[gate[~is_high]])
    np.minimum.at(high, own[is_high], threshold[gate[is_high]])
    bounded = laws.take(own).cut(low[own], high[own])
    impossible, is_fine = term[bounded.support[0] >= bounded.support[1]], bounded.mass > _LEAST_MASS
    is_kept = flags_of(own[is_fine], len(laws))
    is_cut = np.zeros(len(forbidding), bool)
    is_cut[hard] = np.bincount(needs.owners[at[is_fine]], minlength=len(hard)) == needs.lengths
    cut = laws.cut(np.where(is_kept, low, -np.inf), np.where(is_kept, high, np.inf)) if is_kept.any() else laws
    return cut, is_cut, impossible
