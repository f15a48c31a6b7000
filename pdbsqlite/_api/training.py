"""Fitting the features' weights."""

import warnings
from typing import Any, Unpack

import apsw
import numpy as np

from pdbsqlite._api.session import session_of
from pdbsqlite._catalog import store
from pdbsqlite._control import Control
from pdbsqlite._errors import ConvergenceWarning, Error
from pdbsqlite._options import TrainingKeywords, TrainingOptions
from pdbsqlite._training.likelihood import DEFAULT_L2, fit_likelihood
from pdbsqlite._training.numbering import KeyNumbering
from pdbsqlite._training.samplerank import fit_samplerank
from pdbsqlite._training.storing import significant, store_weights
from pdbsqlite._training.truth import ground_labelled


def train(
    db: apsw.Connection, table: str, column: str, truth_column: str, **options: Unpack[TrainingKeywords]
) -> dict[str, Any]:
    """Fits the features' weights to the rows whose `truth_column` is not NULL, and returns a summary."""
    session, parsed = session_of(db), TrainingOptions.of(options)
    if parsed.method == "samplerank" and parsed.l2 is not None:
        raise Error("option l2 belongs to the method likelihood; samplerank has no penalty")
    control, numbering = Control(db, parsed.progress), KeyNumbering()
    if db.readonly("main"):
        raise Error("the database is read-only")
    with session.reading(db, parsed, control) as (snapshot, reader):
        declarations = store.declarations(db)
        labelled = ground_labelled(reader, snapshot.model, table, column, truth_column, numbering)
    reach = labelled.family.reach()
    with session.asking():
        if parsed.method == "samplerank":
            found = fit_samplerank(labelled, parsed.steps, parsed.seed, control)
        else:
            l2 = DEFAULT_L2 if parsed.l2 is None else parsed.l2
            found = fit_likelihood(labelled, reach, l2, parsed.steps, parsed.seed, control)
    if not np.isfinite(found.weights).all():
        raise Error("training overflowed; scale the features' pdb_value down")
    if not found.converged and parsed.steps is None:
        message = f"training had not settled after {found.steps} steps; raise steps or l2"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    weights = np.zeros(len(numbering))
    weights[labelled.parameters] = significant(found.weights, reach)
    control.report("storing")
    with session.writing(db):
        if store.declarations(db) != declarations:
            raise Error("the model's declarations changed during training; train again")
        store_weights(db, numbering.features_of(labelled.parameters), numbering, weights, control)
    return {
        "method": parsed.method,
        "labelled": int((labelled.truth >= 0).sum()),
        "weights": int(np.count_nonzero(weights)),
        "steps": found.steps,
        "log_likelihood": None if found.value is None else -found.value,
    }
