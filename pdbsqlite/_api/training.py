"""Fitting the features' weights."""

import math
import time
from typing import Any, Unpack

import apsw
import numpy as np

from pdbsqlite._api.postponing import resumable
from pdbsqlite._api.session import session_of
from pdbsqlite._catalog import store
from pdbsqlite._control import Control
from pdbsqlite._errors import ConvergenceWarning, Error, warn
from pdbsqlite._options import TrainingKeywords, TrainingOptions
from pdbsqlite._training.storing import store_weights
from pdbsqlite._training.trainers import prepare_training
from pdbsqlite._variables.declared import find_table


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
        numbering, trainer = snapshot.sparing(
            asked, lambda own: prepare_training(reader, own, table, column, truth_column)
        )
    with session.asking(control):
        fit = trainer(parsed, control)
    found = fit.minimum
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
            store_weights(db, fit.features, numbering, fit.weights, control)

    summary = {
        "method": parsed.method,
        "labelled": fit.labelled_rows,
        "weights": int(np.count_nonzero(fit.weights)),
        "steps": found.steps,
        "log_likelihood": None if found.value is None else -found.value,
    }
    resumable(save, save, summary)
    return summary
