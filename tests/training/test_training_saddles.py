"""Training where hidden variables make the gradient vanish at the start."""

import math

import pytest

import pdbsqlite
from pdbsqlite._training import expectation

NEXT = "FROM bead a JOIN bead b ON b.string = a.string AND b.place = a.place + 1"


def beads(gap, feature, differ=False, strings=100):
    """Only the two ends of each string are labelled."""
    db = pdbsqlite.connect()
    db.execute("CREATE TABLE bead(id INTEGER PRIMARY KEY, string, place, colour DEFAULT 0, truth)")
    rows = [
        (string, place, {0: string % 2, gap + 1: (string + differ) % 2}.get(place))
        for string in range(strings)
        for place in range(gap + 2)
    ]
    db.executemany("INSERT INTO bead(string, place, truth) VALUES (?, ?, ?)", rows)
    pdbsqlite.uncertain_column(db, "bead", "colour", [0, 1])
    pdbsqlite.feature(db, "f", feature)
    return db


def ends_agree(db, gap):
    ends = f"FROM bead a JOIN bead b USING (string, colour) WHERE string = 0 AND a.place = 0 AND b.place = {gap + 1}"
    return pdbsqlite.marginals(db, f"SELECT 1 {ends}")[0].probability


def weights(db):
    return db.execute("SELECT * FROM pdb_weights").fetchall()


FEATURES = {
    "by place": f"SELECT a.place {NEXT} WHERE a.colour = b.colour",
    "shared": f"SELECT 1 {NEXT} WHERE a.colour = b.colour",
    "by colours": f"SELECT a.place, a.colour, b.colour {NEXT}",
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("gap", "differ"), [(1, False), (2, False), (2, True), (6, False)])
@pytest.mark.parametrize("feature", FEATURES)
def test_exact_gradients(feature, gap, differ, seed):
    db = beads(gap, FEATURES[feature], differ)
    pdbsqlite.train(db, "bead", "colour", "truth", seed=seed)
    assert abs(ends_agree(db, gap) - (not differ)) < 0.2


def test_the_optimum_is_reached_and_repeats():
    db = beads(1, FEATURES["shared"])
    pdbsqlite.train(db, "bead", "colour", "truth")
    first = weights(db)
    grid = (step / 1000 for step in range(8000))
    best = max(grid, key=lambda w: 100 * math.log(1 + math.tanh(w / 2) ** 2) - 0.3 * w**2)
    assert abs(first[0][2]) == pytest.approx(best, abs=2e-3)
    pdbsqlite.train(db, "bead", "colour", "truth")
    assert weights(db) == first
    assert pdbsqlite.train(db, "bead", "colour", "truth", steps=3)["steps"] <= 3


def test_zero_is_kept_where_it_is_best():
    db = beads(1, FEATURES["by place"])
    db.execute("UPDATE bead SET truth = string / 2 % 2 WHERE place = 2")
    assert pdbsqlite.train(db, "bead", "colour", "truth")["weights"] == 0


@pytest.mark.parametrize("gap", [1, 3])
def test_sampled_gradients(monkeypatch, gap):
    db = beads(gap, FEATURES["by place"], strings=60)
    monkeypatch.setattr(expectation, "_COST_RATIO", 0)
    monkeypatch.setattr(expectation, "_SPARE_ENTRIES", 0)
    summary = pdbsqlite.train(db, "bead", "colour", "truth", steps=100)
    assert (summary["log_likelihood"], summary["steps"]) == (None, 100)
    assert ends_agree(db, gap) > 0.8
    first = weights(db)
    pdbsqlite.train(db, "bead", "colour", "truth", steps=100)
    assert weights(db) == first
