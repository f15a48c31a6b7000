"""The part of a model that factors tie to some tables. The rest is independent of it."""

from collections.abc import Sequence
from copy import copy

from pdbsqlite._analysis.connectivity import tied_to
from pdbsqlite._catalog.model import Model


def related_part(model: Model, asked: Sequence[str]) -> Model:
    """The model itself if it has no other part, or if `asked` reads no table and so can only be about all of it."""
    read = set(model.schema.reach(*asked).relations)
    ties = {
        factor: model.tables.keys() & model.schema.reach(factor.statement.text).relations for factor in model.factors
    }
    tables = tied_to(model.tables.keys() & read, ties.values())
    if not read or len(tables) == len(model.tables):
        return model
    part = copy(model)
    part.tables = {relation: table for relation, table in model.tables.items() if relation in tables}
    part.factors = [factor for factor, tied in ties.items() if tied <= tables]
    return part
