"""Trained weights against the objective computed by listing worlds in plain SQL."""

import json
import math
from functools import cache

import numpy as np
import pytest
from listed_features import L2, Listed
from worlds import Model, Z

import pdbsqlite
from pdbsqlite._training import expectation

SETUP = """
CREATE TABLE t(id INTEGER PRIMARY KEY, word TEXT, x REAL, p REAL, y TEXT DEFAULT 'a', h INTEGER DEFAULT 0, truth TEXT);
INSERT INTO t(word, x, p, truth) VALUES
    ('u', 0.5, 0.7, 'a'), ('v', -1, 1, 'b'), ('u', 2, 1, 'a'),
    ('u', 1.5, 0.4, 'c'), ('v', 0, 1, 'b'), ('u', -2, 1, 'a');
"""
HIDE = "UPDATE t SET truth = NULL WHERE id IN (3, 4);"
Y = ("t", "y", '["a", "b", "c"]', None)
EMISSION = ("feature", "SELECT word, y FROM t")
SLOPE = ("feature", "SELECT y, x AS pdb_value FROM t")
CHAIN = ("feature", "SELECT a.y, b.y FROM t a JOIN t b ON b.id = a.id + 1")
RING = ("feature", "SELECT a.y = b.y FROM t a JOIN t b ON b.id = (a.id + 1) % 6 + 1")
SKIP = ("feature", "SELECT 1 FROM t a JOIN t b USING (word) WHERE a.id < b.id AND a.y = b.y")
ORDERED = ("feature", "SELECT a.y, b.y FROM t a JOIN t b USING (word) WHERE a.id < b.id")
TRIPLE = ("feature", "SELECT a.y = c.y, b.y FROM t a JOIN t b ON b.id = a.id + 1 JOIN t c ON c.id = a.id + 2")
FIXED = ("factor", "SELECT 0.8 * x FROM t WHERE y = 'b'")
FORBID = ("constraint", "SELECT 1 FROM t a JOIN t b ON b.id = a.id + 1 WHERE a.y = 'b' AND b.y = 'b'")
COUNT = ("factor", "SELECT -0.4 * (count(*) - 2) * (count(*) - 2) FROM t WHERE y = 'a'")
AT_MOST = ("constraint", "SELECT 1 FROM t WHERE y = 'c' GROUP BY y HAVING count(*) > 2")
OWN_DOMAINS = "SELECT id, column1 FROM t, (VALUES ('a'), ('b'), ('c')) WHERE id <> 2 OR column1 <> 'a'"
MODELS = {
    "chain": Model(SETUP, [Y], factors=[EMISSION, SLOPE, CHAIN]),
    "loops": Model(SETUP, [Y], factors=[EMISSION, CHAIN, RING, FIXED]),
    "skip": Model(SETUP, [Y], factors=[EMISSION, CHAIN, SKIP]),
    "ordered groups": Model(SETUP, [("t", "y", OWN_DOMAINS, "id <> 6")], factors=[SLOPE, ORDERED]),
    "triples": Model(SETUP, [Y], factors=[SLOPE, TRIPLE, FORBID]),
    "unlabelled": Model(SETUP + HIDE, [Y], factors=[EMISSION, TRIPLE, ORDERED, FORBID]),
    "tallies": Model(SETUP, [Y], factors=[EMISSION, CHAIN, COUNT, AT_MOST]),
    "unlabelled tallies": Model(SETUP + HIDE, [Y], factors=[EMISSION, CHAIN, COUNT, AT_MOST]),
    "uncertain rows": Model(
        SETUP + "DELETE FROM t WHERE id = 6", [Y], [("t", "p", None)], factors=[EMISSION, CHAIN, SKIP]
    ),
    "hidden column": Model(
        SETUP + "DELETE FROM t WHERE id > 4",
        [Y, ("t", "h", "[0, 1]", None)],
        factors=[("feature", "SELECT h, 3 * x AS pdb_value FROM t"), ("feature", "SELECT h, y, 3 pdb_value FROM t")],
    ),
}


@cache
def listed(name):
    return Listed(MODELS[name])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.every(2)
def test_exact_training_finds_the_optimum(name):
    db, reference = MODELS[name].connect(), listed(name)
    summary = json.loads(db.execute("SELECT pdb_train('t', 'y', 'truth', json_object('l2', ?))", (L2,)).get)
    weights = reference.stored(db)
    # Weights below 1e-5 are not stored.
    assert weights == pytest.approx(reference.optimum_near(weights), abs=2e-5)
    assert summary["log_likelihood"] == pytest.approx(-reference.derivatives(weights)[0], abs=1e-4)
    assert summary["labelled"] == len(reference.labels)
    assert summary["weights"] == np.count_nonzero(weights)


