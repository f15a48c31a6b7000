"""Uncertain numbers, with SQLite's arithmetic: NULL, whole division, and no division by 0."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import CONSTANT, FALSE, TRUE, Function, Layer, Operation
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, flags_of, indices, ints, links, number, where
from pdbsqlite._lineage.builder import Builder, always
from pdbsqlite._sql.values import Coded

INTEGER, REAL = 1, 2
_WHOLE = 2.0**53  # from here on, a double cannot hold every integer
_LARGEST = 1e100  # so that a sum of products of two is finite
_SLACK = 1e-6  # of a real's bound: what rounding could do to a sum of 2**31 terms, four times over
_STEPS = (Function.FLOOR, Function.ROUND)
_NOT_NUMBERS = "it computes with uncertain values and with text, blobs or huge numbers"


class NotNative(Declined):
    """Gates cannot compute it, but SQLite can for each value that it could be given."""


class Truth(NamedTuple):
    """Where neither literal holds, it is NULL."""

    true: Ints
    false: Ints

    def negated(self) -> "Truth":
        return Truth(self.false, self.true)


@dataclass(frozen=True, eq=False, kw_only=True)
class Numbers:
    """One for each row. A NULL has some finite value too, within the bounds."""

    gate: Ints  # or CONSTANT, and then `low` is the value
    defined: Ints  # the literal that it is not NULL
    types: Array  # INTEGER, REAL, or both if that depends on the world
    low: Reals
    high: Reals
    nonzero: Ints  # a literal without which the value is 0
    whole_bound: Reals | None = None  # on its magnitude where it is an integer, if reals take it further

    def __post_init__(self) -> None:
        if not (self.whole_reach < _WHOLE).all():
            raise Declined("it computes with integers that may pass 2**53")

    def __len__(self) -> int:
        return len(self.gate)

    @staticmethod
    def constants(values: Reals, types: Array | int) -> "Numbers":
        types = np.broadcast_to(np.asarray(types, np.int8), len(values))
        defined, gate = ints(types > 0), always(len(values), CONSTANT)
        return Numbers(gate=gate, defined=defined, types=types, low=values, high=values, nonzero=always(len(values)))

    @staticmethod
    def of(column: object) -> "Numbers":
        if isinstance(column, Numbers):
            return column
        if not isinstance(column, Coded):
            raise NotNative(_NOT_NUMBERS)
        known: dict[type, int] = {int: INTEGER, float: REAL, type(None): 0}
        types = np.array([known.get(type(value), -1) for value in column.values], np.int8)
        values = np.array([value if own > 0 else 0 for value, own in zip(column.values, types.tolist())], float)
        if ((types < 0) | (abs(values) > _LARGEST))[column.codes].any():
            raise NotNative(_NOT_NUMBERS)
        return Numbers.constants(values[column.codes], types[column.codes])

    @staticmethod
    def stack(parts: Sequence["Numbers"]) -> "Numbers":
        names = (own.name for own in fields(Numbers) if own.default is not None)
        arrays = {name: np.concatenate([vars(part)[name] for part in parts]) for name in names}
        if any(part.whole_bound is not None for part in parts):
            arrays["whole_bound"] = np.concatenate([part.whole_reach for part in parts])
        return Numbers(**arrays)

    def take(self, rows: Array) -> "Numbers":
        return Numbers(**{name: array[rows] for name, array in vars(self).items() if array is not None})

    @property
    def coefficient(self) -> Reals:
        return np.where(self.gate == CONSTANT, self.low, 1.0)

    @property
    def reach(self) -> Reals:
        return np.maximum(-self.low, self.high)

    @property
    def whole_reach(self) -> Reals:
        reach = self.reach if self.whole_bound is None else np.fmin(self.reach, self.whole_bound)
        return np.where(self.types & INTEGER, reach, 0)

    def as_reals(self) -> "Numbers":
        return replace(self, types=np.full(len(self), REAL, np.int8), whole_bound=None)


def ones(count: int) -> Numbers:
    return Numbers.constants(np.ones(count), INTEGER)


def combined(
    builder: Builder,
    operation: Operation,
    owner: Array,
    literals: Ints,
    terms: Numbers,
    count: int,
    scale: Reals | float = 1.0,
) -> Numbers:
    """For each owner, the SUM, ONE_OF or GREATEST of its scaled terms whose literals hold. It is never NULL."""
    types = np.zeros(count, np.int8)
    for own in (INTEGER, REAL):
        types[owner[(terms.types & own > 0) & (literals != FALSE)]] |= own
    if operation == Operation.SUM:  # a number that is 0 without its literal needs none, and its mean is then linear
        literals = np.where((terms.nonzero == literals) & (terms.gate != CONSTANT), np.int32(TRUE), literals)
    coefficient = terms.coefficient * scale
    kept = where((literals != FALSE) & ((coefficient != 0) | (operation != Operation.SUM)))
    with np.errstate(invalid="ignore"):
        ends = (terms.low * scale)[kept], (terms.high * scale)[kept]
        low, high = _bounds(operation, owner[kept], literals[kept], np.minimum(*ends), np.maximum(*ends), count)
    literals = literals[kept]
    if operation == Operation.SUM and builder.has_sets:
        parts = builder.parts_of(literals)
        kept, literals = kept[parts.owners], parts.data
    inputs = Ragged.grouping(owner[kept], count)
    order = kept[inputs.data]
    gate = builder.emit(operation, inputs.holding(literals[inputs.data]), terms.gate[order], coefficient[order])
    gate[(inputs.lengths == 0) | ((low == high) & (types == INTEGER))] = CONSTANT
    whole_bound = None
    if (types == INTEGER | REAL).any():
        whole_bound = _bounds(
            operation, owner, always(len(owner)), np.zeros(len(owner)), abs(terms.whole_reach * scale), count
        )[1]
    return Numbers(
        gate=gate,
        defined=always(count),
        types=types,
        low=low,
        high=high,
        nonzero=always(count),
        whole_bound=whole_bound,
    )


def _bounds(operation: Operation, owner: Array, literals: Ints, low: Reals, high: Reals, count: int) -> list[Reals]:
    if operation == Operation.SUM:
        ends = (
            np.where(literals == TRUE, own, nearer(own, 0)) for own, nearer in ((low, np.minimum), (high, np.maximum))
        )
        return [np.bincount(owner, own, count).astype(np.float64) for own in ends]
    least, most = np.zeros((2, count))
    np.minimum.at(least, owner, low)
    np.maximum.at(most, owner, high)
    return [least, most]


def paired(builder: Builder, operation: Operation, left: Numbers, right: Numbers, function: int = 0) -> Ints:
    coefficient = np.stack([left.coefficient, right.coefficient], 1).ravel()
    literals = links(always(len(left)), always(len(left)))
    return builder.emit(operation, literals, links(left.gate, right.gate).data, coefficient, function=function)


def _types_of(left: Numbers, right: Numbers) -> Array:
    return np.asarray(left.types & right.types & INTEGER | (left.types | right.types) & REAL)


def added(builder: Builder, left: Numbers, right: Numbers, sign: int = 1) -> Numbers:
    count, types = len(left), _types_of(left, right)
    owner, scale = np.tile(indices(count), 2), np.repeat([1.0, sign], count)
    terms = replace(Numbers.stack([left, right]), types=np.tile(types, 2))
    found = combined(builder, Operation.SUM, owner, always(2 * count), terms, count, scale)
    return replace(found, defined=builder.both(left.defined, right.defined))


def scaled(builder: Builder, numbers: Numbers, scale: Reals | float) -> Numbers:
    count = len(numbers)
    found = combined(builder, Operation.SUM, indices(count), always(count), numbers, count, scale)
    return replace(found, defined=numbers.defined, nonzero=numbers.nonzero)


def multiplied(builder: Builder, left: Numbers, right: Numbers) -> Numbers:
    one, other = (left, right) if (right.gate == CONSTANT).all() else (right, left)
    if (other.gate == CONSTANT).all():
        found = scaled(builder, one.as_reals(), other.low)
    else:
        with np.errstate(invalid="ignore", over="ignore"):
            corners = [one * other for one in (left.low, left.high) for other in (right.low, right.high)]
        gate = paired(builder, Operation.PRODUCT, left, right)
        found = replace(left.as_reals(), gate=gate, low=np.min(corners, 0), high=np.max(corners, 0))
    types = _types_of(left, right)
    whole_bound = left.whole_reach * right.whole_reach if (types == INTEGER | REAL).any() else None
    return replace(found, defined=builder.both(left.defined, right.defined), types=types, whole_bound=whole_bound)


def divided(builder: Builder, left: Numbers, right: Numbers) -> Numbers:
    is_null = (left.types == 0) | (right.types == 0)
    is_whole = bool((is_null | ((left.types == INTEGER) & (right.types == INTEGER))).all())
    if not (is_whole or (is_null | (left.types == REAL) | (right.types == REAL)).all()):
        raise NotNative("whether it divides whole numbers differs between rows or worlds")
    if is_whole:  # the kernel converts both to integers, where they are NULL too
        left, right = (replace(own, types=own.types | INTEGER) for own in (left, right))
    least = np.maximum(np.maximum(right.low, -right.high), is_whole)  # of a divisor's magnitude
    with np.errstate(over="ignore"):
        reach = np.divide(left.reach, least, np.full(len(left), np.inf), where=least > 0)
    reach = np.floor(reach) if is_whole else reach
    gate = paired(builder, Operation.WHOLE_QUOTIENT if is_whole else Operation.QUOTIENT, left, right)
    is_zero = compared(builder, Operation.EQUAL, right, Numbers.constants(np.zeros(len(right)), INTEGER))
    return Numbers(
        gate=gate,
        defined=builder.both(left.defined, is_zero.false),
        types=np.full(len(left), INTEGER if is_whole else REAL, np.int8),
        low=-reach,
        high=reach,
        nonzero=left.nonzero,
    )


def _widened(numbers: Numbers) -> tuple[Reals, Reals]:
    is_rounded = (numbers.gate != CONSTANT) & (numbers.types != INTEGER)
    slack = np.where(is_rounded, _SLACK * numbers.reach, 0)
    return numbers.low - slack, numbers.high + slack


def compared(builder: Builder, operation: Operation, left: Numbers, right: Numbers) -> Truth:
    """LESS or EQUAL. What the bounds decide takes no gate."""
    (low, high), (other_low, other_high) = _widened(left), _widened(right)
    if operation == Operation.LESS:
        is_sure, is_never = high < other_low, low >= other_high
    else:
        is_sure, is_never = (low == other_high) & (high == other_low), (high < other_low) | (low > other_high)
    holds, unsure = ints(is_sure), where(~is_sure & ~is_never)
    left_open, right_open = left.take(unsure), right.take(unsure)
    constants = (np.unique(own.coefficient, return_inverse=True)[1] for own in (left_open, right_open))
    pair, first = number([left_open.gate, right_open.gate, *constants], len(unsure))
    holds[unsure] = 2 * paired(builder, operation, left_open.take(first), right_open.take(first))[pair]
    defined = builder.both(left.defined, right.defined)
    return Truth(builder.both(defined, holds), builder.both(defined, holds ^ 1))


def selected(builder: Builder, owner: Array, literals: Ints, terms: Numbers, count: int) -> Numbers:
    """For each owner, the one term whose literal holds, or NULL."""
    literals = builder.both(literals, terms.defined)
    found, defined = (
        combined(builder, Operation.ONE_OF, owner, literals, terms, count),
        builder.any_of(owner, literals, count),
    )
    return replace(found, defined=defined, nonzero=defined)


def _among_constants(builder: Builder, numbers: Numbers) -> Iterator[tuple[Layer, Ints]]:
    """The numbers that are ONE_OF some constants, by their layers."""
    for layer in [layer for layer in builder.layers if layer.operation == Operation.ONE_OF]:
        is_plain = ~flags_of(layer.literals.owners[layer.operand != CONSTANT], len(layer))
        own = where((numbers.gate >= layer.first) & (numbers.gate < layer.gates.stop))
        yield layer, own[is_plain[numbers.gate[own] - layer.first]]


def are_chosen(builder: Builder, numbers: Numbers) -> bool:
    """Whether each is a constant, or one of some, so that listing their values takes no arithmetic."""
    return bool(sum(len(own) for _, own in _among_constants(builder, numbers)) == (numbers.gate != CONSTANT).sum())


def possible_values(builder: Builder, numbers: Numbers, most: int) -> tuple[Ints, Ints, Coded]:
    """Lists what the numbers can be: each value's row, the literal that the row has it, and the value."""
    if (numbers.types == INTEGER | REAL).any():
        raise Declined("whether a number that it lists is whole differs between worlds")
    rows, literals, values = [indices(len(numbers))], [numbers.defined ^ 1], [np.full(len(numbers), np.nan)]
    is_left = numbers.defined != FALSE
    for layer, own in _among_constants(builder, numbers):
        own = own[is_left[own]]
        inputs = layer.literals.positions(numbers.gate[own] - layer.first)
        rows.append(own[inputs.owners])
        literals.append(builder.both(layer.literals.data[inputs.data], numbers.defined[rows[-1]]))
        values.append(layer.coefficient[inputs.data])
        is_left[own] = False
    for layer in [own for own in builder.layers if own.operation == Operation.APPLIED and own.function in _STEPS]:
        own = where(is_left & (numbers.gate >= layer.first) & (numbers.gate < layer.gates.stop))
        owner, holds, listed = _steps(builder, layer, numbers.take(own), most)
        rows, literals, values, is_left[own] = [*rows, own[owner]], [*literals, holds], [*values, listed], False
    rest = numbers.take(where(is_left))
    spans = np.where((rest.types == INTEGER) | (rest.gate == CONSTANT), rest.high - rest.low + 1, np.inf)
    if spans.sum() > most:
        raise Declined("it lists a number that can take too many values")
    steps = Ragged.counting(ints(spans))
    rows.append(where(is_left)[steps.owners])
    values.append(rest.low[steps.owners] + steps.data)
    literals.append(
        compared(builder, Operation.EQUAL, rest.take(steps.owners), Numbers.constants(values[-1], REAL)).true
    )
    row, literal, value = (np.concatenate(parts) for parts in (rows, literals, values))
    kept = where(literal != FALSE)
    typed = zip(value[kept].tolist(), numbers.types[row[kept]].tolist())
    return row[kept], literal[kept], Coded.of(None if x != x else int(x) if own == INTEGER else x for x, own in typed)


