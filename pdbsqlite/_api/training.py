"""Fitting the features' weights."""

from typing import Any, Unpack

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._options import TrainingKeywords


def train(
    db: apsw.Connection, table: str, column: str, truth_column: str, **options: Unpack[TrainingKeywords]
) -> dict[str, Any]:
    raise Error("training is not built yet")
