"""Divides a query's layered lineage into *pieces*, each of which gives at most one row and reads only its own unit.

The answer is the union of the pieces' rows, unless one column is a total, to which each unit adds its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._analysis.totals import Total
from pdbsqlite._graph.adding import can_add
from pdbsqlite._graph.layers import CONSTANT, FALSE, TRUE, Operation, pruned
from pdbsqlite._graph.ragged import Array, Ints, Ragged, chain, distinct_pairs, indices, ints, number, where
from pdbsqlite._graph.units import units_of
from pdbsqlite._lineage.builder import Builder, always
from pdbsqlite._lineage.cells import number_keys
from pdbsqlite._lineage.layered import Layered, Measured, check_size
from pdbsqlite._lineage.numbers import INTEGER, REAL, Numbers, are_chosen, compared
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._sql.values import Coded, Collation

_SPARE_DISJUNCTS = 1_000_000  # beyond the lineage's own inputs; chosen to bound memory


@dataclass(frozen=True, eq=False, kw_only=True)
class Divided:
    """Arrays are for the pieces. A column of numbers is *open*: its values are read from worlds, and not listed."""

    builder: Builder
    unit: Ints
    key: Ints  # numbers the distinct values of the listed columns
    present: Ints
    columns: list[Coded | Numbers]
    variable_unit: Ints  # of each of the graph's variables; some have a unit without pieces
    total: Total | None = None

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def open(self) -> list[Numbers]:
        return [column for column in self.columns if isinstance(column, Numbers)]

    def take(self, pieces: Array) -> "Divided":
        arrays = {name: vars(self)[name][pieces] for name in ("unit", "key", "present")}
        return replace(self, columns=[column.take(pieces) for column in self.columns], **arrays)

    def lineage(self) -> Layered:
        """Its groups are the pieces with the number 0, and then the pieces again for each open column."""
        builder, count = self.builder, len(self)
        numbers = Numbers.stack([Numbers.constants(np.zeros(count), INTEGER), *self.open])
        present = chain([self.present, numbers.defined[count:]])
        layers, present, gates = pruned(builder.settings, builder.layers, present, numbers.gate)
        check_size(layers)
        measured = Measured(gate=gates, constant=numbers.low, reach=numbers.reach, vanishes=present == TRUE)
        return Layered(layers=layers, rows=[], present=present, measured=measured, shows_sums=bool(self.open))


def divided(
    builder: Builder, found: Candidates, collations: list[Collation], part: Ints, total: Total | None
) -> Divided:
    """Variables with different `part`s are independent. `total` is the query's, if it has one."""
    is_open = [isinstance(own, Numbers) and not are_chosen(builder, own) for own in found.columns]
    places = [place for place in range(len(collations)) if not is_open[place]]
    is_total = sum(not isinstance(own, Coded) for own in found.columns) == 1
    found = found.listed(builder, places)
    key, rows = number_keys(list(map(found.certain_at, places)), [collations[k] for k in places], len(found))
    shown = {place: column.take(key) for place, column in zip(places, rows)}
    columns = [shown[k] if k in shown else Numbers.of(found.columns[k]) for k in range(len(collations))]
    whole = Divided(builder=builder, unit=key, key=key, present=found.present, columns=columns, variable_unit=part)
    if not whole.open:
        return _by_disjuncts(whole, part)
    is_total &= len(rows[0]) == len(key) if rows else len(key) == 1
    if (
        total is not None
        and is_total
        and is_open[total.place]
        and (by_terms := _by_terms(whole, part, total)) is not None
    ):
        return by_terms
    numbers = Numbers.stack(whole.open)
    owner, literals = np.tile(indices(len(key)), 1 + len(whole.open)), chain([whole.present, numbers.defined])
    unit, variable_unit = _units(builder, part, owner, literals, chain([always(len(key), CONSTANT), numbers.gate]))
    return replace(whole, unit=unit, variable_unit=variable_unit)


def _units(builder: Builder, part: Ints, owner: Ints, literals: Ints, numbers: Ints) -> tuple[Ints, Ints]:
    """Of each owner, and of each variable."""
    layers, literals, numbers = pruned(builder.settings, builder.layers, literals, numbers)
    unit, of_parts = units_of(layers, part, owner, literals, numbers)
    return unit, of_parts[part]


def _disjuncts(builder: Builder, owner: Ints, literals: Ints, count: int) -> Ragged:
    """For each owner, literals of which some holds just when one of its own does. ORs are taken apart."""
    room = _SPARE_DISJUNCTS + sum(len(layer.literals.data) for layer in builder.layers)
    for layer in (own for own in reversed(builder.layers) if own.operation == Operation.ALL):
        row = (literals >> 1) - layer.first
        is_or = (literals & 1 == 1) & (row >= 0) & (row < len(layer))
        if is_or.any() and len(owner) + layer.literals.lengths[row[is_or]].sum(dtype=float) <= room:
            inputs = layer.literals.take(row[is_or])
            owner = chain([owner[~is_or], owner[is_or][inputs.owners]])
            literals = chain([literals[~is_or], inputs.data ^ 1])
    return distinct_pairs(owner[literals != FALSE], literals[literals != FALSE], count)


