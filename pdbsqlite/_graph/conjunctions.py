"""Reads the truths of a layered lineage as ANDs of variables' values, and as ORs of those, where they are such."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.layers import Layers, Operation
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    chain,
    distinct_pairs,
    flags_of,
    indices,
    ints,
    number,
    where,
)

_MOST_LITERALS = 20_000_000  # as many as a join may have rows by default


@dataclass(frozen=True, eq=False, kw_only=True)
class Conjunctions:
    """What each of some literals implies of single variables."""

    variables: Ragged
    values: Ints
    is_whole: Flags  # whether that is all that it says

    @staticmethod
    def stack(parts: Sequence["Conjunctions"]) -> "Conjunctions":
        return Conjunctions(
            variables=Ragged.stack([part.variables for part in parts]),
            values=chain([part.values for part in parts]),
            is_whole=chain([part.is_whole for part in parts], bool),
        )

    def take(self, rows: Ints) -> "Conjunctions":
        at = self.variables.positions(rows)
        variables = at.holding(self.variables.data[at.data])
        return Conjunctions(variables=variables, values=self.values[at.data], is_whole=self.is_whole[rows])

    def exclude(self, group: Ints, count: int) -> Flags:
        """The groups whose literals each give a different value to one variable, so that no two hold at once."""
        owner, sizes = self.variables.owners, np.bincount(group, minlength=count)
        pair, first = number([group[owner], self.variables.data], len(owner))
        literals, values = (
            np.bincount(pair[number([pair, own], len(pair))[1]], minlength=len(first)) for own in (owner, self.values)
        )
        whose = group[owner[first]]
        is_apart = (literals == sizes[whose]) & (values == literals) & (np.bincount(pair) == literals)
        return np.asarray((sizes <= 1) | flags_of(whose[is_apart], count))


class Reading:
    def __init__(self, layers: Layers, size: Ints) -> None:
        """`size` is each variable's number of values."""
        self._layers, self._size = layers, size
        lengths, own = (
            np.zeros(layers.truths, np.int32),
            [own for own in layers.layers if own.operation == Operation.ALL],
        )
        for layer in own:
            lengths[layer.gates] = layer.literals.lengths
        self._inputs = Ragged.of(lengths, chain([layer.literals.data for layer in own]))

    def flattened(self, literals: Ints) -> Ragged:
        """For each literal, others that together mean the same. They are no ALL, unless that would be too many."""
        inputs, lengths = self._inputs, self._inputs.lengths
        count, owner, done = len(literals), indices(len(literals)), []
        while len(literals):
            opens = (literals & 1 == 0) & (lengths[literals >> 1] > 0)
            opens &= lengths[literals[opens] >> 1].sum() <= _MOST_LITERALS
            done.append((owner[~opens], literals[~opens]))
            opened = inputs.take(literals[opens] >> 1)
            owner, literals = owner[opens][opened.owners], opened.data
        return distinct_pairs(chain([own for own, _ in done]), chain([own for _, own in done]), count)

    def conjunctions(self, literals: Ints) -> Conjunctions:
        layers, parts = self._layers, self.flattened(literals)
        leaf, is_negated = (parts.data >> 1) - 1, parts.data & 1
        at = where((leaf >= 0) & (leaf < len(layers.leaves.data)))
        variable = layers.variables[layers.leaves.owners[leaf[at]]]
        is_value = (is_negated[at] == 0) | (self._size[variable] == 2)
        at, variable = at[is_value], variable[is_value]
        lengths = np.bincount(parts.owners[at], minlength=len(literals))
        return Conjunctions(
            variables=Ragged.of(lengths, variable),
            values=ints(layers.leaves.data[leaf[at]] ^ is_negated[at]),
            is_whole=lengths == parts.lengths,
        )

    def disjunctions(self, literals: Ints) -> tuple[Flags, Ints, Conjunctions]:
        """The literals that are an OR of whole conjunctions; and those, each with its literal's place."""
        failures = self.flattened(literals ^ 1)
        terms = self.conjunctions(failures.data ^ 1)
        is_sound = ~flags_of(failures.owners[~terms.is_whole], len(literals))
        kept = where(is_sound[failures.owners])
        return is_sound, failures.owners[kept], terms.take(kept)


def counting_circuit(size: Ints, terms: Conjunctions, cell: Ints, amount: Array, initial: Array) -> Circuit:
    """Each term that holds adds its amount to its cell. Terms of one amount share a table of one entry."""
    amounts, table = np.unique(amount, return_inverse=True)
    return Circuit(
        size=size,
        arguments=terms.variables,
        pick=terms.values,
        term_table=ints(table),
        slots=Ragged(indices(len(cell) + 1), ints(cell)),
        table_start=indices(len(amounts) + 1),
        effects=Ragged(indices(len(amounts) + 1), np.zeros(len(amounts), np.int32)),
        effect_counter=np.zeros(len(amounts), np.int32),
        effect_amount=amounts.astype(np.int64),
        initial=initial.astype(np.int64)[:, None],
    )
