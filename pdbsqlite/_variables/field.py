"""The variables of an uncertain column: one for each row. An observed row's has a single value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, chain, distinct_pairs, indices, ints, where
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Column
from pdbsqlite._sql.values import Coded, as_stored
from pdbsqlite._variables.observed import Observed
from pdbsqlite._variables.plate import Changes, CopiedTables, OutsideDomain, Plate
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows


@dataclass(frozen=True, eq=False)
class Field(Plate):
    """Row i's variable is first_variable + i."""

    column: Column
    values: list[Any]
    domains: Ragged  # domain -> indexes into `values`; the last is NULL alone, for a row that a LEFT JOIN misses
    domain: Ints  # row -> domain, with one more at the end, so that row -1 has that last domain
    stored: Ints  # row -> where its stored value is in its domain, or -1

    @classmethod
    def of(
        cls,
        reader: Reader,
        rows: Rows,
        column: Column,
        first_variable: int,
        candidates: Coded,
        owner: Ints | None = None,
        is_free: Flags | None = None,
    ) -> tuple[Self, Ints]:
        """Each candidate is for the row `owner`, or else for all. Also returns their indexes in `values`.

        A row that has none, or is not free, is observed: its domain is its stored value.
        """
        (stored,) = rows.columns(reader, [column.name])
        merged = Coded.of([*as_stored(candidates.values, column.type.affinity), *stored.values, None])
        candidate, own = merged.codes[candidates.codes], merged.codes[len(candidates.values) : -1][stored.codes]
        shared, domain, has_any = _distinct_domains(candidate, owner, len(rows))
        observed = where(~(has_any if is_free is None else has_any & is_free))
        singles, which = np.unique(own[observed], return_inverse=True)
        domain[observed] = len(shared) + which
        singles = chain([singles, merged.codes[-1:]])
        domains = Ragged.stack([shared, Ragged(indices(len(singles) + 1), singles)])
        found = cls(
            rows=rows,
            first_variable=first_variable,
            column=column,
            values=merged.values,
            domains=domains,
            domain=chain([domain, np.array([len(domains) - 1])]),
            stored=np.empty(len(rows), np.int32),
        )
        found.stored[:] = found.choices_of(own)
        return found, candidate

    @property
    def sizes(self) -> Ints:
        return self.domains.lengths[self.domain[:-1]]

    def stored_choices(self) -> Ints:
        return np.maximum(self.stored, 0)

    def variable_at(self, position: int) -> int:
        return self.first_variable + position

    def value_of(self, position: int, choice: int) -> Any:
        return self.values[self.domains.data[self.domains.start[self.domain[position]] + choice]]

    def domain_of(self, position: int) -> list[Any]:
        return [self.values[code] for code in self.domains[self.domain[position]].tolist()]

    def values_at(self, positions: Array, choices: Array) -> list[Any]:
        return Coded(self.domains.data[self.domains.start[self.domain[positions]] + choices], self.values).tolist()

    def choices_of(self, codes: Array) -> Ints:
        """For each row, where in its domain values[codes[row]] is, or -1."""
        width = len(self.values)
        if len(self.domains) * width <= len(codes):
            table = np.full((len(self.domains), width + 1), -1, np.int32)
            table[self.domains.owners, self.domains.data] = Ragged.counting(self.domains.lengths).data
            return ints(table[self.domain[:-1], codes])
        pairs = self.domains.owners.astype(np.int64) * width + self.domains.data
        order = np.argsort(pairs)
        wanted = self.domain[:-1].astype(np.int64) * width + codes
        at = order[np.minimum(np.searchsorted(pairs[order], wanted), len(pairs) - 1)]
        return ints(np.where((pairs[at] == wanted) & (codes >= 0), at - self.domains.start[self.domain[:-1]], -1))

    def proposed(
        self, values: dict[int, Any], current: Callable[[int], int], position_of: Callable[[Any], int]
    ) -> Changes:
        return {self.variable_at(position): self._choice_for(position, value) for position, value in values.items()}

    def _choice_for(self, position: int, value: Any) -> int:
        domain = self.domain_of(position)
        if isinstance(value, np.generic):
            value = value.item()
        if value not in domain and isinstance(value, str | int | float):
            (value,) = as_stored([value], self.column.type.affinity)
        if value not in domain:
            raise OutsideDomain(position)
        return domain.index(value)

    def observed_choices(self, observed: Observed) -> Ints:
        choices = []
        for place, (position, value) in enumerate(zip(observed.positions.tolist(), observed.values)):
            try:
                choices.append(self._choice_for(position, value))
            except OutsideDomain:
                raise observed.refusal(place, "that is not in the row's domain") from None
        return ints(choices)

    def given(self, observed: Observed) -> Self:
        at, choices = observed.positions, self.observed_choices(observed)
        return self.fixed(
            at, self.domains.data[self.domains.start[self.domain[at]] + choices], self.stored[at] == choices
        )

    def fixed(self, positions: Ints, codes: Array, is_stored: Flags) -> Self:
        """These rows' domains become the one value."""
        (singles, which), last = np.unique(codes, return_inverse=True), len(self.domains) - 1
        parts = [self.domains.take(indices(last)), Ragged.rectangle(singles[:, None]), self.domains.take(ints([last]))]
        domain, stored = self.domain.copy(), self.stored.copy()
        domain[positions], domain[-1], stored[positions] = last + which, last + len(singles), np.where(is_stored, 0, -1)
        return replace(self, domains=Ragged.stack(parts), domain=domain, stored=stored)

    def begin(self, copy: CopiedTables, is_seen: Flags) -> Ints:
        return self.stored

    def write(self, copy: CopiedTables, variables: Array, choices: Array, before: Array) -> None:
        self.put(copy, variables, self.values_at(variables, choices))

    def put(self, copy: CopiedTables, positions: Array, values: list[Any]) -> None:
        rows = self.rows
        changes = [(value, *key) for value, key in zip(values, rows.keys(positions))]
        for table in filter(None, (rows.relation.qualified, copy.twins.get(rows))):
            copy.db.executemany(
                f"UPDATE {table} SET {quote_name(self.column.name)} = ? WHERE {rows.key_condition}", changes
            )


def _distinct_domains(candidate: Ints, owner: Ints | None, rows: int) -> tuple[Ragged, Ints, Flags]:
    """The distinct lists of candidates, each row's list, and whether that has any."""
    if owner is None:
        shared = distinct_pairs(np.zeros(len(candidate), np.int32), candidate, 1)
        return shared, np.zeros(rows, np.int32), np.ones(rows, bool)
    each = distinct_pairs(owner, candidate, rows)
    domain, first = each.numbered()
    return each.take(first), domain, each.lengths > 0
