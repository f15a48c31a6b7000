"""The variables of uncertain rows: one for each set of rows that exclude each other, saying which exists, if any."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._catalog.model import UncertainRows
from pdbsqlite._errors import Error
from pdbsqlite._graph.potentials import Tables, unary_tables
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, indices, ints, number, where
from pdbsqlite._grounding.reader import Reader
from pdbsqlite._grounding.rows import Rows
from pdbsqlite._grounding.spelling import spelled_key, spelled_value
from pdbsqlite._sql.values import Collation

# Probabilities from a classifier are often single precision, so their sum may be over 1 by this much.
_ROUNDING = 1e-6
_NOTHING_LEFT = 1e-12


@dataclass(frozen=True, eq=False)
class Presence:
    rows: Rows
    first_variable: int
    choices: Ragged  # set -> the row that each value makes exist, or -1 for none
    variable: Ints  # row -> its set's variable
    pick: Ints  # row -> the value at which it exists; past the last value if it never does

    @property
    def sizes(self) -> Ints:
        return self.choices.lengths


def ground_presence(
    reader: Reader, rows: Rows, declared: UncertainRows, first_variable: int
) -> tuple[Presence, Tables]:
    """Also returns the prior."""
    probability = _probabilities(reader, rows, declared)
    owner, sets = indices(len(rows)), len(rows)
    if declared.key:
        keys = rows.columns(reader, [column.name for column in declared.key])
        collations = (Collation(column.type.collation, reader.db) for column in declared.key)
        owner, first = number([key.equal_codes(collation) for key, collation in zip(keys, collations)], len(rows))
        sets = len(first)
    left = 1 - np.bincount(owner, probability, sets)
    for over in where(left < -_ROUNDING)[:1]:
        shown = ", ".join(
            f"{column.name} = {key.take(first[[over]]).tolist()[0]!r}" for column, key in zip(declared.key, keys)
        )
        raise Error(f"the probabilities of {declared.name}'s rows with {shown} add up to {1 - left[over]:.9g}, over 1")

    open_sets, possible = where(left > (_NOTHING_LEFT if declared.key else 0)), where(probability > 0)
    grouped = Ragged.grouping(chain([open_sets, owner[possible]]), sets)
    choices = grouped.holding(chain([np.full(len(open_sets), -1), possible])[grouped.data])
    value = Ragged.counting(choices.lengths).data
    pick = choices.lengths[owner]
    pick[choices.data[choices.data >= 0]] = value[choices.data >= 0]

    chances = grouped.holding(chain([left[open_sets], probability[possible]], np.float64)[grouped.data])
    prior = unary_tables(indices(sets) + first_variable, chances.holding(np.log(chances.data)))
    return Presence(rows, first_variable, choices, ints(owner + first_variable), pick), prior


def _probabilities(reader: Reader, rows: Rows, declared: UncertainRows) -> Reals:
    (read,) = rows.read(reader, [declared.probability], "v")
    for code, value in enumerate(read.values):
        if not isinstance(value, int | float) or not 0 <= value <= 1 + _NOTHING_LEFT:
            row, shown = spelled_key(reader, rows, where(read.codes == code)[0]), spelled_value(value)
            raise Error(f"the probability of {declared.name}'s row with {row} is {shown}, not a number from 0 to 1")
    return np.minimum(np.array(read.values, float), 1)[read.codes]  # type: ignore[no-any-return]
