"""Which variables each gate of a layered lineage reads."""

import numpy as np

from pdbsqlite._graph.layers import Layers, Operation
from pdbsqlite._graph.ragged import Array, Ints, Ragged, chain, distinct_pairs, indices

_MOST_READS = 30_000_000  # in one layer; chosen to bound memory


def read_by(layers: Layers, gates: Ints, of_leaves: Array, of_drawn: Array) -> Ragged | None:
    """For these number gates, or truths less the count of truths.

    The two arrays name the variables that have leaves, and those of the drawn gates.

    None if they are too many to list. No layer may be entangled.
    """
    kept, drawn = Ragged.empty(), layers.drawn[0]
    place = np.zeros(layers.truths + layers.numbers + 1, np.int32)  # numbers follow truths, and the constant is last

    def keep(own: Array, rows: Ragged) -> None:
        nonlocal kept
        place[own], kept = indices(len(own)) + len(kept), Ragged.stack([kept, rows])

    keep(indices(1), Ragged.of(np.zeros(1), indices(0)))
    keep(1 + indices(len(layers.leaves.data)), Ragged.rectangle(of_leaves[layers.leaves.owners, None]))
    keep(drawn + layers.truths, Ragged.rectangle(of_drawn[:, None]))
    for layer in (own for own in layers.layers if own.operation != Operation.DRAWN):
        operands = [np.where(layer.operand < 0, -1, layer.operand + layers.truths)] * layer.reads_numbers
        inputs, owners = (
            place[chain([layer.literals.data >> 1, *operands])],
            np.tile(layer.literals.owners, 1 + len(operands)),
        )
        if kept.lengths[inputs].sum(dtype=float) > _MOST_READS:
            return None
        read = kept.take(inputs)
        first = layer.first + layers.truths * layer.makes_numbers
        keep(indices(len(layer)) + first, distinct_pairs(owners[read.owners], read.data, len(layer)))
    return kept.take(place[gates + layers.truths])
