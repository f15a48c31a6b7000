"""What `pdb_uncertain_clusters` declares."""

from typing import Any, Self

from pdbsqlite._catalog.model import Model
from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.potentials import Tables
from pdbsqlite._graph.ragged import indices
from pdbsqlite._kinds.clusters.space import ClusterField
from pdbsqlite._kinds.clusters.training.likelihood import fit_cluster_likelihood
from pdbsqlite._kinds.clusters.training.samplerank import fit_cluster_samplerank
from pdbsqlite._kinds.clusters.training.truth import ground_clusters
from pdbsqlite._options import TrainingOptions
from pdbsqlite._sql.schema import Relation
from pdbsqlite._sql.stored_sql import StoredSql
from pdbsqlite._sql.values import Coded
from pdbsqlite._training.numbering import KeyNumbering
from pdbsqlite._training.trainers import Fit, SelfTraining, Trainer, l2_of
from pdbsqlite._variables.declared import UncertainTable, find_writable_column
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows


class UncertainClusters(SelfTraining):
    space_name = ClusterField.space_name
    is_about_pairs = True

    @classmethod
    def checked(cls, name: str, definition: dict[str, Any], relation: Relation, sql: StoredSql) -> Self:
        column = find_writable_column(relation, definition["column"], name)
        if not relation.has_rowid:
            raise Error(f"{name} cannot name clusters by rowid: {relation.name} is a WITHOUT ROWID table")
        return cls(name=name, column=column)

    def check_beside(self, table: UncertainTable) -> None:
        if table.rows is not None:
            raise Error(f"{table.relation.name} cannot have both uncertain rows and uncertain clusters")

    @property
    def ties_rows(self) -> bool:
        return True

    def ground(self, reader: Reader, rows: Rows, first_variable: int) -> tuple[ClusterField, list[Tables]]:
        rowids = Coded(indices(len(rows)), rows.ids_at(indices(len(rows))).tolist())
        return ClusterField.of(reader, rows, self.column, first_variable, rowids)[0], []

    def trainer(
        self, reader: Reader, model: Model, relation: Relation, truth_column: str, numbering: KeyNumbering
    ) -> Trainer:
        labelled = ground_clusters(reader, model, relation, self, truth_column, numbering)
        features = [factor.name for factor in model.factors if factor.kind == "feature"]

        def fit(options: TrainingOptions, control: Control) -> Fit:
            if options.method == "samplerank":
                found = fit_cluster_samplerank(labelled, numbering, options.steps, options.seed, control)
            else:
                found = fit_cluster_likelihood(
                    labelled, numbering, l2_of(options), options.steps, options.seed, control
                )
            return Fit(minimum=found, weights=found.weights, labelled_rows=labelled.labelled_rows, features=features)

        return fit
