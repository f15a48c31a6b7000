"""The most that a row of a factor can add in any world, by interval arithmetic on its expressions."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._graph.ragged import Reals
from pdbsqlite._lineage.terms import Context
from pdbsqlite._variables.numbers import NumberField

Range = tuple[Any, Any]
_ANY: Range = (-np.inf, np.inf)
# No density of these exceeds 1 / (2 scale), and the scale is their last parameter.
_SCALED = {"'normal'", "'student_t'", "'cauchy'"}
_WHOLE = {"'poisson'", "'binomial'"}


def _product(one: Range, other: Range) -> Range:
    corners = [np.nan_to_num(a * b, nan=0, posinf=np.inf, neginf=-np.inf) for a in one for b in other]
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


def _magnitude(own: Range) -> Range:
    return np.maximum(np.maximum(own[0], -own[1]), 0), np.maximum(-own[0], own[1])


def _hull(ranges: Sequence[Range]) -> Range:
    return reduce(np.minimum, [low for low, _ in ranges]), reduce(np.maximum, [high for _, high in ranges])


class Ceiling:
    """A NULL is taken for 0. That is safe, since every operator here passes it on, and a row of NULL adds nothing."""

    def __init__(self, context: Context, uncertainty: Uncertainty, multiplicands: list[Expr]) -> None:
        self._context, self._uncertainty, self._multiplicands = context, uncertainty, multiplicands
        self._known: dict[Expr, Any] = {}
        self._whole()
        self.inputs = list(self._known)  # the certain expressions that it needs

    def of(self, inputs: Sequence[Reals], rows: int) -> Reals:
        """For each row, and no less than 0."""
        self._known = dict(zip(self.inputs, inputs))
        return np.broadcast_to(np.maximum(np.where(np.isnan(high := self._whole()), np.inf, high), 0), rows)

    def _whole(self) -> Any:
        with np.errstate(all="ignore"):
            return reduce(_product, map(self._range, self._multiplicands), (1.0, 1.0))[1]

    def _range(self, expr: Expr) -> Range:
        expr = expr.bare
        if not self._uncertainty.in_expr(expr):
            value = self._known.setdefault(expr, np.zeros(1))
            return value, value
        if expr.kind == "column":
            return self._of_column(expr)
        if expr.kind in ("unary", "binary"):
            return self._of_operator(expr)
        operands = expr.children
        if (expr.kind, expr.op) == ("other", "CASE") and expr.parts[1] == "WHEN":
            return _hull([self._range(own) for own in (*operands[1::2], *operands[len(operands) // 2 * 2 :])])
        function = self._context.reader.schema.function(expr.op, len(operands)) if expr.kind == "call" else None
        return _ANY if function is None or function.is_own else self._of_call(expr.op, operands)

    def _of_column(self, expr: Expr) -> Range:
        field = self._context.field_of(expr)
        if not isinstance(field, NumberField) or not 0 < len(field.free) == len(field.rows):
            return _ANY
        return field.laws.support[0].min(), field.laws.support[1].max()

    def _of_operator(self, expr: Expr) -> Range:
        if expr.op in ("<", "<=", ">", ">=", "=", "==", "<>", "!=", "AND", "OR", "NOT"):
            return np.zeros(1), np.ones(1)
        if expr.op not in ("+", "-", "*", "/"):
            return _ANY
        left, right = [(0.0, 0.0), *map(self._range, expr.children)][-2:]
        if expr.op in ("+", "-"):
            return (
                (left[0] + right[0], left[1] + right[1]) if expr.op == "+" else (left[0] - right[1], left[1] - right[0])
            )
        if expr.op == "/":  # whole numbers are rounded towards 0
            is_safe = (right[0] > 0) | (right[1] < 0)
            inverse = np.where(is_safe, 1 / right[1], -np.inf), np.where(is_safe, 1 / right[0], np.inf)
            return _hull([_product(left, inverse), (0.0, 0.0)])
        return self._of_product(expr)

    def _of_product(self, expr: Expr) -> Range:
        """Two multiplicands that are written alike are a square."""
        waiting, unpaired, found = [expr], dict[str, Range](), (np.ones(1), np.ones(1))
        while waiting:
            own = waiting.pop().bare
            if (own.kind, own.op) == ("binary", "*"):
                waiting += own.children
            elif (own.kind, own.op) == ("unary", "-"):
                waiting, found = waiting + own.children, (-found[1], -found[0])
            elif unpaired.pop(signature(own), None) is None:
                unpaired[signature(own)] = self._range(own)
            else:
                found = _product(found, _product(size := _magnitude(self._range(own)), size))
        return reduce(_product, unpaired.values(), found)

    def _of_call(self, name: str, operands: list[Expr]) -> Range:
        if name == "abs":
            return _magnitude(self._range(operands[0]))
        if name in ("pow", "power") and signature(operands[1]) in ("2", "2.0"):
            return _product(size := _magnitude(self._range(operands[0])), size)
        if name in ("exp", "sqrt", "ln", "pdb_ln"):
            ends = self._range(operands[0])
            rising = {"exp": np.exp, "sqrt": np.sqrt}.get(name, np.log)
            low, high = (rising(end if name == "exp" else np.maximum(end, 0)) for end in ends)
            return low, high
        if name in ("min", "max") and len(operands) > 1:
            pick = np.minimum if name == "min" else np.maximum
            low, high = (reduce(pick, ends) for ends in zip(*map(self._range, operands)))
            return low, high
        if name in ("iif", "if") and len(operands) == 3:
            return _hull([self._range(own) for own in operands[1:]])
        if name == "pdb_log_density" and (family := signature(operands[0]).lower()) in _SCALED | _WHOLE:
            return -np.inf, 0.0 if family in _WHOLE else -np.log(2 * np.maximum(self._range(operands[-1])[0], 0))
        return _ANY
