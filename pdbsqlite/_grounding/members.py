"""The rows that a self-join's certain conditions pair up, without listing the pairs."""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._analysis.self_join import SelfJoin
from pdbsqlite._analysis.split import Needs, Split
from pdbsqlite._analysis.syntax import Expr, Source
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, compact, flags_of, indices, number, where
from pdbsqlite._lineage.terms import Context, Matches, match
from pdbsqlite._sql.values import Coded, Collation


@dataclass(frozen=True, eq=False, kw_only=True)
class Members:
    rows: Ragged  # key -> the positions of its rows, in the join's order
    tie: Ints | None  # if some rows of a key are equal in that order, a number for each member that is equal for those
    kind: Ints  # key -> its class: keys of one class give the rest the same inputs
    inputs: list[Coded]  # for each class

    @property
    def kinds(self) -> int:
        return int(self.kind.max(initial=-1)) + 1


def members_of(context: Context, split: Split, needs: Needs, join: SelfJoin) -> Members | None:
    """None if the rows of a key do not all play the same part, or cannot be put in order."""
    own, db = split.kept[0], context.reader.db
    assert own.relation is not None
    count, order = (
        len(context.variables.rows[own.relation]),
        [join.order] if join.order and not join.order.is_rowid else [],
    )
    everyone = _scan(context, split, own, [], [*join.keys, *order])
    in_order = np.empty(count, np.int32)
    in_order[everyone.positions[own]] = indices(count)
    columns = [column.take(in_order) for column in everyone.values]
    has_key = np.ones(count, bool)
    for expr, column in zip([*join.keys, *order], columns):
        if None in column.values and expr not in join.null_keys:
            has_key &= column.codes != column.values.index(None)
    collations = [Collation(type_of(key).collation, db) for key in join.keys]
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
    is_member, rank = roles[0] & active[group], None
    rows = where(is_member & (np.bincount(group[is_member], minlength=len(first)) >= least)[group])
    if order:
        if context.reader.schema.encoding != "UTF-8" and str in map(type, columns[-1].values):
            return None
        rank = columns[-1].places(Collation(type_of(order[0]).collation, db))
        rows = rows[np.argsort(rank[rows], kind="stable")]
    owner, groups = compact(group[rows])
    grouped = Ragged.grouping(owner, len(groups))
    members = grouped.holding(rows[grouped.data])
    if any(_varies(column.codes, members).any() for column in inputs.values()):
        return None
    tie, ranks = (None, rows) if rank is None else number([members.owners, rank[members.data]], len(rows))
    kind, first = number([inputs[expr].codes[members.heads] for expr in needs.inputs], len(members))
    values = [inputs[expr].take(members.heads[first]) for expr in needs.inputs]
    return Members(rows=members, tie=tie if len(ranks) < len(rows) else None, kind=kind, inputs=values)


def _scan(context: Context, split: Split, source: Source, filters: list[Expr], wanted: list[Expr]) -> Matches:
    return match(context, replace(split, kept=[source], anchors=[source], certain=filters), wanted)


def _varies(codes: Array, members: Ragged) -> Flags:
    return np.asarray(codes[members.data] != codes[members.heads][members.owners])