@pytest.fixture
def no_elimination(monkeypatch):
    """These models are small enough to be solved exactly, so the budgets that allow it are taken away."""
    monkeypatch.setattr(expectation, "_SPARE_ENTRIES", 0)
    monkeypatch.setattr(expectation, "_COST_RATIO", 1)
    monkeypatch.setattr("pdbsqlite._grounding.tallies._SMALL_GATE", 1)


@pytest.mark.parametrize("name", ["loops", "skip", "ordered groups", "unlabelled", "tallies", "unlabelled tallies"])
@pytest.mark.every(3)
def test_sampled_training_converges_to_the_optimum(name, no_elimination):
    db, reference = MODELS[name].connect(), listed(name)
    summary = pdbsqlite.train(db, "t", "y", "truth", l2=L2, seed=1)
    assert summary["log_likelihood"] is None
    weights = reference.stored(db)
    best = reference.optimum_near(weights)
    # The mean of the iterates has covariance H^-1 S H^-1 / n (Polyak and Juditsky), where S is one sample's. Half of
    # the steps are averaged, with 200 sweeps each, and a sweep is taken to be worth at least half a sample.
    inverse = np.linalg.inv(reference.derivatives(best)[2])
    noise = reference.moments(best)[2] + reference.moments(best, reference.agrees)[2]
    stderr = np.sqrt(abs(np.diag(inverse @ noise @ inverse)) / (summary["steps"] / 2 * 200 / 2))
    assert (abs(weights - best) <= Z * stderr + 2e-5).all(), (weights - best) / stderr


@pytest.mark.parametrize("name", ["chain", "skip", "ordered groups", "triples", "tallies"])
def test_samplerank_ranks_the_truth_above_its_neighbours(name, no_elimination):
    model = MODELS[name]
    own_weights = ("feature", "SELECT id, y FROM t")  # so that some weights do rank every pair rightly
    model = Model(model.setup, model.columns, factors=[*model.factors, own_weights])
    db = model.connect()
    summary = pdbsqlite.train(db, "t", "y", "truth", method="samplerank")
    model.weights = [(int(name[1:]), key, weight) for name, key, weight in db.execute("SELECT * FROM pdb_weights")]
    db.execute("UPDATE t SET y = truth")
    truth = model.log_weight(db)
    for key, value in db.execute(f"{OWN_DOMAINS} EXCEPT SELECT id, truth FROM t").fetchall()[
        : 2 * summary["labelled"] - 1
    ]:
        db.execute("UPDATE t SET y = iif(id = ?, ?, truth)", (key, value))
        assert model.log_weight(db) < truth


def test_a_frozen_group_does_not_stall_a_weight_that_it_shares(db):
    """Thirty rows that all agree make the skip weight's gradient wild at first; twenty pairs then decide its value."""
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, word, y, truth)")
    db.executemany("INSERT INTO t(word, truth) VALUES (?, 1)", [("u",)] * 30 + [(k // 2,) for k in range(40)])
    pdbsqlite.uncertain_column(db, "t", "y", [0, 1])
    pdbsqlite.feature(db, "word", "SELECT word FROM t WHERE y")
    pdbsqlite.feature(db, "skip", SKIP[1])
    assert pdbsqlite.train(db, "t", "y", "truth", l2=L2)["log_likelihood"] is None
    weights = dict(db.execute("SELECT key ->> 0, weight FROM pdb_weights WHERE feature = 'word'"))
    skip = db.execute("SELECT weight FROM pdb_weights WHERE feature = 'skip'").get

    def loss(rows, word, skip):
        scores = [math.log(math.comb(rows, k)) - k * word - k * (rows - k) * skip for k in range(rows + 1)]
        return np.logaddexp.reduce(scores) + L2 * word**2

    words, skips = np.meshgrid(*[np.linspace(0, 3, 151)] * 2, indexing="ij")
    best = (loss(30, words, skips).min(0) + 20 * loss(2, words, skips).min(0) + L2 * skips[0] ** 2).min()
    found = loss(30, weights.pop("u"), skip) + sum(loss(2, word, skip) for word in weights.values()) + L2 * skip**2
    assert found - best < 0.5  # what being one standard error off would cost
