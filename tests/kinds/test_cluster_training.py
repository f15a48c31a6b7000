"""Training on a cluster column, against all 877 partitions of seven rows."""

import json
from functools import cache

import numpy as np
import pytest
from test_clusters import LISTED, SETUP
from worlds import Model, estimates

import pdbsqlite
from pdbsqlite._kinds.clusters import factors as cluster_factors
from pdbsqlite._kinds.clusters.training import likelihood as cluster_likelihood

L2 = 0.3
PAIRS = "SELECT x.id, y.id FROM r x JOIN r y ON x.c = y.c AND x.id < y.id"
LABELS = {
    "all": {2: "a", 3: "a", 8: "a", 5: "b", 7: "b", 11: "c", 12: "d"},
    "some": {2: "a", 3: "a", 5: "b", 7: "b", 11: "c"},
}
FACTORS = [
    ("feature", f"SELECT score > 0, abs(score) AS pdb_value {LISTED} WHERE x.c = y.c"),
    ("feature", "SELECT 1 FROM r x, r y WHERE x.c = y.c AND x.id < y.id"),
    ("feature", "SELECT unicode(x.name) = unicode(y.name) FROM r x, r y WHERE x.c <> y.c AND x.id < y.id"),
    ("feature", "SELECT min(count(*), 3) FROM r GROUP BY c"),
    ("feature", "SELECT count(DISTINCT name) > 1 FROM r GROUP BY c"),
    ("feature", "SELECT count(DISTINCT c) > 3 FROM r"),
    ("factor", f"SELECT 0.3 {LISTED} WHERE x.c = y.c"),
    ("constraint", "SELECT 1 FROM r x, r y WHERE x.c = y.c AND x.amount - y.amount > 5"),
]
TOGETHER = ("constraint", "SELECT 1 FROM r x JOIN r y USING (name) WHERE x.c <> y.c")


def connect(labels, factors=FACTORS, **more):
    db = Model(SETUP, clusters=[("r", "c")], factors=factors, **more).connect()
    db.execute("ALTER TABLE r ADD COLUMN truth")
    db.executemany("UPDATE r SET truth = ?2 WHERE id = ?1", labels.items())
    return db


def weights_of(db):
    return {(feature, key): weight for feature, key, weight in db.execute("SELECT * FROM pdb_weights")}


@cache
def worlds(is_linked):
    """The keys, and for each possible partition its fixed log weight, its features and its rows' clusters."""
    features = {f"f{number}": select for number, (kind, select) in enumerate(FACTORS) if kind == "feature"}
    model = Model(SETUP, clusters=[("r", "c")], factors=FACTORS + [TOGETHER] * is_linked)
    numbered = [f"SELECT *, row_number() OVER () FROM ({select})" for select in features.values()]
    listed = model.worlds(["SELECT id, c FROM r", *numbered])
    terms = [
        (world, (name, json.dumps(row[:1])), row[1] if len(row) == 3 else 1)
        for world, (_, answers) in enumerate(listed)
        for name, rows in zip(features, answers[1:])
        for row in rows
    ]
    keys = sorted({key for _, key, _ in terms})
    counts = np.zeros((len(listed), len(keys)))
    for world, key, value in terms:
        counts[world, keys.index(key)] += value
    return keys, np.log([p for p, _ in listed]), counts, [dict(answers[0]) for _, answers in listed]


def loss(db, labels, is_linked=False):
    """The negative log-likelihood of the stored weights, and the gradient and Hessian with the penalty."""
    keys, fixed, counts, clusters = worlds(is_linked)
    stored = weights_of(db)
    assert set(stored) <= set(keys)
    weights = np.array([stored.get(key, 0) for key in keys])
    agrees = [all((own[a] == own[b]) == (labels[a] == labels[b]) for a in labels for b in labels) for own in clusters]
    free = np.exp(fixed + counts @ weights)
    value, gradient, hessian = 0, 2 * L2 * weights, 2 * L2 * np.eye(len(keys))
    for sign, odds in ((1, free), (-1, free * agrees)):
        value += sign * np.log(odds.sum())
        gradient += sign * odds @ counts / odds.sum()
        hessian += sign * np.cov(counts.T, aweights=odds, ddof=0)
    return value, gradient, hessian


@pytest.fixture(params=["listed", "asked"])
def either_way(request, monkeypatch):
    if request.param == "asked":  # as on a large table, where all pairs cannot be listed
        monkeypatch.setattr(cluster_factors, "FEW_PAIRS", 0)
        monkeypatch.setattr(cluster_factors, "PAIRS_FOR_EACH_ROW", 0)


@pytest.mark.parametrize(("name", "is_linked"), [("all", False), ("some", True)])
@pytest.mark.every(2)
def test_likelihood_reaches_the_optimum(name, is_linked, either_way):
    db = connect(LABELS[name], FACTORS + [TOGETHER] * is_linked)
    summary = pdbsqlite.train(db, "r", "c", "truth", l2=L2)
    value, gradient, _ = loss(db, LABELS[name], is_linked)
    assert abs(gradient).max() < 1e-5
    assert summary["log_likelihood"] == pytest.approx(-value)
    assert summary["labelled"] == len(LABELS[name])
    if not is_linked and name == "all":  # questions read the stored weights as training meant them
        assert estimates(db, "SELECT group_concat(c ORDER BY id) FROM r")["2,2,5,5,2,11,12",][0] == pytest.approx(
            np.exp(-value)
        )