def _steps(builder: Builder, layer: Layer, numbers: Numbers, most: int) -> tuple[Ints, Ints, Reals]:
    """Likewise for numbers that the layer rounds. Each value holds in an interval of what is rounded."""
    inputs, is_floor = 2 * (numbers.gate - layer.first), layer.function == Function.FLOOR
    grid = np.ones(len(inputs)) if is_floor else layer.coefficient[inputs + 1]
    first, last = np.floor(numbers.low * grid), np.ceil(numbers.high * grid)
    if (last - first + 1).sum() > most or (layer.operand[inputs] == CONSTANT).any():
        raise Declined("it lists a number that can take too many values")
    edges = Ragged.counting(ints(last - first + 2))
    row, step = edges.owners, first[edges.owners] + edges.data
    edge = Numbers.constants(step if is_floor else (step - 0.5) / grid[row], REAL)
    plain = replace(numbers, gate=layer.operand[inputs], low=numbers.low - 1, high=numbers.high + 1).take(row)
    is_under, away = np.empty(len(row), np.int32), (step <= 0) & (not is_floor)  # a half is rounded away from 0
    is_under[~away] = compared(builder, Operation.LESS, plain.take(~away), edge.take(~away)).true
    is_under[away] = compared(builder, Operation.LESS, edge.take(away), plain.take(away)).false
    at = where(step <= last[row])
    return row[at], builder.both(is_under[at] ^ 1, is_under[at + 1]), step[at] / grid[row[at]] + 0.0
