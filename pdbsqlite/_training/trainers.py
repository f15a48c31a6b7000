"""Chooses the factors that take part in training a column, and who fits them."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._control import Control
from pdbsqlite._errors import Declined, Error
from pdbsqlite._graph.ragged import Reals
from pdbsqlite._lineage.read_set import read_set_by_names
from pdbsqlite._options import TrainingOptions
from pdbsqlite._sql.schema import Relation
from pdbsqlite._training.lbfgs import Minimum
from pdbsqlite._training.likelihood import DEFAULT_L2, fit_likelihood
from pdbsqlite._training.numbering import KeyNumbering
from pdbsqlite._training.samplerank import fit_samplerank
from pdbsqlite._training.storing import significant
from pdbsqlite._training.truth import Labelled, ground_labelled
from pdbsqlite._training.with_numbers import fit_with_numbers
from pdbsqlite._variables.declared import DeclaredColumn, find_column, find_table
from pdbsqlite._variables.reader import Reader


@dataclass(frozen=True, eq=False)
class Fit:
    minimum: Minimum
    weights: Reals  # to store, for all the keys that were numbered
    labelled_rows: int
    features: list[str]  # whose weights are replaced


Trainer = Callable[[TrainingOptions, Control], Fit]


class SelfTraining(DeclaredColumn):
    """A column in a space of its own, whose features the graph's trainers cannot fit."""

    @abstractmethod
    def trainer(
        self, reader: Reader, model: Model, relation: Relation, truth_column: str, numbering: KeyNumbering
    ) -> Trainer:
        """The model has only the factors that read this column."""


def l2_of(options: TrainingOptions) -> float:
    return DEFAULT_L2 if options.l2 is None else options.l2


def prepare_training(
    reader: Reader, model: Model, table: str, column: str, truth_column: str
) -> tuple[KeyNumbering, Trainer]:
    """Does all the reading. The trainer needs the connection only for factors that are run in full."""
    relation, numbering, model = find_table(model.schema, table), KeyNumbering(), copy(model)
    name = find_column(relation, column).name
    declared = model.tables[relation].columns.get(name) if relation in model.tables else None
    apart = declared if isinstance(declared, SelfTraining) else None
    model.factors = _factors_beside(model, apart)
    if apart is not None:
        return numbering, apart.trainer(reader, model, relation, truth_column, numbering)
    model.trained = None if declared is None else declared.name
    labelled = ground_labelled(reader, model, table, column, truth_column, numbering)
    return numbering, partial(_fit_graph, labelled, numbering)


def _fit_graph(labelled: Labelled, numbering: KeyNumbering, options: TrainingOptions, control: Control) -> Fit:
    reach = labelled.family.reach()
    if labelled.tied is not None:
        if options.method == "samplerank":
            raise Error("samplerank cannot sum over the uncertain numbers that bear on the labels; use likelihood")
        found, reach = fit_with_numbers(labelled, l2_of(options), options.steps, options.seed, control)
    elif options.method == "samplerank":
        found = fit_samplerank(labelled, options.steps, options.seed, control)
    else:
        found = fit_likelihood(labelled, reach, l2_of(options), options.steps, options.seed, control)
    weights = np.zeros(len(numbering))
    weights[labelled.parameters] = significant(found.weights, reach)
    return Fit(
        minimum=found,
        weights=weights,
        labelled_rows=labelled.rows,
        features=numbering.features_of(labelled.parameters),
    )


def _factors_beside(model: Model, apart: DeclaredColumn | None) -> list[Factor]:
    """Those that bear on this column's space or, without one, on the graph."""
    if not model.space_name:
        return model.factors
    kept = []
    for factor in model.factors:
        read = _what_it_reads(model, factor)
        if len(read) > 1 and apart in read and factor.kind == "feature":
            name = next(own.space_name for own in read if own)
            raise Error(f"{factor} cannot be trained: it reads {name} together with something else that is uncertain")
        if apart in read or (apart is None and not read):
            kept.append(factor)
    return kept


def _what_it_reads(model: Model, factor: Factor) -> set[DeclaredColumn | None]:
    """Each column with a space of its own, and None for the graph."""
    try:
        select = resolve(factor.statement.text, model.schema)
        fields = Uncertainty(model, select).fields
        uses = [(source.relation, fields.get(source, [])) for source in select.all_sources()]
    except Declined:
        read_set = read_set_by_names(model, model.schema.reach(factor.statement.text))
        uses = [(use.relation, use.fields) for use in read_set.uses.values()]
    tables = [(model.tables[relation], names) for relation, names in uses if relation in model.tables]
    columns = [table.columns[name] for table, names in tables for name in names]
    return {own if own.space_name else None for own in columns} | {None for table, _ in tables if table.rows}
