"""Uncertain clusters, against all 877 partitions of seven rows."""

import math
from functools import cache

import pytest
from worlds import Model, assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._kinds.clusters import chain as cluster_chain
from pdbsqlite._kinds.clusters import factors as cluster_factors

SETUP = """
    CREATE TABLE r(id INTEGER PRIMARY KEY, name TEXT, amount, kind TEXT, c INTEGER);
    INSERT INTO r(id, name, amount) VALUES (2, 'ann', 5), (3, 'anne', 1), (5, 'bob', 2), (7, 'bobby', 2.5),
                                           (8, 'ann', NULL), (11, 'cy', 7), (12, 'b', 3);
    CREATE TABLE pair(a, b, score);
    INSERT INTO pair VALUES (2, 3, 2), (2, 8, 1.5), (3, 8, -0.5), (5, 7, 1), (7, 12, 0.7), (11, 2, -1), (3, 2, 0.3);
"""
LISTED = "FROM pair JOIN r x ON x.id = pair.a JOIN r y ON y.id = pair.b"
FACTORS = {
    "none": [],
    "candidates": [("factor", f"SELECT score {LISTED} WHERE x.c = y.c")],
    "either way": [("factor", f"SELECT CASE WHEN x.c <> y.c THEN -score ELSE 0.2 END {LISTED}")],
    "within": [
        (
            "factor",
            "SELECT (unicode(x.name) = unicode(y.name)) * 2 - 1 FROM r x, r y WHERE x.c = y.c AND x.id < y.id",
        )
    ],
    "within, uniform": [("factor", "SELECT -0.3 FROM r x JOIN r y USING (c) WHERE x.id <> y.id")],
    "across": [
        ("factor", "SELECT abs(x.amount - y.amount) / 5.0 - 0.4 FROM r x, r y WHERE x.c != y.c AND x.id < y.id")
    ],
    "entities": [("factor", "SELECT 1 - count(DISTINCT name) + total(amount) / 10 * count(*) FROM r GROUP BY c")],
    "sizes": [("factor", "SELECT -abs(n - 2) FROM (SELECT count(*) AS n FROM r GROUP BY c)")],
    "first rows": [("factor", "SELECT -0.8 FROM r WHERE c = id"), ("factor", "SELECT c / 20.0 FROM r")],
    "count": [("factor", "SELECT -abs(count(DISTINCT c) - 5) FROM r")],
    "links": [
        ("factor", f"SELECT score {LISTED} WHERE x.c = y.c"),
        ("constraint", "SELECT 1 FROM r x JOIN r y USING (name) WHERE x.c <> y.c"),
        ("constraint", "SELECT 1 FROM r x, r y WHERE x.c = y.c AND x.amount - y.amount > 4"),
        ("constraint", "SELECT c FROM r GROUP BY c HAVING count(*) > 4"),
    ],
}
QUERIES = [
    "SELECT x.id, y.id FROM r x JOIN r y ON x.c = y.c AND x.id < y.id",
    "SELECT count(DISTINCT c) FROM r",
    "SELECT c, sum(amount) FROM r GROUP BY c",
]
SAMPLES = 2500


@cache
def case(name):
    model = Model(SETUP, clusters=[("r", "c")], factors=FACTORS[name])
    return model, model.truths(QUERIES)


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.every(4)
def test_few_rows_are_answered_exactly(name):
    model, truths = case(name)
    db = model.connect()
    for query, truth in zip(QUERIES, truths):
        assert_exact(estimates(db, query), truth)
    assert "slow" not in pdbsqlite.explain(db, QUERIES[0])


@pytest.mark.parametrize("split_merge", [0, 1])
@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.every(15)
def test_each_move_alone_and_each_kind_of_factor(name, split_merge, monkeypatch):
    monkeypatch.setattr(cluster_chain, "SPLIT_MERGE", split_merge)
    monkeypatch.setattr(cluster_factors, "FEW_PAIRS", 0)  # as on a large table, where all pairs cannot be listed
    monkeypatch.setattr(cluster_factors, "PAIRS_FOR_EACH_ROW", 0)
    model, truths = case(name)
    db = model.connect()
    for query, truth in zip(QUERIES[:2], truths):
        assert_close(
            estimates(db, query, sampler="block", samples=SAMPLES, thin=100, evaluator="delta"), truth, SAMPLES
        )


def test_delta_and_naive_see_the_same_partitions():
    db = case("candidates")[0].connect()
    for query in QUERIES:
        naive, delta = (
            estimates(db, query, sampler="block", samples=400, thin=50, evaluator=name) for name in ("naive", "delta")
        )
        assert naive == delta


