"""What one row of a factor, feature or constraint adds to a world's log weight."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pdbsqlite._analysis.syntax import Expr, literal, phrase
from pdbsqlite._catalog.model import Factor
from pdbsqlite._graph.ragged import Ints, Reals
from pdbsqlite._sql.quoting import quote_text
from pdbsqlite._variables.reader import not_a_weight

# While training: numbers the parameters that a feature's keys stand for.
NumberKeys = Callable[[Factor, list[str]], Ints]


def keyed(factor: Factor, outputs: Sequence[Expr]) -> list[Expr]:
    """A feature's key, and its value if it has one."""
    keys = [part for k, output in enumerate(outputs) if k != factor.value_place for part in (",", output)]
    value = [] if factor.value_place is None else [outputs[factor.value_place]]
    return [phrase("json_array (", *keys[1:], ")"), *value]


def multiplicands(factor: Factor, outputs: Sequence[Expr]) -> list[Expr]:
    """Expressions whose product is the row's log weight. In a feature's, the caller must replace aggregates."""
    if factor.kind == "factor":
        return list(outputs)
    if factor.kind != "feature":
        return [literal("-9e999")]
    key, *value = keyed(factor, outputs)
    lookup = f"(SELECT weight FROM main.pdb_weights w WHERE w.feature = {quote_text(factor.name)} AND w.key ="
    return [Expr("lookup", parts=[lookup, key, ")"]), *value]


def weighed(feature: Factor, select: str) -> str:
    """The multiplicands of a SELECT whose outputs are `keyed`. A key may hold count(*), as it may not in a subquery."""
    value = ", pdb_value" * (feature.value_place is not None)
    return (
        f"WITH pdb_keyed(pdb_key{value}) AS ({select}) SELECT weight{value} FROM pdb_keyed "
        f"CROSS JOIN main.pdb_weights ON feature = {quote_text(feature.name)} AND key = pdb_key"
    )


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
