"""Lists the worlds of many small units at once: a bundle's first world is every unit's first, and so on."""

from collections.abc import Iterator

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._graph.layers import Layers
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals, flags_of, indices, ints, number, where
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._sampling.independent import Masses


def count_worlds(layers: Layers, size: Ints, part: Ints, is_unknown: Flags, unit: Ints, units: int) -> Reals:
    """For each unit. Infinite unless its variables are independent and have known marginals.

    The arrays are for the graph's variables.
    """
    variables = layers.variables
    options = np.minimum(layers.leaves.lengths + 1, size[variables])
    worlds = np.rint(np.exp2(np.minimum(np.bincount(unit[variables], np.log2(options), units), 60)))
    is_tied = ~flags_of(number([part[variables]], len(variables))[1], len(variables)) | is_unknown[variables]
    worlds[unit[variables[is_tied]]] = np.inf
    return np.asarray(worlds)


def listed_worlds(
    lineage: Layered, masses: Masses, size: Ints, unit: Ints, units: int, control: Control
) -> Iterator[tuple[Bundle, Reals]]:
    """Bundles, each with every unit's chances of its worlds. `size` and `unit` are for the graph's variables."""
    layers, bundle = lineage.layers, Bundle(lineage, control)
    leaves, owner = masses.leaves, unit[layers.variables]
    options = np.minimum(leaves.lengths + 1, size[layers.variables])  # its leaves, and then the rest
    stride, worlds = _strides(Ragged.grouping(owner, units), options)
    for first in range(0, int(worlds.max(initial=0)), WORLDS):
        lanes = ints(np.clip(worlds - first, 0, WORLDS))
        steps = Ragged.counting(lanes[owner])
        variable, lane = steps.owners, steps.data
        choice = (lane + first) // stride[variable] % options[variable]
        is_leaf = choice < leaves.lengths[variable]
        leaf, chance = (leaves.start[variable] + choice)[is_leaf], masses.rest[variable]
        chance[is_leaf] = leaves.data[leaf]
        weights = (indices(int(lanes.max())) < lanes[:, None]).astype(float)
        np.multiply.at(weights, (owner[variable], lane), chance)
        bundle.only(leaf, lane[is_leaf])
        yield bundle, weights


def _strides(members: Ragged, options: Ints) -> tuple[Ints, Ints]:
    """How many of its unit's worlds each variable keeps a value for, and each unit's worlds."""
    stride, worlds = np.ones(len(options), np.int32), np.ones(len(members), np.int32)
    for place in range(members.lengths.max(initial=0)):
        units = where(members.lengths > place)
        variables = members.data[members.start[units] + place]
        stride[variables] = worlds[units]
        worlds[units] *= options[variables]
    return stride, worlds
