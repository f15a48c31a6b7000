"""Grounds the variables that a model declares."""

from collections.abc import Sequence

from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._catalog import observations
from pdbsqlite._catalog.model import Model
from pdbsqlite._graph.potentials import Tables
from pdbsqlite._variables.numbered import Scope, Variables
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows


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
        for declared in table.declared:
            first = len(variables.size)
            if declared.name == model.trained or (observed := observations.read(reader, rows, declared)) is None:
                plate, prior = declared.ground(reader, rows, first)
            else:
                plate, prior = declared.ground_given(reader, rows, first, observed)
            variables.add(declared.name, plate)
            priors += prior
    return variables, priors
