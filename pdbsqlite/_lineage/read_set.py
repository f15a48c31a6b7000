"""Which variables a SELECT can see. It does not depend on the evaluator, so all of them sample the same worlds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdbsqlite._analysis.render import all_of, render_from
from pdbsqlite._analysis.syntax import Expr, Select, Source
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._analysis.visibility import filtered_joins, uncertain_uses, visibility
from pdbsqlite._catalog.model import Model
from pdbsqlite._graph.ragged import Array, Ints, distinct, where
from pdbsqlite._native.columns import TooManyRows
from pdbsqlite._sql.schema import Reach, Relation
from pdbsqlite._sql.values import NO_LIMIT
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows


@dataclass(frozen=True)
class Use:
    """One use of an uncertain table."""

    relation: Relation
    fields: list[str]
    ids: Array | None  # of the rows that matter, sorted; None for all


@dataclass
class ReadSet:
    uses: dict[Source | Relation, Use] = field(default_factory=dict)

    def variables(self, variables: Variables) -> Ints:
        """Those with a single value too, since it may not be the stored one."""
        seen = np.zeros(len(variables.size), bool)
        for use in self.uses.values():
            rows = variables.rows[use.relation]
            positions: Any = slice(None) if use.ids is None else rows.positions(use.ids)
            if use.ids is not None:
                positions = positions[positions >= 0]
            for name in use.fields:
                first = variables.fields[use.relation, name].first_variable
                seen[first : first + len(rows)][positions] = True
            if use.relation in variables.presence:
                seen[variables.presence[use.relation].variable[positions]] = True
        return where(seen)


def read_set_of(reader: Reader, select: Select, uncertainty: Uncertainty, bindings: dict[str, Any]) -> ReadSet:
    read_set, uses = ReadSet(), list(uncertain_uses(select, uncertainty))
    matched: dict[Source, Array] = {}
    for core in dict.fromkeys(core for core, _ in uses):
        for sources, conditions in filtered_joins(core, uncertainty):
            matched |= _matched(reader, sources, conditions, uncertainty, bindings)
    for core, source in uses:
        assert source.relation is not None
        ids = matched.get(source)
        if ids is None and (condition := visibility(source, core, uncertainty)) is not None:
            rows = Rows(source.relation, 0)
            sql = f"SELECT {rows.id_of(source.alias)} FROM {rows.table({})} AS {source.alias} WHERE {condition}"
            ids = np.sort(reader.read(sql, bindings, "i")[0])
        read_set.uses[source] = Use(source.relation, uncertainty.fields.get(source, []), ids)
    return read_set


def _matched(
    reader: Reader, sources: list[Source], conditions: list[Expr], uncertainty: Uncertainty, bindings: dict[str, Any]
) -> dict[Source, Array]:
    """The uncertain tables' rows that the join keeps. Nothing if it has more rows than the largest table."""
    wanted = {own: own.relation for own in sources if own.relation and uncertainty.in_source(own)}
    if not all(relation.has_rowid for relation in wanted.values()):
        return {}
    outputs = ", ".join(Rows(relation, 0).id_of(own.alias) for own, relation in wanted.items())
    sql = f"SELECT {outputs}{render_from(sources)} WHERE {all_of(conditions)}"
    limit = min(max(map(reader.schema.most_rows, wanted.values())), NO_LIMIT)
    try:
        return dict(zip(wanted, map(distinct, reader.read(sql, bindings, "i" * len(wanted), limit))))
    except TooManyRows:
        return {}


def read_set_by_names(model: Model, reach: Reach) -> ReadSet:
    """For SQL that is not analysed: every row of whatever it names."""
    read_set = ReadSet()
    for relation in reach.relations:
        table = model.tables.get(relation)
        if table is not None:
            fields = [name for name, declared in table.columns.items() if reach.reads(declared.column)]
            if fields or table.rows is not None:
                read_set.uses[relation] = Use(relation, fields, None)
    return read_set
