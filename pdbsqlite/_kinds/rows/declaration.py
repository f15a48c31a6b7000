"""What `pdb_uncertain_rows` declares, and the prior that follows from it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.potentials import Tables, unary_tables
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, flags_of, indices, ints, number, where
from pdbsqlite._kinds.rows.presence import Alternatives
from pdbsqlite._sql.schema import Column, Relation
from pdbsqlite._sql.statement import checked_text
from pdbsqlite._sql.stored_sql import StoredSql
from pdbsqlite._sql.tokens import split_commas, tokenize
from pdbsqlite._sql.values import Collation
from pdbsqlite._variables.declared import DeclaredRows, UncertainTable, find_column
from pdbsqlite._variables.observed import Observed
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows
from pdbsqlite._variables.spelling import spelled_key, spelled_value

# Probabilities from a classifier are often single precision, so their sum may be over 1 by this much.
_ROUNDING = 1e-6
_NOTHING_LEFT = 1e-12  # what rounding leaves of 1 after some thousands of doubles are taken from it


@dataclass(frozen=True, eq=False)
class UncertainRows(DeclaredRows):
    probability: str
    key: tuple[Column, ...]

    @classmethod
    def checked(cls, name: str, definition: dict[str, Any], relation: Relation, sql: StoredSql) -> Self:
        probability = sql.expression(definition["probability"], relation, f"the probability of {name}'s rows")
        key = []
        if definition["key"] is not None:
            for part in split_commas(tokenize(checked_text(definition["key"], f"the key of {name}"))):
                if not part:
                    raise Error(f"the key of {name} must be column names separated by commas")
                spelling = part[0].unquoted if len(part) == 1 else definition["key"][part[0].start : part[-1].end]
                key.append(find_column(relation, spelling))
        return cls(name=name, probability=probability, key=tuple(key))

    def check_beside(self, table: UncertainTable) -> None:
        named = (token.name for token in tokenize(self.probability) if token.kind in ("word", "quoted"))
        for column in (*self.key, *filter(None, map(table.relation.column, named))):
            if table.depends_on_uncertain(column):
                raise Error(f"the probability and key of {self.name}'s rows cannot use the uncertain {column.name}")

    @property
    def ties_rows(self) -> bool:
        return bool(self.key)

    def ground(self, reader: Reader, rows: Rows, first_variable: int) -> tuple[Alternatives, list[Tables]]:
        probability = _probabilities(reader, rows, self)
        return self._plate(rows, first_variable, probability, *self._sets(reader, rows, probability))

    def ground_given(
        self, reader: Reader, rows: Rows, first: int, observed: Observed
    ) -> tuple[Alternatives, list[Tables]]:
        probability, at, exists = _probabilities(reader, rows, self).copy(), observed.positions, observed.flags()
        owner, left = self._sets(reader, rows, probability)
        present = np.bincount(owner[at[exists]], minlength=len(left))
        for bad in where(exists & (present[owner[at]] > 1)):
            raise observed.refusal(bad, f"the key of {self.name} allows only one of its rows, and another is observed")
        probability[at[~exists]] = probability[(present[owner] > 0) & ~flags_of(at[exists], len(rows))] = 0
        left = np.where((present > 0) | (left <= (_NOTHING_LEFT if self.key else 0)), 0, left)
        total = np.where(flags_of(owner[at], len(left)), left + np.bincount(owner, probability, len(left)), 1)
        for bad in where(total[owner[at]] == 0):
            raise observed.refusal(bad, f"the probabilities of {self.name} give it no chance")
        return self._plate(rows, first, probability / total[owner], owner, left / total)

    def _plate(
        self, rows: Rows, first_variable: int, probability: Reals, owner: Ints, left: Reals
    ) -> tuple[Alternatives, list[Tables]]:
        """Rows with the chances .2 and .5 and one key have the choices (none, first, second), weighing (.3, .2, .5)."""
        open_sets, possible = where(left > (_NOTHING_LEFT if self.key else 0)), where(probability > 0)
        grouped = Ragged.grouping(chain([open_sets, owner[possible]]), len(left))
        choices = grouped.holding(chain([np.full(len(open_sets), -1), possible])[grouped.data])
        chances = chain([left[open_sets], probability[possible]], np.float64)[grouped.data]
        pick, is_row = choices.lengths[owner], choices.data >= 0
        pick[choices.data[is_row]] = Ragged.counting(choices.lengths).data[is_row]
        plate = Alternatives(
            rows=rows, first_variable=first_variable, variable=ints(owner + first_variable), pick=pick, choices=choices
        )
        return plate, [unary_tables(indices(len(left)) + first_variable, grouped.holding(np.log(chances)))]

    def _sets(self, reader: Reader, rows: Rows, probability: Reals) -> tuple[Ints, Reals]:
        """Each row's set of alternatives, and each set's chance of having no row."""
        if not self.key:
            return indices(len(rows)), 1 - probability
        keys = rows.columns(reader, [column.name for column in self.key])
        collations = (Collation(column.type.collation, reader.db) for column in self.key)
        owner, first = number([key.equal_codes(collation) for key, collation in zip(keys, collations)], len(rows))
        left = np.asarray(1 - np.bincount(owner, probability, len(first)), np.float64)
        for over in where(left < -_ROUNDING)[:1]:
            shown = ", ".join(
                f"{column.name} = {key.take(first[[over]]).tolist()[0]!r}" for column, key in zip(self.key, keys)
            )
            raise Error(f"the probabilities of {self.name}'s rows with {shown} add up to {1 - left[over]:.9g}, over 1")
        return owner, left


def _probabilities(reader: Reader, rows: Rows, declared: UncertainRows) -> Reals:
    (numbers,) = rows.read(reader, [declared.probability], "n")
    for bad in where(~((numbers >= 0) & (numbers <= 1 + _NOTHING_LEFT)))[:1]:
        (shown,) = rows.read(reader, [declared.probability], "v")[0].take(bad[None]).tolist()
        raise Error(
            f"the probability of {declared.name}'s row with {spelled_key(reader, rows, bad)} is "
            f"{spelled_value(shown)}, not a number from 0 to 1"
        )
    return np.asarray(np.minimum(numbers, 1))