@pytest.mark.parametrize(
    "given",
    [
        "SELECT 1 FROM r x, r y WHERE x.id = 2 AND y.id = 11 AND x.c = y.c",
        "SELECT 1 FROM r x, r y WHERE x.id = 2 AND y.id = 3 AND x.c <> y.c",
        "SELECT count(*) FROM r HAVING count(DISTINCT c) = 3",
        "SELECT 1 FROM r GROUP BY c HAVING count(*) = 3",
    ],
)
@pytest.mark.every(4)
def test_evidence(given):
    model, _ = case("candidates")
    db, truth = model.connect(), model.truth(QUERIES[0], given)
    assert_exact(estimates(db, QUERIES[0], given=given), truth)
    assert_close(estimates(db, QUERIES[0], given=given, sampler="block", samples=1000, thin=60), truth, 1000)


@pytest.mark.parametrize(
    "shared", [[], [("factor", "SELECT 1.2 FROM r x, r y WHERE x.c = y.c AND x.id < y.id AND x.kind = y.kind")]]
)
@pytest.mark.every(2)
def test_clusters_and_columns_share_a_model(shared):
    model = Model(
        SETUP + "DELETE FROM r WHERE id > 7",
        columns=[("r", "kind", '["p", "o"]', None)],
        clusters=[("r", "c")],
        factors=[*FACTORS["candidates"], ("factor", "SELECT amount / 3.0 FROM r WHERE kind = 'p'"), *shared],
    )
    db = model.connect()
    for query in ("SELECT c, count(*) FROM r WHERE kind = 'p' GROUP BY c", "SELECT id FROM r WHERE kind = 'o'"):
        truth = model.truth(query)
        assert_exact(estimates(db, query), truth)
        assert_close(estimates(db, query, sampler="block", samples=1000, thin=20), truth, 1000)
    _, (best,) = max(model.worlds(["SELECT id, kind, c FROM r"]))
    assert sorted(pdbsqlite.most_likely(db, "SELECT id, kind, c FROM r")) == best


def test_expectations_and_the_most_likely_partition():
    model, truths = case("candidates")
    db = model.connect()
    (row,) = pdbsqlite.expectations(db, QUERIES[1])
    assert row.mean == pytest.approx(sum(count * p for (count,), p in truths[1].items()))
    worlds = model.worlds(["SELECT id, c FROM r"])
    pdbsqlite.store_world(db)
    stored = db.execute("SELECT id, c FROM r").fetchall()
    assert math.isclose(next(p for p, (rows,) in worlds if rows == stored), max(worlds)[0])


def test_links_that_conflict_are_named():
    db = case("links")[0].connect()
    pdbsqlite.constraint(db, "apart", "SELECT 1 FROM r x, r y WHERE x.id = 2 AND y.id = 8 AND x.c = y.c")
    with pytest.raises(
        pdbsqlite.Error, match=r"no world is possible: constraint 'apart' together with constraint 'f1'"
    ):
        estimates(db, QUERIES[1])


@pytest.mark.soak
def test_all_pairs_of_a_large_table_are_never_listed(db):
    db.execute("""CREATE TABLE r(id INTEGER PRIMARY KEY, c);
                  WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 6000)
                  INSERT INTO r(id) SELECT i FROM n""")
    pdbsqlite.uncertain_clusters(db, "r", "c")
    pdbsqlite.factor(db, "strangers", "SELECT -40 FROM r x, r y WHERE x.c = y.c AND x.id < y.id")
    pdbsqlite.factor(db, "twins", "SELECT 41 FROM r x JOIN r y ON y.id = x.id + 1 WHERE x.id % 2 AND x.c = y.c")
    (row,) = pdbsqlite.expectations(db, "SELECT count(DISTINCT c) FROM r", samples=400, thin=30_000, max_matches=9999)
    assert abs(row.mean - (6000 - 3000 / (1 + math.exp(-1)))) < 6 * row.stderr


def test_tables_that_cannot_be_clustered(db):
    db.execute("CREATE TABLE w(k PRIMARY KEY, c) WITHOUT ROWID; CREATE TABLE e(p, c)")
    with pytest.raises(pdbsqlite.Error, match="WITHOUT ROWID"):
        pdbsqlite.uncertain_clusters(db, "w", "c")
    pdbsqlite.uncertain_clusters(db, "e", "c")
    assert list(pdbsqlite.marginals(db, "SELECT count(DISTINCT c) FROM e")) == [(0, 1, 0)]
    with pytest.raises(pdbsqlite.Error, match="both uncertain rows and uncertain clusters"):
        pdbsqlite.uncertain_rows(db, "e", "p")
