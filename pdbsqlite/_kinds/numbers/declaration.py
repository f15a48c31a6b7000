"""What `pdb_uncertain_number` declares."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.families import ON_ARRAYS, Family, family_named
from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.potentials import Tables
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, indices, ints, where
from pdbsqlite._sql.functions import as_number
from pdbsqlite._sql.schema import Relation
from pdbsqlite._sql.statement import checked_text
from pdbsqlite._sql.stored_sql import StoredSql
from pdbsqlite._sql.tokens import closing, spelled, split_commas, tokenize
from pdbsqlite._sql.values import Coded
from pdbsqlite._variables.declared import DeclaredColumn, find_writable_column
from pdbsqlite._variables.numbers import NumberField
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows

_LARGEST = 1e30  # of a parameter; chosen, so that sums of products of draws stay finite


@dataclass(frozen=True, eq=False)
class UncertainNumber(DeclaredColumn):
    family: Family
    arguments: list[str]
    where: str | None
    is_number = True

    @classmethod
    def checked(cls, name: str, definition: dict[str, Any], relation: Relation, sql: StoredSql) -> Self:
        column, what = find_writable_column(relation, definition["column"], name), f"the distribution of {name}"
        if column.type.affinity == "TEXT":
            raise Error(f"{name} cannot be an uncertain number: it is declared as text")
        family, arguments = _call(checked_text(definition["distribution"], what), what)
        condition = definition["where"]
        return cls(
            name=name,
            column=column,
            family=family,
            arguments=[sql.expression(own, relation, what) for own in arguments],
            where=None if condition is None else sql.expression(condition, relation, f"the where condition of {name}"),
        )

    def ground(self, reader: Reader, rows: Rows, first_variable: int) -> tuple[NumberField, list[Tables]]:
        is_free = f"CASE WHEN {self.where or 1} THEN 1 ELSE 0 END"
        arguments = [own if self.where is None else f"CASE WHEN {self.where} THEN {own} END" for own in self.arguments]
        flags, *columns = rows.read(reader, [is_free, *arguments], "i" + "v" * len(arguments))
        free, (stored,) = where(flags > 0), rows.columns(reader, [self.column.name])
        found = NumberField(
            rows=rows,
            first_variable=first_variable,
            column=self.column,
            values=[*stored.values, None],
            domains=Ragged(indices(len(stored.values) + 2), indices(len(stored.values) + 1)),
            domain=chain([stored.codes, ints([len(stored.values)])]),
            stored=np.zeros(len(rows), np.int32),
            free=free,
            laws=Laws.of(self.family, self._checked([column.take(free) for column in columns], rows, free)),
        )
        return found, []

    def _checked(self, columns: list[Coded], rows: Rows, positions: Ints) -> list[Reals]:
        parameters = [_numbers(column.values)[column.codes] for column in columns]
        is_number = np.all([abs(own) <= _LARGEST for own in parameters], 0)
        for at in where(~(is_number & self.family.is_valid(ON_ARRAYS, *parameters)))[:1]:
            (key,), given = rows.keys(positions[[at]]), [column.values[column.codes[at]] for column in columns]
            shown = ", ".join("NULL" if own is None else f"{own!r:.40}" for own in given)
            needs = self.family.rule if is_number[at] else f"numbers within {_LARGEST:g} of 0"
            raise Error(
                f"{self.name}: the row {key[0] if len(key) == 1 else key!r} has {self.family.name}({shown}), but "
                f"{self.family} needs {needs}. A where condition can leave such a row as it is stored"
            )
        return parameters


def _numbers(values: list[Any]) -> Reals:
    return np.array(values if set(map(type, values)) <= {int, float} else list(map(as_number, values)), float)


def _call(text: str, what: str) -> tuple[Family, list[str]]:
    """The family, and the SQL of each argument."""
    tokens = tokenize(text)
    if len(tokens) < 3 or tokens[1].key != "(" or closing(tokens, 1) != len(tokens) - 1:
        raise Error(f"{what} must be one call, such as normal(reading, 0.5)")
    arguments = list(map(spelled, split_commas(tokens[2:-1]))) if len(tokens) > 3 else []
    try:
        return family_named(tokens[0].name, len(arguments)), arguments
    except ValueError as reason:
        raise Error(f"{what}: {reason}") from None
