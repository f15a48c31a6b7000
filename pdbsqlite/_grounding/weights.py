"""What one row of a factor, feature or constraint adds to a world's log weight."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pdbsqlite._analysis.syntax import Expr, literal, phrase
from pdbsqlite._catalog.model import Factor
from pdbsqlite._graph.ragged import Ints, Reals
from pdbsqlite._grounding.reader import not_a_weight
from pdbsqlite._sql.quoting import quote_text

# While training: numbers the parameters that a feature's keys stand for.
NumberKeys = Callable[[Factor, list[str]], Ints]


def feature_key(factor: Factor, outputs: Sequence[Expr]) -> Expr:
    keys = [part for k, output in enumerate(outputs) if k != factor.value_place for part in (",", output)]
    return phrase("json_array (", *keys[1:], ")")


def feature_value(factor: Factor, outputs: Sequence[Expr]) -> list[Expr]:
    return [] if factor.value_place is None else [outputs[factor.value_place]]


def multiplicands(factor: Factor, outputs: Sequence[Expr]) -> list[Expr]:
    """Expressions whose product is the row's log weight."""
    if factor.kind == "factor":
        return list(outputs)
    if factor.kind != "feature":
        return [literal("-9e999")]
    lookup = f"(SELECT weight FROM main.pdb_weights w WHERE w.feature = {quote_text(factor.name)} AND w.key ="
    weight = Expr("lookup", parts=[lookup, feature_key(factor, outputs), ")"])
    return [weight, *feature_value(factor, outputs)]


def log_weights(columns: Sequence[Reals]) -> Reals:
    product = columns[0]
    for column in columns[1:]:
        is_zero = (product == 0) | (column == 0)
        with np.errstate(over="ignore"):
            product = np.where(is_zero, 0, product) * np.where(is_zero, 0, column)
    if (product == np.inf).any():
        raise not_a_weight(math.inf)
    return product


def log_weight(row: Sequence[Any]) -> float:
    for value in row:
        if isinstance(value, str | bytes):
            raise not_a_weight(value)
    product = float(math.prod(row)) if all(row) else 0.0
    if product == math.inf:
        raise not_a_weight(product)
    return product
