"""Names each unit of a divided lineage by a hash of its variables, their factors, its gates and its rows."""

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._graph.layers import Layer, Layers, Operation
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, compact, indices
from pdbsqlite._options import Options
from pdbsqlite._questions.by_units import Division, UnitAnswer
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sql.values import Coded
from pdbsqlite._views.estimate import Pieces
from pdbsqlite._views.hashing import Hashes, bits, mixed, of_graph, of_sequences, of_sets, of_values, places, unit_ids

_UNORDERED = (Operation.ALL, Operation.SUM, Operation.ONE_OF, Operation.GREATEST)


class LayerPrints:
    def __init__(self, division: Division, answers: Answers, control: Control) -> None:
        self._division, self._answers, self._control, self.total = division, answers, control, division.pieces.total
        self._unit, used = compact(division.pieces.unit)
        self.ids = unit_ids(_of_units(division, control)[used])

    def question_for(self, wanted: Flags, _width: int, options: Options) -> Pieces:
        """About these units alone."""
        division, is_wanted = self._division, wanted[self._unit]
        return Pieces(
            plan=UnitAnswer(division.only(is_wanted), options, self._control),
            ids=self.ids[self._unit[is_wanted]],
            answers=self._answers,
            floor=division.may_hide_rows * 4 * options.goal**2,  # as from the fewest worlds that meet the tolerance
        )


def _of_units(division: Division, control: Control) -> Hashes:
    pieces, count, lineage = division.pieces, division.units, division.lineage
    assert lineage.measured is not None
    place = places(pieces.variable_unit, count)
    gates = _Gates(lineage.layers, place)
    groups = mixed(gates.of(lineage.present), gates.numbers[lineage.measured.gate])
    constants = np.where(lineage.measured.gate < 0, lineage.measured.constant, 0)
    rows = mixed(
        np.full(len(pieces), derive(pieces.total), np.uint64),
        *mixed(groups, bits(constants)).reshape(1 + len(pieces.open), -1),
        *(of_values(own) if isinstance(own, Coded) else own.types for own in pieces.columns),
    )
    return mixed(
        of_graph(division.drawable.graph, pieces.variable_unit, place, count),
        _of_remainders(division, place, control),
        of_sets(pieces.unit, rows, count),
    )


class _Gates:
    """A variable enters the hashes by its place within its unit."""

    def __init__(self, layers: Layers, place: Ints) -> None:
        self.truths, self.numbers = np.zeros(layers.truths, np.uint64), np.zeros(layers.numbers + 1, np.uint64)
        leaves = layers.leaves
        self.truths[1 : 1 + len(leaves.data)] = mixed(place[layers.variables[leaves.owners]], leaves.data)
        for layer in layers.layers:
            (self.numbers if layer.makes_numbers else self.truths)[layer.gates] = self._of_layer(layer)

    def of(self, literals: Array) -> Hashes:
        return mixed(self.truths[literals >> 1], literals & 1)

    def _of_layer(self, layer: Layer) -> Hashes:
        inputs, row = self.of(layer.literals.data), layer.row
        if layer.reads_numbers:
            inputs = mixed(inputs, self.numbers[layer.operand], bits(layer.coefficient))
        if layer.operation == Operation.REACH:
            rows = np.full(len(layer), mixed(layer.literals.owners, inputs, layer.operand).sum(), np.uint64)
            rows = mixed(rows, indices(len(layer)))
        elif layer.operation in _UNORDERED:
            rows = of_sets(layer.literals.owners, inputs, len(layer.literals))
        else:
            rows = of_sequences(layer.literals, inputs)
        kind = derive(int(layer.operation), layer.skipped, layer.end, layer.keys, int(layer.function))
        return mixed(np.full(len(layer), kind, np.uint64), rows[row], places(row, len(rows)))


def _of_remainders(division: Division, place: Ints, control: Control) -> Hashes:
    hashes = np.zeros(division.units, np.uint64)
    for remainder in division.remainders:
        components, variables = remainder.components, remainder.variables
        rank, digest = np.empty((2, len(variables)), np.uint64)
        rank[components.data] = Ragged.counting(components.lengths).data
        digest[components.data] = np.array(remainder.space.digests(components, control), np.uint64)[components.owners]
        own = mixed(digest, rank, of_sequences(remainder.values, rank[remainder.values.data]))[variables >= 0]
        variables = variables[variables >= 0]
        hashes += of_sets(division.pieces.variable_unit[variables], mixed(own, place[variables]), len(hashes))
    return hashes
