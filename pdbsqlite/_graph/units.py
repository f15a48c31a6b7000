"""Which gates of a layered lineage depend on each other."""

import numpy as np

from pdbsqlite._graph.layers import TRUE, Layer, Layers, Operation
from pdbsqlite._graph.ragged import Ints, Ragged, chain, connect, indices, links, where


def units_of(layers: Layers, part: Ints, owner: Ints, literals: Ints, numbers: Ints) -> tuple[Ints, Ints]:
    """Numbers the sets of owners that read the same parts, directly or through each other. Also gives each part's.

    An owner reads some literals and numbers, and each variable has a part. Every owner must have an entry.
    """
    owners, parts = int(owner.max(initial=-1)) + 1, int(part.max(initial=-1)) + 1
    truths = owners + parts
    first_number = truths + layers.truths

    def reading(readers: Ints, literals: Ints, numbers: Ints) -> list[Ragged]:
        one, other = where(literals > TRUE), where(numbers >= 0)
        return [
            links(readers[one], (literals[one] >> 1) + truths),
            links(readers[other], numbers[other] + first_number),
        ]

    leaves = part[layers.variables[layers.leaves.owners]]
    ties = [links(leaves + owners, indices(len(leaves)) + truths + 1), *reading(owner, literals, numbers)]
    for layer in layers.layers:
        gates = indices(len(layer)) + layer.first + (first_number if layer.makes_numbers else truths)
        head = np.zeros(len(layer.literals), np.int32)
        head[_together(layer, layer.row)] = gates
        readers = head[_together(layer, layer.literals.owners)]
        ties += reading(readers, layer.literals.data, chain([layer.operand] * layer.reads_numbers))
        ties += [links(gates, head[_together(layer, layer.row)])] if layer.is_entangled else []
    unit = connect(first_number + layers.numbers, *ties)[0]
    return unit[:owners], unit[owners:truths]


def _together(layer: Layer, rows: Ints) -> Ints:
    return np.zeros_like(rows) if layer.operation == Operation.REACH else rows
