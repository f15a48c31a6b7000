"""SQL's mathematical functions, and the families' log densities, as gates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._graph.families import Family, special
from pdbsqlite._graph.layers import CONSTANT, FORBIDDEN, TRUE, Function, Operation
from pdbsqlite._graph.ragged import Ints, Reals, chain, indices
from pdbsqlite._lineage.builder import Builder, always
from pdbsqlite._lineage.numbers import (
    INTEGER,
    REAL,
    NotNative,
    Numbers,
    added,
    combined,
    compared,
    divided,
    multiplied,
    paired,
)

_FAR = 1e60
# Those that never fall, so that they take bounds to bounds.
_RISING: dict[Function, Callable[[Reals], Reals]] = {
    Function.EXP: np.exp,
    Function.LN: np.log,
    Function.SQRT: np.sqrt,
    Function.ATAN: np.arctan,
    Function.TANH: np.tanh,
    Function.FLOOR: np.floor,
}


@dataclass(frozen=True, eq=False)
class Condition:
    builder: Builder
    literals: Ints

    def __and__(self, other: "Condition") -> "Condition":
        return Condition(self.builder, self.builder.both(self.literals, other.literals))

    def __or__(self, other: "Condition") -> "Condition":
        return Condition(self.builder, self.builder.either(self.literals, other.literals))


@dataclass(frozen=True, eq=False)
class Real:
    """Numbers with Python's operators. They are never NULL, and a quotient by 0 is 0."""

    builder: Builder
    numbers: Numbers

    @staticmethod
    def of(builder: Builder, numbers: Numbers) -> "Real":
        return Real(builder, replace(numbers.as_reals(), defined=always(len(numbers)), nonzero=always(len(numbers))))

    @property
    def constants(self) -> Reals | None:
        return self.numbers.low if (self.numbers.gate == CONSTANT).all() else None

    def like(self, value: "Real | Reals | float") -> "Real":
        if isinstance(value, Real):
            return value
        values = np.clip(np.nan_to_num(np.broadcast_to(value, len(self.numbers)).astype(float)), FORBIDDEN, -FORBIDDEN)
        return Real(self.builder, Numbers.constants(values, REAL))

    def _with(self, other: "Real | float", fold: np.ufunc, gates: Callable[..., Numbers], *more: int) -> "Real":
        other = self.like(other)
        with np.errstate(all="ignore"):
            if self.constants is not None and other.constants is not None:
                return self.like(fold(self.constants, other.constants))
            return Real.of(self.builder, gates(self.builder, self.numbers, other.numbers, *more))

    def __add__(self, other: "Real | float") -> "Real":
        return self._with(other, np.add, added)

    def __sub__(self, other: "Real | float") -> "Real":
        return self._with(other, np.subtract, added, -1)

    def __rsub__(self, other: float) -> "Real":
        return self.like(other) - self

    def __mul__(self, other: "Real | float") -> "Real":
        return self._with(other, np.multiply, multiplied)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Real | float") -> "Real":
        if (divisor := self.like(other).constants) is None:
            return self._with(other, np.divide, divided)
        return self * self.like(np.divide(1, divisor, np.zeros(len(divisor)), where=divisor != 0))

    def _compared(self, operation: Operation, other: "Real | float") -> Ints:
        return compared(self.builder, operation, self.numbers, self.like(other).numbers).true

    def __lt__(self, other: "Real | float") -> Condition:
        return Condition(self.builder, self._compared(Operation.LESS, other))

    def __ge__(self, other: "Real | float") -> Condition:
        return Condition(self.builder, (self < other).literals ^ 1)

    def __gt__(self, other: "Real | float") -> Condition:
        return self.like(other) < self

    def __le__(self, other: "Real | float") -> Condition:
        return self.like(other) >= self

    def equals(self, other: "Real | float") -> Condition:
        return Condition(self.builder, self._compared(Operation.EQUAL, other))

    def applied(self, function: Function, second: "Real | float" = 0) -> "Real":
        own, other = self.numbers, self.like(second).numbers
        with np.errstate(all="ignore"):
            if function in _RISING:
                low, high = (_RISING[function](end) for end in (own.low, own.high))
            elif function == Function.ROUND:
                low, high = own.low - 1 / other.low, own.high + 1 / other.low
            else:
                high = np.full(len(own), 1 if function in (Function.SIN, Function.COS) else _FAR)
                low = -high
        if function == Function.LN and self.constants is not None:
            return self.like(np.where(own.low == 0, other.low, np.nan_to_num(low)))
        if function == Function.LGAMMA and self.constants is not None:
            return self.like(np.where(own.low > 0, special().gammaln(own.low), 0))
        if function == Function.FLOOR and self.constants is not None:
            return self.like(low)
        low, high = np.where(low > -_FAR, low, -_FAR), np.where(high < _FAR, high, _FAR)
        if function in (Function.LN, Function.SQRT):  # they are 0 where they are NULL
            low, high = np.minimum(low, 0), np.maximum(high, 0)
        gate = paired(self.builder, Operation.APPLIED, own, other, function)
        return Real(self.builder, replace(own, gate=gate, low=low, high=high))


