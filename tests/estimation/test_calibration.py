"""Error bars mean what they say: over many seeds, two of them cover the truth, and errors lean neither way."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from unittest.mock import patch

import numpy as np
import pytest
from families import FAMILIES

import pdbsqlite

TABLES = Path(__file__).parents[2] / "build" / "calibration"
MISSING = -4  # the z-score given to a row that was never seen


def estimates(db, family, options):
    if family.call == "marginals":
        return {row.value: (row.probability, row.stderr) for row in pdbsqlite.marginals(db, family.query, **options)}
    if family.call == "expectations":
        return {row.value: (row.mean, row.stderr) for row in pdbsqlite.expectations(db, family.query, **options)}
    if family.call == "grown":
        db.execute("CREATE TEMP TABLE later AS SELECT * FROM lamp; DELETE FROM lamp")
    pdbsqlite.materialize(
        db, "answer", family.query, **options | ({"tolerance": 0.03} if family.call == "tightened" else {})
    )
    if family.call == "tightened":
        assert pdbsqlite.refresh(db, "answer", tolerance=0.01)["method"] == "tightened"
    if family.call == "grown":
        for tenth in range(10):
            db.execute("INSERT INTO lamp SELECT * FROM later WHERE room % 10 = ?", (tenth,))
            pdbsqlite.refresh(db, "answer")
        db.execute("DROP TABLE later")
    found = {row[0]: row[1:] for row in db.execute("SELECT * FROM answer")}
    pdbsqlite.drop(db, "answer")
    return found


@dataclass
class Calibration:
    runs: int
    scores: np.ndarray  # by run without a warning, and row

    @staticmethod
    def of(family, seeds):
        db = pdbsqlite.connect()
        truth, scores = family.build(db), []
        for seed in range(seeds):
            with warnings.catch_warnings(record=True) as caught, ExitStack() as patches:
                for name, value in family.patches.items():
                    patches.enter_context(patch(name, value))
                warnings.simplefilter("always", pdbsqlite.ConvergenceWarning)
                found = estimates(db, family, {"seed": seed, "threads": 1, "seconds": 20, **family.options})
            if all(str(warning.message).startswith("the means meet the tolerance") for warning in caught):
                scores.append([(found[k][0] - p) / found[k][1] if k in found else MISSING for k, p in truth.items()])
        return Calibration(seeds, np.array(scores))

    @property
    def warned(self):
        return self.runs - len(self.scores)

    @property
    def coverage(self):
        return float((np.abs(self.scores) <= 2).mean())


@pytest.mark.soak
@pytest.mark.parametrize("name", FAMILIES)
def test_a_hundred_seeds(name):
    family = FAMILIES[name]
    found = Calibration.of(family, 100)
    call = family.call if family.call in ("marginals", "expectations") else "view"
    TABLES.mkdir(parents=True, exist_ok=True)
    (TABLES / f"{list(FAMILIES).index(name):02}.md").write_text(
        f"| {family.what} | {call} | {found.warned} | {found.coverage:.0%} | {found.scores.mean():+.2f} |\n"
    )
    assert found.warned <= 10
    assert found.coverage >= 0.9
    assert abs(found.scores.mean()) <= 0.4


@pytest.mark.parametrize("name", ["rare losses", "bursts", "fixed count", "counts", "product", "view"])
@pytest.mark.every(4)
def test_a_few_seeds(name):
    """A sound family fails either bound once in a thousand, even if all the rows of a run err together."""
    found = Calibration.of(FAMILIES[name], 16)
    assert not found.warned
    assert found.coverage >= 12 / 16  # five misses or more, at 5% each, have the chance 0.0009
    assert abs(found.scores.mean()) <= NormalDist().inv_cdf(1 - 0.001 / 2) / math.sqrt(16)
