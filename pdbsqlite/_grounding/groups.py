"""Grounds a self-join on a key as groups, in time and memory linear in the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdbsqlite._analysis.self_join import SelfJoin
from pdbsqlite._analysis.split import Needs, Split
from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._graph.potentials import Entries, Groups, Potential, Tables
from pdbsqlite._graph.ragged import Ints, Ragged, chain, compact, indices, ints, number, where
from pdbsqlite._grounding.members import Members
from pdbsqlite._lineage.terms import Context, Outcomes, tabulate
from pdbsqlite._variables.field import Field

# A group's table has the square of this many entries, and a member's update costs as much.
_MAX_LABELS = 1024
_FEW_LABELS = 32  # chosen


@dataclass
class Pairs:
    """Groups, and what the rest returns for each pair of labels, that of `SelfJoin.first` varying slowest."""

    members: Ragged
    member_labels: Ints
    label: Ints
    labels: int
    table: Ints
    outcomes: Outcomes
    comparison: str | None

    def potentials(self, entries: Entries, size: Ints) -> list[Potential]:
        table, source = entries.cells.owners, indices(len(entries.weight))
        first, second = np.divmod(entries.cells.data, self.labels)
        found: list[Potential] = []
        if self.comparison in (None, "<="):
            found.append(self._with_itself(entries, where(first == second), size))
        if self.comparison in (None, "<>"):
            cells = chain([entries.cells.data, second * self.labels + first])
            entries = entries.rearranged(np.tile(source, 2), np.tile(table, 2), len(entries.cells), cells)
        return [
            *found,
            Groups(
                members=self.members,
                member_labels=self.member_labels,
                label=self.label,
                labels=self.labels,
                table=self.table,
                entries=entries,
            ),
        ]

    def _with_itself(self, entries: Entries, diagonal: Ints, size: Ints) -> Tables:
        square = self.table[self.members.owners]
        table, first = number([square, self.member_labels], len(square))
        values = Ragged.counting(size[self.members.data[first]])
        label = self.label[self.member_labels[first][values.owners] + values.data]
        places = entries.cells.owners[diagonal] * self.labels + entries.cells.data[diagonal] // self.labels
        found = Ragged.grouping(places, len(entries.cells) * self.labels).take(
            square[first][values.owners] * self.labels + label
        )
        own = entries.rearranged(
            diagonal[found.data], values.owners[found.owners], len(first), values.data[found.owners]
        )
        return Tables([self.members.data], table, own)


def grouped_field(context: Context, split: Split, needs: Needs, members: Members) -> Field | None:
    """The one uncertain column that both sides read, if groups can hold the join."""
    if len(needs.fields) != 2 or members.tie is not None or split.uncertainty.has_uncertain_rows(split.kept[0]):
        return None
    one, other = needs.fields
    return context.field_of(one) if one.source is not other.source and one.column == other.column else None


def share_few_labels(field: Field, members: Members) -> bool:
    """Then a group's table is small and mostly used."""
    domains = field.domains.take(compact(field.domain[members.rows.data])[1])
    return len(compact(domains.data)[1]) <= min(_FEW_LABELS, 2 * domains.lengths.max(initial=0))


def ground_pairs(
    context: Context, split: Split, needs: Needs, join: SelfJoin, members: Members, outputs: Sequence[Expr], kinds: str
) -> Pairs | None:
    if (field := grouped_field(context, split, needs, members)) is None:
        return None
    if needs.fields[0].source is not join.first:
        needs.fields.reverse()
        needs.place = {node: (is_field, 1 - k if is_field else k) for node, (is_field, k) in needs.place.items()}
    domain, used = compact(field.domain[members.rows.data])
    domains = field.domains.take(used)
    label, universe = compact(domains.data)
    if len(universe) > _MAX_LABELS:
        return None
    everything = (field.values, Ragged.of(np.array([len(universe)]), universe), np.zeros(members.kinds, np.int32))
    return Pairs(
        members=members.rows.holding(ints(members.rows.data + field.first_variable)),
        member_labels=domains.start[domain],
        label=label,
        labels=max(len(universe), 1),
        table=members.kind,
        outcomes=tabulate(context, split, needs, members.inputs, [everything] * 2, members.kinds, outputs, kinds),
        comparison=join.comparison,
    )
