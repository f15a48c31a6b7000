"""Writes fitted weights to `pdb_weights`."""

from collections.abc import Iterable

import apsw

from pdbsqlite._control import Control
from pdbsqlite._graph.ragged import Reals
from pdbsqlite._sql.statement import run
from pdbsqlite._training.numbering import KeyNumbering

# A weight that cannot move any variable's log odds by this much is not stored.
_NEGLIGIBLE = 1e-5
_BATCH = 200  # rows to a statement; chosen, and it affects only speed


def significant(weights: Reals, reach: Reals) -> Reals:
    """Zeroes the rest. `reach` is the most that a unit of each weight adds to one variable's log odds."""
    return weights * (abs(weights) * reach >= _NEGLIGIBLE)


def store_weights(
    db: apsw.Connection, features: Iterable[str], numbering: KeyNumbering, weights: Reals, control: Control
) -> None:
    """Replaces all the weights of these features with those that are not zero. The caller makes it atomic."""
    listed, size = weights.tolist(), max(min(_BATCH, (db.limit(apsw.SQLITE_LIMIT_VARIABLE_NUMBER) - 1) // 2), 1)
    for feature in sorted(features):
        run(db, "DELETE FROM main.pdb_weights WHERE feature = ?", (feature,))
        known = numbering.features[feature]
        keys = sorted(key for key, parameter in known.items() if listed[parameter])
        for first in range(0, len(keys), size):
            control.check()
            batch = keys[first : first + size]
            values = [item for key in batch for item in (key, listed[known[key]])]
            run(db, f"INSERT INTO main.pdb_weights VALUES {', '.join(['(?1, ?, ?)'] * len(batch))}", [feature, *values])