class _OnGates:
    def log(self, x: Real) -> Real:
        return x.applied(Function.LN, FORBIDDEN)

    def times_log(self, factor: Real, x: Real) -> Real:
        return factor * self.log(x)

    def log_gamma(self, x: Real) -> Real:
        return x.applied(Function.LGAMMA)

    def is_whole(self, x: Real) -> Condition:
        return x.applied(Function.FLOOR).equals(x)

    def choose(self, holds: Condition, one: Real, other: Real | float) -> Real:
        if (holds.literals == TRUE).all():
            return one
        count, builder = len(holds.literals), holds.builder
        both, literals = (
            Numbers.stack([one.numbers, one.like(other).numbers]),
            chain([holds.literals, holds.literals ^ 1]),
        )
        return Real.of(builder, combined(builder, Operation.ONE_OF, np.tile(indices(count), 2), literals, both, count))


ON_GATES = _OnGates()


def log_density(family: Family, x: Real, parameters: Sequence[Real], may_forbid: bool) -> Real:
    """Only a factor `may_forbid`, since a query would show what stands for -inf."""
    is_inside = family.is_inside(ON_GATES, x, *parameters)
    if not may_forbid and (family.holds is not None or (is_inside.literals != TRUE).any()):
        raise NotNative("it has a log density that may be -Inf")
    return ON_GATES.choose(is_inside, family.log_inside(ON_GATES, x, *parameters), FORBIDDEN)


def _power(x: Real, y: Real) -> tuple[Real, Condition | None]:
    if y.constants is not None and (y.constants == 2).all():
        return x * x, None
    return x.applied(Function.POWER, y), (x >= 0) | ON_GATES.is_whole(y)


def _rounded(x: Real, digits: Real | None = None) -> tuple[Real, None]:
    places = np.zeros(1) if digits is None else digits.constants
    if places is None or (places > 15).any():
        raise NotNative("it rounds to an uncertain number of digits")
    return x.applied(Function.ROUND, x.like(10 ** np.maximum(np.trunc(places), 0))), None


def _logarithm(base: float) -> Callable[[Real], tuple[Real, Condition]]:
    return lambda x: (x.applied(Function.LN) / math.log(base), x > 0)


def _total(function: Function) -> Callable[[Real], tuple[Real, None]]:
    return lambda x: (x.applied(function), None)


def _ceiling(x: Real) -> tuple[Real, None]:
    return 0 - (0 - x).applied(Function.FLOOR), None


# By name and number of arguments: the value, and where it is not NULL.
_FUNCTIONS: dict[tuple[str, int], Callable[..., tuple[Real, Condition | None]]] = {
    **{(name, 1): _total(Function[name.upper()]) for name in ("exp", "sin", "cos", "atan", "tanh", "floor")},
    ("ceil", 1): _ceiling,
    ("ceiling", 1): _ceiling,
    ("pow", 2): _power,
    ("power", 2): _power,
    ("round", 1): _rounded,
    ("round", 2): _rounded,
    ("log", 1): _logarithm(10),
    ("log10", 1): _logarithm(10),
    ("log2", 1): _logarithm(2),
    ("ln", 1): lambda x: (x.applied(Function.LN), x > 0),
    ("sqrt", 1): lambda x: (x.applied(Function.SQRT), x >= 0),
    ("pdb_ln", 1): lambda x: (ON_GATES.log(x), x >= 0),
}


def is_mathematical(name: str, arguments: int, may_forbid: bool) -> bool:
    return (name, arguments) in _FUNCTIONS and (may_forbid or name != "pdb_ln")


def function_of(builder: Builder, name: str, arguments: Sequence[Numbers]) -> Numbers:
    if name in ("floor", "ceil", "ceiling") and (arguments[0].types & INTEGER).any():
        raise NotNative("it rounds a whole number, which keeps its type")
    return _unless_null(builder, arguments, lambda *reals: _FUNCTIONS[name, len(arguments)](*reals))


def density_of(builder: Builder, family: Family, arguments: Sequence[Numbers], may_forbid: bool) -> Numbers:
    return _unless_null(builder, arguments, lambda x, *rest: (log_density(family, x, rest, may_forbid), None))


def _unless_null(
    builder: Builder, arguments: Sequence[Numbers], formula: Callable[..., tuple[Real, Condition | None]]
) -> Numbers:
    value, condition = formula(*(Real.of(builder, own) for own in arguments))
    defined = always(len(value.numbers)) if condition is None else condition.literals
    for own in arguments:
        defined = builder.both(defined, own.defined)
    return replace(value.numbers, defined=defined)
