"""The order of candidates by certain values."""

from collections.abc import Sequence

import numpy as np

from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._graph.ragged import Array, indices
from pdbsqlite._sql.values import NO_LIMIT, Coded, Collation


def sort_key(column: Coded, collation: Collation, term: Expr) -> Array:
    """Integers that sort as an ORDER BY term does."""
    ranks = column.places(collation) * (-1 if "DESC" in term.parts else 1)
    if "NULLS" in term.parts:
        ranks[column.is_null] = NO_LIMIT * (1 if "LAST" in term.parts else -1)
    return ranks


def sorted_by(keys: Sequence[Array], count: int) -> Array:
    return np.lexsort(tuple(reversed(keys))) if keys else indices(count)
