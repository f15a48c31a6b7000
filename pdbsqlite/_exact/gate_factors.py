"""Truths of a layered lineage as factors, and its numbers as sums of truths."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._errors import Declined
from pdbsqlite._graph.conjunctions import Reading
from pdbsqlite._graph.layers import CONSTANT, FALSE, TRUE, Layers, Operation
from pdbsqlite._graph.potentials import Entries, Potential, Tables
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, indices, ints, number, where
from pdbsqlite._lineage.layered import Layered

_MOST_INPUTS = 10_000_000  # chosen to bound memory
_NOT_LOGIC = "its lineage compares or orders"


@dataclass(frozen=True, eq=False, kw_only=True)
class _Inputs:
    """Each says: the input holds, and so do those before it in its gate. That is its spare variable, unless it must."""

    owner: Ints
    literal: Ints
    place: Ints  # in its gate; -1 for one that must hold
    source: Ints  # the input whose spare is its gate's outcome; -1 for a leaf


class Failures:
    """Whether each of these literals fails. A gate of n inputs is a chain of n factors."""

    def __init__(self, layers: Layers, size: Ints, literals: Ints) -> None:
        self._layers, self._size, self._literals, self._reading = layers, size, literals, Reading(layers, size)

    def _inputs(self, some: Ints) -> _Inputs:
        gates, required = self._reading.inputs, self._reading.flattened(self._literals[some] ^ 1)
        owner, literal, place = required.owners, ints(required.data), np.full(len(required.data), -1)
        parts, done = [], 0
        while len(literal):
            gate, done = literal >> 1, done + len(literal)
            inner = where((gate == 0) | (gate > len(self._layers.leaves.data)))
            node, first = number([owner[inner], gate[inner]], len(inner))
            lengths = gates.lengths[gate[inner[first]]]
            if not lengths.all() or done + lengths.sum(dtype=float) > _MOST_INPUTS:
                raise Declined(_NOT_LOGIC)
            opened, source = gates.take(gate[inner[first]]), np.full(len(literal), -1)
            source[inner] = done + opened.start[1:][node] - 1
            parts.append((owner, literal, place, source))
            owner, literal, place = owner[inner[first]][opened.owners], opened.data, Ragged.counting(lengths).data
        owner, literal, place, source = (chain([part[k] for part in parts]) for k in range(4))
        return _Inputs(owner=owner, literal=literal, place=place, source=source)

    def _leaves(self, inputs: _Inputs, count: int) -> Ragged:
        """Each owner's inputs that are leaves."""
        at = where(inputs.source < 0)
        grouped = Ragged.grouping(inputs.owner[at], count)
        return grouped.holding(at[grouped.data])

    def reads(self, some: Ints) -> Ragged:
        inputs, layers = self._inputs(some), self._layers
        leaves = self._leaves(inputs, len(some))
        return leaves.holding(layers.variables[layers.leaves.owners[(inputs.literal[leaves.data] >> 1) - 1]])

    def factors(self, some: Ints, variables: Ragged, first_spare: int) -> tuple[int, list[Potential]]:
        inputs, layers = self._inputs(some), self._layers
        spare, at = ints(np.cumsum(inputs.place >= 0) - 1 + first_spare), self._leaves(inputs, len(some)).data
        read, size, pick = spare[inputs.source], np.full(len(spare), 2), np.ones(len(spare), np.int32)
        leaf = (inputs.literal[at] >> 1) - 1
        read[at], pick[at] = variables.data, layers.leaves.data[leaf]
        size[at] = self._size[layers.variables[layers.leaves.owners[leaf]]]
        found: list[Potential] = []
        for spares in range(3):
            own = where(np.minimum(inputs.place + 1, 2) == spares)
            table, first = number([size[own], pick[own], inputs.literal[own] & 1], len(own))
            shapes = size[own[first]], pick[own[first]], inputs.literal[own[first]] & 1
            arguments = [read[own], *(spare[own] - back for back in reversed(range(spares)))]
            found += [Tables(arguments, table, _and_tables(*shapes, spares))] * bool(len(own))
        return int((inputs.place >= 0).sum()), found


def _and_tables(size: Array, pick: Array, is_negated: Array, spares: int) -> Entries:
    """Over the variable, and then the spare before and the input's own, as far as there are any."""
    cells = Ragged.counting(size << spares)
    holds = ((cells.data >> spares) == pick[cells.owners]) != is_negated[cells.owners]
    holds &= (cells.data & 2 > 0) | (spares < 2)
    is_allowed = holds == (cells.data & 1 if spares else 1)
    return Entries.dense(cells.holding(np.where(is_allowed, 0, -np.inf)))


def terms_of(lineage: Layered) -> tuple[Ints, Ints, Reals]:
    """Each row's presence, or each group's overall number, as a sum: every term's row, literal and coefficient."""
    measured, rows = lineage.measured, indices(len(lineage.present))
    if measured is None:
        return rows, lineage.present, np.ones(len(rows))
    is_constant = measured.gate == CONSTANT
    if not (is_constant | measured.vanishes).all():
        raise Declined("a group's number is not 0 where the group is absent")
    parts = [(rows[is_constant], lineage.present[is_constant], measured.constant[is_constant])]
    row, gate, scale = rows[~is_constant], measured.gate[~is_constant], np.ones(int((~is_constant).sum()))
    for layer in (own for own in reversed(lineage.layers.layers) if own.operation in (Operation.SUM, Operation.ONE_OF)):
        is_here = (gate >= layer.first) & (gate < layer.gates.stop)
        at = layer.literals.positions(gate[is_here] - layer.first)
        owner, literal, operand = row[is_here][at.owners], layer.literals.data[at.data], layer.operand[at.data]
        weight, is_term = scale[is_here][at.owners] * layer.coefficient[at.data], operand == CONSTANT
        if (literal[~is_term] != TRUE).any() or len(owner) > _MOST_INPUTS:
            raise Declined("its numbers are not linear")
        parts.append((owner[is_term], literal[is_term], weight[is_term]))
        row, gate = chain([row[~is_here], owner[~is_term]]), chain([gate[~is_here], operand[~is_term]])
        scale = np.append(scale[~is_here], weight[~is_term])
    if len(gate):
        raise Declined("its numbers are not linear")
    row, literal, weight = (np.concatenate(own) for own in zip(*parts))
    order = np.argsort(row, kind="stable")
    order = order[literal[order] != FALSE]
    return ints(row[order]), ints(literal[order]), weight[order].astype(float)
