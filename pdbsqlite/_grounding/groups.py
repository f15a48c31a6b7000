"""Grounds a self-join on a key as groups, in time and memory linear in the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._analysis.self_join import SelfJoin
from pdbsqlite._analysis.split import Needs, Split
from pdbsqlite._analysis.syntax import Expr, Source
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._graph.potentials import Entries, Groups, Potential, Tables
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, chain, compact, flags_of, indices, ints, number, where
from pdbsqlite._lineage.terms import Context, Matches, Outcomes, match, tabulate
from pdbsqlite._sql.values import Coded, Collation

# A group's table has the square of this many entries, and a member's update costs as much.
_MAX_LABELS = 1024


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


def ground_pairs(
    context: Context, split: Split, needs: Needs, join: SelfJoin, outputs: Sequence[Expr], kinds: str
) -> Pairs | None:
    """Returns None if the rows of a group do not all play the same part, or cannot be put in order."""
    if needs.fields[0].source is not join.first:
        needs.fields.reverse()
        needs.place = {node: (is_field, 1 - k if is_field else k) for node, (is_field, k) in needs.place.items()}
    field = context.field_of(needs.fields[0])
    own = split.kept[0]
    everyone = _scan(
        context, split, own, [], [*join.keys, *([join.order] if join.order and not join.order.is_rowid else [])]
    )
    count = len(field.rows)
    in_order = np.empty(count, np.int32)
    in_order[everyone.positions[own]] = indices(count)
    columns = [column.take(in_order) for column in everyone.values]
    has_key = np.ones(count, bool)
    for column in columns:
        if None in column.values:
            has_key &= column.codes != column.values.index(None)
    collations = [Collation(type_of(key).collation, context.reader.db) for key in join.keys]
    group, first = number([column.equal_codes(collation) for column, collation in zip(columns, collations)], count)

    roles, inputs = [], {}
    for source in (join.first, join.second):
        wanted = [expr for expr in needs.inputs if source in expr.sources()]
        passing = _scan(context, split, source, join.filters[source], wanted)
        roles.append(flags_of(passing.positions[source], count) & has_key)
        for expr, column in zip(wanted, passing.values):
            codes = np.zeros(count, np.int32)
            codes[passing.positions[source]] = column.codes
            inputs[expr] = Coded(codes, column.values)
    active = flags_of(group[roles[0]], len(first)) & flags_of(group[roles[1]], len(first))
    if ((roles[0] != roles[1]) & active[group]).any():
        return None
    least = 2 if join.comparison in ("<", "<>") else 1
    is_member = roles[0] & active[group]
    rows = where(is_member & (np.bincount(group[is_member], minlength=len(first)) >= least)[group])
    if join.order and not join.order.is_rowid:
        if context.reader.schema.encoding != "UTF-8" and str in map(type, columns[-1].values):
            return None
        rank = columns[-1].places(Collation(type_of(join.order).collation, context.reader.db))[rows]
        if len(number([group[rows], rank], len(rows))[1]) < len(rows):
            return None
        rows = rows[np.argsort(rank, kind="stable")]
    owner, groups = compact(group[rows])
    grouped = Ragged.grouping(owner, len(groups))
    members = grouped.holding(rows[grouped.data])
    if any(_varies(column.codes, members).any() for column in inputs.values()):
        return None

    domain, used = compact(field.domain[members.data])
    domains = field.domains.take(used)
    label, universe = compact(domains.data)
    if len(universe) > _MAX_LABELS:
        return None
    heads = members.heads
    table, first = number([inputs[expr].codes[heads] for expr in needs.inputs], len(heads))
    everything = (field.values, Ragged.of(np.array([len(universe)]), universe), np.zeros(len(first), np.int32))
    values = [inputs[expr].take(heads[first]) for expr in needs.inputs]
    outcomes = tabulate(context, split, needs, values, [everything] * 2, len(first), outputs, kinds)
    variables = members.holding(ints(members.data + field.first_variable))
    return Pairs(
        members=variables,
        member_labels=domains.start[domain],
        label=label,
        labels=max(len(universe), 1),
        table=table,
        outcomes=outcomes,
        comparison=join.comparison,
    )


def _scan(context: Context, split: Split, source: Source, filters: list[Expr], wanted: list[Expr]) -> Matches:
    return match(context, replace(split, kept=[source], anchors=[source], certain=filters), wanted)


def _varies(codes: Array, members: Ragged) -> Flags:
    return np.asarray(codes[members.data] != codes[members.heads][members.owners])
