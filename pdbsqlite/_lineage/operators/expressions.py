"""Conditions and arithmetic over uncertain values, in SQL's three-valued logic."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from pdbsqlite._analysis.evidence import FAILS
from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._errors import Error
from pdbsqlite._graph.families import Family, family_named
from pdbsqlite._graph.layers import FORBIDDEN, Operation
from pdbsqlite._graph.ragged import Ints, chain, indices, ints
from pdbsqlite._lineage.builder import always
from pdbsqlite._lineage.choices import Values, one_of, stacked_values
from pdbsqlite._lineage.mathematics import density_of, function_of, is_mathematical
from pdbsqlite._lineage.numbers import (
    INTEGER,
    NotNative,
    Numbers,
    Truth,
    added,
    combined,
    compared,
    divided,
    multiplied,
    ones,
    scaled,
)
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._lineage.operators.frames import Frame
from pdbsqlite._lineage.operators.functions import applied
from pdbsqlite._lineage.operators.subqueries import exists, membership, scalar
from pdbsqlite._sql.values import Coded, affinity_of

# Each is LESS or EQUAL, with the sides swapped or not, and negated or not.
_COMPARISONS = {
    "=": (Operation.EQUAL, False, False),
    "==": (Operation.EQUAL, False, False),
    "<>": (Operation.EQUAL, False, True),
    "!=": (Operation.EQUAL, False, True),
    "<": (Operation.LESS, False, False),
    ">": (Operation.LESS, True, False),
    ">=": (Operation.LESS, False, True),
    "<=": (Operation.LESS, True, True),
}


def filtered(compilation: Compilation, frame: Frame, conditions: list[Expr]) -> Frame:
    for condition in conditions:
        holds = Evaluation(compilation, frame).truth(condition).true
        frame = replace(frame, rows=frame.rows.where(compilation.builder.both(frame.rows.present, holds)))
    return frame


class Evaluation:
    """Gives each row of a frame the value of an expression."""

    def __init__(self, compilation: Compilation, frame: Frame) -> None:
        self._compilation, self._builder, self._frame, self._count = compilation, compilation.builder, frame, len(frame)
        self._known: dict[Expr, Values] = {}
        self._may_forbid = compilation.drawn is not None and compilation.is_for_factor

    def values(self, expr: Expr) -> Values:
        found = self._frame.get(expr)
        if isinstance(found, Coded) and self._may_forbid and -math.inf in found.values:
            found = Coded(found.codes, [FORBIDDEN if value == -math.inf else value for value in found.values])
        if found is None and expr not in self._known:
            try:
                self._known[expr] = self._by_gates(expr)
            except NotNative:
                self._known[expr] = applied(self._compilation, expr.bare, self.values, self._count)
        return self._known[expr] if found is None else found

    def _by_gates(self, expr: Expr) -> Values:
        truth = self._condition(expr.bare)
        if truth is None:
            return self._arithmetic(expr.bare)
        found = combined(self._builder, Operation.SUM, indices(self._count), truth.true, ones(self._count), self._count)
        return replace(found, defined=self._builder.either(*truth), types=np.full(self._count, INTEGER, np.int8))

    def numbers(self, expr: Expr) -> Numbers:
        return Numbers.of(self.values(expr))

    def truth(self, expr: Expr) -> Truth:
        try:
            truth = None if self._frame.get(expr) is not None else self._condition(expr.bare)
        except NotNative:
            truth = None
        return truth or self._compared("<>", self.numbers(expr), self._zeros())

    def _zeros(self) -> Numbers:
        return Numbers.constants(np.zeros(self._count), INTEGER)

    def _compared(self, operator: str, left: Numbers, right: Numbers) -> Truth:
        operation, is_swapped, is_negated = _COMPARISONS[operator]
        truth = compared(self._builder, operation, *((right, left) if is_swapped else (left, right)))
        return truth.negated() if is_negated else truth

    def _and(self, left: Truth, right: Truth) -> Truth:
        return Truth(self._builder.both(left.true, right.true), self._builder.either(left.false, right.false))

    def _condition(self, expr: Expr) -> Truth | None:
        """None if it is no condition."""
        operator, operands = expr.op, expr.children
        if expr.kind == "exists":
            return exists(self._compilation, self._frame, expr.selects[0])
        if expr.kind not in ("unary", "binary", "other"):
            return None
        if operator == FAILS and self._compilation.drawn is not None:
            holds = self.truth(operands[0]).true
            return Truth(holds ^ 1, holds)
        if operator == "NOT":
            return self.truth(operands[0]).negated()
        if operator == "AND":
            return reduce(self._and, map(self.truth, operands))
        if operator == "OR":
            return reduce(self._and, (self.truth(own).negated() for own in operands)).negated()
        if operator in _COMPARISONS:
            return self._compared(operator, *map(self.numbers, operands))
        truth = self._predicate(operator.replace("NOT", "").strip(), expr)
        return truth.negated() if truth and "NOT" in operator else truth

    def _predicate(self, operator: str, expr: Expr) -> Truth | None:
        """Those that have a form with NOT."""
        operands = expr.children
        if operator == "IN" and expr.selects:
            return membership(self._compilation, self._frame, operands[0], self.values(operands[0]), expr.selects[0])
        if operator == "IN" and len(operands) > 1:
            sought, *listed = map(self.numbers, operands)
            return reduce(self._and, (self._compared("<>", sought, own) for own in listed)).negated()
        if operator == "BETWEEN":
            value, low, high = map(self.numbers, operands)
            return self._and(self._compared(">=", value, low), self._compared("<=", value, high))
        if operator in ("NULL", "ISNULL") or (operator == "IS" and signature(operands[1]).upper() == "NULL"):
            values = self.values(operands[0])
            defined = ints(~values.is_null) if isinstance(values, Coded) else values.defined
            return Truth(defined ^ 1, defined)
        return None

    def _arithmetic(self, expr: Expr) -> Values:
        builder, what, operands = self._builder, (expr.kind, expr.op), expr.children
        if expr.kind == "subquery":
            return scalar(self._compilation, self._frame, expr.selects[0])
        if what in (("binary", "+"), ("binary", "-")):
            return added(builder, self.numbers(operands[0]), self.numbers(operands[1]), 1 if expr.op == "+" else -1)
        if what in (("binary", "*"), ("binary", "/")):
            return (multiplied if expr.op == "*" else divided)(builder, *map(self.numbers, operands))
        if what in (("unary", "+"), ("unary", "-")):
            return scaled(builder, self.numbers(operands[0]), 1 if expr.op == "+" else -1)
        if expr.kind == "cast" and affinity_of(expr.op) == "REAL":
            return self.numbers(operands[0]).as_reals()
        if what == ("other", "CASE") and expr.parts[1] == "WHEN":
            branches = [(self.truth(when).true, self.values(then)) for when, then in zip(operands[::2], operands[1::2])]
            otherwise = [(always(self._count), self.values(operands[-1]))] if len(operands) % 2 else []
            return self._first_of(branches + otherwise)
        function = self._compilation.context.reader.schema.function(expr.op, len(operands))
        if expr.kind == "call" and function is not None and not function.is_own:
            if self._compilation.drawn is not None and is_mathematical(expr.op, len(operands), self._may_forbid):
                return function_of(builder, expr.op, list(map(self.numbers, operands)))
            if (
                self._compilation.drawn is not None
                and expr.op == "pdb_log_density"
                and len(operands) > 2
                and self._count
            ):
                return density_of(
                    builder, self._family(operands), list(map(self.numbers, operands[1:])), self._may_forbid
                )
            if expr.op in ("coalesce", "ifnull"):
                return self._first_of([(own.defined, own) for own in map(self.numbers, operands)])
            if expr.op == "abs":
                value = self.numbers(operands[0])
                signs = self._compared(">=", value, self._zeros())
                return self._first_of(list(zip(signs, (value, scaled(builder, value, -1)))))
            if expr.op == "nullif":
                value, other = map(self.numbers, operands)
                return replace(value, defined=builder.both(value.defined, self._compared("=", value, other).true ^ 1))
            if expr.op in ("iif", "if") and len(operands) == 3:
                holds = self.truth(operands[0]).true
                return self._first_of([(holds, self.values(operands[1])), (holds ^ 1, self.values(operands[2]))])
            if expr.op in ("min", "max") and len(operands) >= 2:
                found, *others = map(self.numbers, operands)
                for other in others:
                    # Of two equal values, min gives the later and max the earlier.
                    is_other = self._compared(">=" if expr.op == "min" else "<", found, other)
                    found = Numbers.of(self._first_of(list(zip(is_other, (other, found)))))
                return found
        raise NotNative(f"it applies {expr.op or 'an expression'} to a value that is worked out from uncertain rows")

    def _family(self, operands: list[Expr]) -> Family:
        names = self.values(operands[0])
        if not isinstance(names, Coded) or len(used := set(names.codes.tolist())) > 1:
            raise NotNative("the family of its log density differs between rows")
        try:
            return family_named(names.values[used.pop()], len(operands) - 2)
        except ValueError as reason:
            raise Error(f"pdb_log_density: {reason}") from None

    def _first_of(self, branches: Sequence[tuple[Ints, Values]]) -> Values:
        untaken, taken = always(self._count), []
        for holds, _ in branches:
            taken.append(self._builder.both(untaken, holds))
            untaken = self._builder.both(untaken, holds ^ 1)
        owner = np.tile(indices(self._count), len(branches))
        values = stacked_values(self._builder, [own for _, own in branches])
        return one_of(self._builder, owner, chain(taken), values, self._count)