def _by_disjuncts(whole: Divided, part: Ints) -> Divided:
    builder, (_, example) = whole.builder, number([whole.key], len(whole))
    reasons = _disjuncts(builder, whole.key, whole.present, len(example))
    key, count = reasons.owners, len(reasons.data)
    unit, variable_unit = _units(builder, part, indices(count), reasons.data, always(count, CONSTANT))
    piece, first = number([key, unit], count)
    present = builder.any_of(piece, reasons.data, len(first))
    return replace(whole.take(example[key[first]]), unit=unit[first], present=present, variable_unit=variable_unit)


def _by_terms(whole: Divided, part: Ints, total: Total) -> Divided | None:
    """None if no group's total comes from several units, or if theirs cannot be convolved."""
    builder, (sums,), groups = whole.builder, whole.open, indices(len(whole))
    if (sums.types & REAL).any():
        return None
    fixed, varying = where((sums.gate == CONSTANT) & (sums.low != 0)), where(sums.gate != CONSTANT)
    layer = next(own for own in builder.layers if own.first <= sums.gate[varying[0]] < own.gates.stop)
    terms = layer.literals.positions(sums.gate[varying] - layer.first)
    members = _disjuncts(builder, groups, whole.present, len(groups))
    defined = _disjuncts(builder, groups, sums.defined, len(groups)) if total.function == "sum" else members
    group = chain([varying[terms.owners], fixed, members.owners, defined.owners])
    literals = chain([layer.literals.data[terms.data], always(len(fixed)), members.data, defined.data])
    operand = chain([layer.operand[terms.data], always(len(group) - len(terms.data), CONSTANT)])
    coefficient = np.append(layer.coefficient[terms.data], sums.low[fixed])
    unit, variable_unit = _units(builder, part, indices(len(group)), literals, operand)
    is_certain = (literals == TRUE) & (operand == CONSTANT)
    unit = ints(np.where(is_certain, max(unit.max(), variable_unit.max()) + 1 + group, unit))
    piece, first = number([group, unit], len(group))
    if np.bincount(group[first][~is_certain[first]]).max(initial=0) < 2:
        return None
    is_term, is_member, is_defined = map(slice, *_bounds(len(coefficient), len(members.data), len(defined.data)))
    reach = _reach(builder, piece[is_term], literals[is_term], operand[is_term], coefficient, len(first))
    reach = np.minimum(reach, (sums.high - sums.low)[group[first]]) * ~is_certain[first]
    if not can_add(group[first], reach, sums.high - sums.low):
        return None
    inputs = Ragged.grouping(piece[is_term], len(first))
    gate = builder.emit(
        Operation.SUM, inputs.holding(literals[inputs.data]), operand[inputs.data], coefficient[inputs.data]
    )
    pieces, bound = whole.take(group[first]), np.full(len(first), 2 * float(sums.reach.max()) + 1)
    own = replace(pieces.open[0], gate=gate, defined=always(len(first)), low=-bound, high=bound)
    # A group that is surely there has no other reason to be, so a unit's total must itself show that it adds to it.
    adds = compared(builder, Operation.EQUAL, own, Numbers.constants(np.zeros(len(first)), INTEGER)).false
    has_value = builder.either(adds, builder.any_of(piece[is_defined], literals[is_defined], len(first)))
    present = builder.either(has_value, builder.any_of(piece[is_member], literals[is_member], len(first)))
    pieces.columns[total.place] = replace(own, defined=has_value)
    return replace(pieces, unit=unit[first], present=present, variable_unit=variable_unit, total=total)


def _bounds(*lengths: int) -> tuple[list[int], list[int]]:
    ends = np.cumsum(lengths).tolist()
    return [0, *ends[:-1]], ends


def _reach(builder: Builder, piece: Ints, literals: Ints, operand: Ints, coefficient: Array, count: int) -> Array:
    """A bound on each piece's total, of whose terms on one variable's values only those on one value hold."""
    same, first = number([piece, literals], len(piece))
    size = np.bincount(same, np.where(operand == CONSTANT, abs(coefficient), np.inf), len(first))
    leaf, variables = (literals[first] >> 1) - 1, builder.settings.owners
    is_leaf = (literals[first] & 1 == 0) & (leaf < len(variables))
    kind = np.where(is_leaf, variables[np.clip(leaf, 0, len(variables) - 1)], ~indices(len(first)))
    block, example = number([piece[first], kind], len(first))
    largest = np.zeros(len(example))
    np.maximum.at(largest, block, size)
    return np.bincount(piece[first][example], largest, count)
