"""Factors on a total of terms: at-most-one, a fixed count or sum, or the pairs of rows that share a value."""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._errors import Impossible
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, chain, compact, flags_of, ints, number, where


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts:
    """A count's total is its base plus the amounts of the terms that hold, and picks an entry of its table.

    A rule that the rows of one key must agree cannot be said count by count. But the pairs that break it number
    C(rows of a key, 2) less C(rows of a key and value, 2), summed. So each pair of terms that hold adds `clash` to
    the broken pairs, of which a world may have none. Then all of a row's terms read the same variables.
    """

    terms: Ragged  # count -> the amount of each term, in the order of their first variables
    literals: Ragged  # term -> distinct variables with several values, in order
    value: Ints  # literal -> the value that it needs
    base: Ints
    table: Ints
    clash: Ints
    family: Ints  # or -1. A row is in one count of a family at most, with one term, and shares no variable with another

    def __len__(self) -> int:
        return len(self.base)

    @property
    def scopes(self) -> Ragged:
        """Each count's variables, with repeats."""
        return Ragged(self.literals.start[self.terms.start], self.literals.data)

    def take(self, counts: Array) -> "Counts":
        terms = self.terms.positions(counts)
        literals = self.literals.positions(terms.data)
        return Counts(
            terms=terms.holding(self.terms.data[terms.data]),
            literals=literals.holding(self.literals.data[literals.data]),
            value=self.value[literals.data],
            base=self.base[counts],
            table=self.table[counts],
            clash=self.clash[counts],
            family=self.family[counts],
        )

    def in_world(self, world: Ints, tables: Ragged) -> tuple[Reals, Reals]:
        """Each count's log weight, and what it adds to the broken pairs."""
        holds = np.logical_and.reduceat(world[self.literals.data] == self.value, self.literals.start[:-1])
        total = self.base + ints(self.terms.sums(self.terms.data * holds))
        return tables.data[tables.start[self.table] + total], self.clash * (pairs_among(total) - pairs_among(self.base))


def pairs_among(rows: Array) -> Reals:
    return np.asarray(rows * (rows - 1.0) / 2)


@dataclass(frozen=True, eq=False)
class CountTables:
    """Counts as grounding finds them, with tables of their own."""

    counts: Counts
    tables: Ragged

    @staticmethod
    def of(
        size: Ints,
        count: Array,
        literals: Ragged,
        value: Array,
        amount: Array,
        *,
        base: Array,
        table: Array,
        tables: Ragged,
        clash: Array | None = None,
        family: Array | None = None,
    ) -> "list[CountTables]":
        """From terms in any order, each for the count `count`. Nothing is left if no variable affects any."""
        literals, value, can_hold = simplified(size, literals, value)
        clash = np.zeros(len(base), np.int32) if clash is None else clash
        is_sure, live = can_hold & (literals.lengths == 0), where(can_hold & (literals.lengths > 0))
        base = ints(base + np.bincount(count, amount * is_sure, len(base)))
        is_open = flags_of(count[live], len(base))
        if (tables.data[tables.start[table] + base][~is_open] == -np.inf).any() or clash @ pairs_among(base) > 0:
            raise Impossible
        if not len(live):
            return []
        same, first = number([count[live], conjunction_numbers(literals, value)[live]], len(live))
        live, amount = live[first], np.bincount(same, amount[live])
        order = np.lexsort((literals.lengths[live], literals.data[literals.start[live]], count[live]))
        at = literals.positions(live[order])
        local, used = compact(table[is_open])
        counts = Counts(
            terms=Ragged.of(np.bincount(count[live], minlength=len(base))[is_open], ints(amount[order])),
            literals=at.holding(literals.data[at.data]),
            value=value[at.data],
            base=base[is_open],
            table=local,
            clash=ints(clash[is_open]),
            family=np.full(len(local), -1, np.int32) if family is None else ints(family[is_open]),
        )
        return [CountTables(counts, tables.take(used))]

    @staticmethod
    def combine(parts: "list[CountTables]", first_table: int) -> Counts | None:
        """With their tables numbered on from `first_table`, in turn."""
        each, first_family = [], 0
        for part in parts:
            own = part.counts
            family = np.where(own.family < 0, -1, own.family + first_family)
            each.append(replace(own, table=own.table + first_table, family=family))
            first_table, first_family = first_table + len(part.tables), first_family + int(own.family.max()) + 1
        if not each:
            return None
        flat = ("value", "base", "table", "clash", "family")
        return Counts(
            terms=Ragged.stack([own.terms for own in each]),
            literals=Ragged.stack([own.literals for own in each]),
            **{name: chain([getattr(own, name) for own in each]) for name in flat},
        )


def at_most_one(size: Ints, count: Ints, variables: Ints, values: Ints) -> list[CountTables]:
    """Of the literals that have one number in `count`, which counts from 0."""
    lengths, table = np.unique(np.bincount(count), return_inverse=True)
    totals = Ragged.counting(lengths + 1)
    tables = totals.holding(np.where(totals.data > 1, -np.inf, 0))
    literals, ones = Ragged.rectangle(variables[:, None]), np.ones(len(count), np.int32)
    return CountTables.of(size, count, literals, values, ones, base=0 * table, table=table, tables=tables)


def simplified(size: Ints, literals: Ragged, value: Array) -> tuple[Ragged, Ints, Flags]:
    """Terms without repeats or variables that have a single value, and whether each can hold."""
    owner, variable = literals.owners, literals.data
    if ((owner[1:] == owner[:-1]) & (variable[1:] < variable[:-1])).any():
        order = np.argsort(owner.astype(np.int64) << 32 | variable, kind="stable")
        variable, value = variable[order], value[order]
    repeats = np.append(False, (owner[1:] == owner[:-1]) & (variable[1:] == variable[:-1]))[: len(owner)]
    fails = (value >= size[variable]) | repeats & (value != np.roll(value, 1))
    kept = ~repeats & (size[variable] > 1)
    lengths = np.bincount(owner[kept], minlength=len(literals))
    return Ragged.of(lengths, ints(variable[kept])), ints(value[kept]), ~flags_of(owner[fails], len(literals))


def conjunction_numbers(literals: Ragged, value: Ints) -> Ints:
    """Equal for terms with the same literals."""
    return Ragged(literals.start * np.int32(2), np.stack([literals.data, value], 1).ravel()).numbered()[0]
