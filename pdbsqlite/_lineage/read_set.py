"""Which variables a SELECT can see. It does not depend on the evaluator, so all of them sample the same worlds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdbsqlite._analysis.syntax import Select, Source
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._analysis.visibility import uncertain_uses, visibility
from pdbsqlite._catalog.model import Model
from pdbsqlite._graph.ragged import Array, Ints, where
from pdbsqlite._sql.schema import Reach, Relation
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
    read_set = ReadSet()
    for core, source in uncertain_uses(select, uncertainty):
        assert source.relation is not None
        ids, condition = None, visibility(source, core, uncertainty)
        if condition is not None:
            rows = Rows(source.relation, 0)
            sql = f"SELECT {rows.id_of(source.alias)} FROM {rows.table({})} AS {source.alias} WHERE {condition}"
            ids = np.sort(reader.read(sql, bindings, "i")[0])
        read_set.uses[source] = Use(source.relation, uncertainty.fields.get(source, []), ids)
    return read_set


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