@pytest.mark.parametrize("name", LABELS)
@pytest.mark.every(2)
def test_sampled_gradients_reach_it_too(name, monkeypatch):
    monkeypatch.setattr(cluster_likelihood, "MOST_LISTED", 0)
    monkeypatch.setattr(cluster_factors, "FEW_PAIRS", 0)
    monkeypatch.setattr(cluster_factors, "PAIRS_FOR_EACH_ROW", 0)
    db = connect(LABELS[name])
    assert pdbsqlite.train(db, "r", "c", "truth", l2=L2)["log_likelihood"] is None
    _, gradient, hessian = loss(db, LABELS[name])
    # The result averages 100 steps of 12 worlds from two chains, so this is about chi-squared times 2 / 1200, with a
    # degree of freedom for each of the 12 keys. That passes 60 once in 5e7 runs.
    assert gradient @ np.linalg.solve(hessian, gradient) < 60 * 2 / 1200


@pytest.mark.parametrize(("name", "either_way"), [("all", "listed"), ("some", "asked")], indirect=["either_way"])
@pytest.mark.every(2)
def test_samplerank_ranks_the_truth_first(name, either_way):
    labels = LABELS[name]
    db = connect(labels)
    db.execute("SELECT pdb_train('r', 'c', 'truth', '{method: \"samplerank\", steps: 1500}')").fetchall()
    found = {pair for pair in pdbsqlite.most_likely(db, PAIRS) if set(pair) <= set(labels)}
    assert found == {(a, b) for a in labels for b in labels if a < b and labels[a] == labels[b]}


def test_clusters_and_columns_keep_each_others_weights():
    factors = [*FACTORS[:2], ("feature", "SELECT name, kind FROM r")]
    db = connect(LABELS["all"], factors, columns=[("r", "kind", '["a", "b", "c", "d"]', None)])
    pdbsqlite.train(db, "r", "kind", "truth")
    of_column = weights_of(db)
    pdbsqlite.train(db, "r", "c", "truth")
    of_both = weights_of(db)
    assert {feature for feature, _ in of_column} == {"f2"}
    assert {feature for feature, _ in of_both} == {"f0", "f1", "f2"}
    assert of_column.items() <= of_both.items()
    pdbsqlite.train(db, "r", "kind", "truth")
    assert weights_of(db) == of_both


def test_labels_are_compared_as_sql_compares_them():
    db = connect(LABELS["all"], FACTORS[:2])
    db.execute("ALTER TABLE r ADD COLUMN cased COLLATE NOCASE; UPDATE r SET cased = iif(id % 2, upper(truth), truth)")
    assert pdbsqlite.train(db, "r", "c", "cased") == pdbsqlite.train(db, "r", "c", "truth")


def test_unlabelled_rows_may_be_needed_to_make_the_labels_possible():
    db = connect(LABELS["some"], [FACTORS[0], ("constraint", "SELECT 1 FROM r GROUP BY c HAVING count(*) = 1")])
    pdbsqlite.train(db, "r", "c", "truth")
    assert estimates(db, PAIRS)[2, 3][0] > 0.5


@pytest.mark.parametrize(
    ("labels", "factors", "message"),
    [
        ({}, FACTORS, "no row is labelled"),
        (LABELS["all"], FACTORS[6:], "no feature to train"),
        ({2: "a", 8: "b"}, [*FACTORS, TOGETHER], "labels in r.truth satisfy constraint 'f8'"),
        ({3: "a", 11: "a"}, FACTORS, "labels in r.truth satisfy constraint 'f7'"),
        (LABELS["all"], [("feature", f"SELECT -9e999 AS pdb_value {LISTED} WHERE x.c = y.c")], "feature 'f0'"),
        (LABELS["all"], [("feature", "SELECT kind FROM r WHERE c = id")], "together with something else"),
    ],
)
def test_bad_input_keeps_the_old_weights(labels, factors, message):
    db = connect(labels, factors, columns=[("r", "kind", '["p", "o"]', None)], weights=[(0, "[1]", 2.0)])
    with pytest.raises(pdbsqlite.Error, match=message):
        pdbsqlite.train(db, "r", "c", "truth")
    assert weights_of(db) == {("f0", "[1]"): 2.0}


def test_a_maintained_view_follows_rows_scores_and_training():
    db = connect(LABELS["all"], FACTORS[:2])
    db.execute("DELETE FROM r WHERE id = 12")
    pdbsqlite.materialize(db, "same", PAIRS)
    for change in (
        "SELECT pdb_train('r', 'c', 'truth')",
        "UPDATE pair SET score = -3 WHERE a = 5",
        "DELETE FROM r WHERE id IN (2, 11)",
        "INSERT INTO r(id, name) VALUES (1, 'ann'); INSERT INTO pair VALUES (1, 3, 4)",
    ):
        before = {(a, b): p for a, b, p, _ in db.execute("SELECT * FROM same")}
        db.execute(change).fetchall()
        assert db.execute("SELECT stale FROM pdb_views").get
        pdbsqlite.refresh(db, "same")
        after = {(a, b): p for a, b, p, _ in db.execute("SELECT * FROM same")}
        assert after == pytest.approx({pair: p for pair, (p, _) in estimates(db, PAIRS).items()})
        assert after != pytest.approx(before)
