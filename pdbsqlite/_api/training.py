"""Fitting the features' weights."""

import math
import time
from copy import copy
from typing import Any, Unpack

import apsw
import numpy as np

from pdbsqlite._api.postponing import resumable
from pdbsqlite._api.session import session_of
from pdbsqlite._catalog import store
from pdbsqlite._catalog.model import Model, find_table
from pdbsqlite._control import Control
from pdbsqlite._errors import ConvergenceWarning, Error, warn
from pdbsqlite._graph.ragged import Reals
from pdbsqlite._grounding.reader import Reader
from pdbsqlite._options import TrainingKeywords, TrainingOptions
from pdbsqlite._training.cluster_likelihood import fit_cluster_likelihood
from pdbsqlite._training.cluster_samplerank import fit_cluster_samplerank
from pdbsqlite._training.cluster_truth import LabelledClusters, cluster_column, factors_beside, ground_clusters
from pdbsqlite._training.lbfgs import Minimum
from pdbsqlite._training.likelihood import DEFAULT_L2, fit_likelihood
from pdbsqlite._training.numbering import KeyNumbering
from pdbsqlite._training.samplerank import fit_samplerank
from pdbsqlite._training.storing import significant, store_weights
from pdbsqlite._training.truth import Labelled, ground_labelled


def train(
    db: apsw.Connection, table: str, column: str, truth_column: str, **options: Unpack[TrainingKeywords]
) -> dict[str, Any]:
    """Fits the features' weights to the rows whose `truth_column` is not NULL, and returns a summary.

    The features of a cluster column are trained by naming that column, and only then.
    """
    session, parsed = session_of(db), TrainingOptions.of(options)
    if parsed.method == "samplerank" and parsed.l2 is not None:
        raise Error("option l2 belongs to the method likelihood; samplerank has no penalty")
    control, started = Control(db, parsed.progress, patience=math.inf), time.monotonic()
    if db.readonly("main"):
        raise Error("the database is read-only")
    with session.reading(db, parsed, control) as (snapshot, reader):
        declarations = store.declarations(db)
        asked = [f"SELECT * FROM {find_table(snapshot.schema, table).qualified}"]
        model, numbering, labelled = snapshot.sparing(
            asked, lambda part: _ground(reader, copy(part), table, column, truth_column)
        )
    with session.asking(control):
        if isinstance(labelled, LabelledClusters):
            found = _fit_clusters(labelled, numbering, parsed, control)
            weights, rows = found.weights, labelled.labelled_rows
            features = [factor.name for factor in model.factors if factor.kind == "feature"]
        else:
            found, weights = _fit_column(labelled, numbering, parsed, control)
            rows, features = int((labelled.truth >= 0).sum()), numbering.features_of(labelled.parameters)
    if not np.isfinite(found.weights).all():
        raise Error("training overflowed; scale the features' pdb_value down")
    if not found.converged and parsed.steps is None:
        message = f"training had not settled after {found.steps} steps; raise steps or l2"
        warn(message, ConvergenceWarning)
    control.report("storing")

    def save() -> None:
        # A fit is worth waiting for as long as it took.
        with session.writing(db, patience=time.monotonic() - started):
            if store.declarations(db) != declarations:
                raise Error("the model's declarations changed during training; train again")
            store_weights(db, features, numbering, weights, control)

    summary = {
        "method": parsed.method,
        "labelled": rows,
        "weights": int(np.count_nonzero(weights)),
        "steps": found.steps,
        "log_likelihood": None if found.value is None else -found.value,
    }
    resumable(save, save, summary)
    return summary


def _ground(
    reader: Reader, model: Model, table: str, column: str, truth_column: str
) -> tuple[Model, KeyNumbering, Labelled | LabelledClusters]:
    """Leaves in the model only the factors that take part."""
    clusters, numbering = cluster_column(model, table, column), KeyNumbering()
    model.factors = factors_beside(model, clusters)
    if clusters is None:
        return model, numbering, ground_labelled(reader, model, table, column, truth_column, numbering)
    return model, numbering, ground_clusters(reader, model, table, clusters, truth_column, numbering)


def _fit_column(
    labelled: Labelled, numbering: KeyNumbering, options: TrainingOptions, control: Control
) -> tuple[Minimum, Reals]:
    """Also gives the weights to store, for all the keys."""
    reach = labelled.family.reach()
    if options.method == "samplerank":
        found = fit_samplerank(labelled, options.steps, options.seed, control)
    else:
        found = fit_likelihood(labelled, reach, _l2(options), options.steps, options.seed, control)
    weights = np.zeros(len(numbering))
    weights[labelled.parameters] = significant(found.weights, reach)
    return found, weights


def _fit_clusters(
    labelled: LabelledClusters, numbering: KeyNumbering, options: TrainingOptions, control: Control
) -> Minimum:
    if options.method == "samplerank":
        return fit_cluster_samplerank(labelled, numbering, options.steps, options.seed, control)
    return fit_cluster_likelihood(labelled, numbering, _l2(options), options.steps, options.seed, control)


def _l2(options: TrainingOptions) -> float:
    return DEFAULT_L2 if options.l2 is None else options.l2
