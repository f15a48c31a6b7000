"""Numbers all the variables of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._catalog.model import Model
from pdbsqlite._graph.potentials import Tables
from pdbsqlite._graph.ragged import Array, Flags, Ints, chain
from pdbsqlite._grounding.fields import Field, ground_field
from pdbsqlite._grounding.presence import Presence, ground_presence
from pdbsqlite._grounding.reader import Reader
from pdbsqlite._grounding.rows import Rows
from pdbsqlite._sql.schema import Relation

Scope = dict[Relation, Array]  # the sorted rowids to ground, for each table that is not grounded whole

# Variable 0 has one value. It stands in where a LEFT JOIN finds no row.
MISSING = 0


@dataclass
class Variables:
    rows: dict[Relation, Rows] = field(default_factory=dict)
    fields: dict[tuple[Relation, str], Field] = field(default_factory=dict)
    presence: dict[Relation, Presence] = field(default_factory=dict)
    size: Ints = field(default_factory=lambda: np.ones(1, np.int32))

    def field_of(self, column: Expr) -> Field:
        assert column.source is not None and column.source.relation is not None and column.column is not None
        return self.fields[column.source.relation, column.column.name]

    def can_change(self) -> Flags:
        flags = self.size > 1
        for found in self.fields.values():
            flags[found.first_variable : found.first_variable + len(found.rows)] |= found.is_cluster
        return flags

    def stored_world(self) -> Ints:
        """The stored values where they are in the domain, and every row present that can be."""
        world = self.size - 1
        for found in self.fields.values():
            world[found.first_variable : found.first_variable + len(found.rows)] = np.maximum(found.stored, 0)
        return np.minimum(world, self.size - 1)


def ground_variables(
    reader: Reader, model: Model, scope: Scope, wanted: Sequence[Expr] = ()
) -> tuple[Variables, list[Tables]]:
    """Also returns the priors of rows and domains. The `wanted` columns are read along with the stored values."""
    variables, priors = Variables(), []
    for relation in model.tables:
        variables.rows[relation] = Rows.load(reader, relation, scope.get(relation))
    reader.rows = sum(map(len, variables.rows.values()))
    for relation, table in model.tables.items():
        rows = variables.rows[relation]
        own = [expr.column.name for expr in wanted if expr.column and expr.source and expr.source.relation is relation]
        rows.columns(reader, [*table.columns, *own])
        for name, declared in table.columns.items():
            found, weights = ground_field(reader, rows, declared, len(variables.size))
            variables.fields[relation, name] = found
            priors += weights
            variables.size = chain([variables.size, found.sizes])
        if table.rows is not None:
            variables.presence[relation], prior = ground_presence(reader, rows, table.rows, len(variables.size))
            variables.size = chain([variables.size, variables.presence[relation].sizes])
            priors.append(prior)
    return variables, priors
