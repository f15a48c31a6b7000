"""A domain's third column, and a classifier's matrix of probabilities."""

import math
import random

import numpy as np
import pytest
from worlds import Model, assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._grounding import scope

SETUP = """CREATE TABLE t(id INTEGER PRIMARY KEY, doc INTEGER, x TEXT DEFAULT 'c', truth);
           INSERT INTO t(id, doc) VALUES (1, 1), (2, 1), (3, 1), (4, 1), (5, 2); CREATE TABLE s(t INTEGER, x, p);"""
DOMAIN = "SELECT t, x, p FROM s"
AGREE = "SELECT 0.8 FROM t a JOIN t b USING (doc) WHERE a.id < b.id AND a.x = b.x"
MATRIX = np.array([[0.5, 0.5, 0], [0.125, 0.25, 0.625], [0, 1, 0]], np.float32)
CHANCES = {(1, "a"): 0.5, (1, "b"): 0.5, (2, "a"): 0.125, (2, "b"): 0.25, (2, "c"): 0.625, (3, "b"): 1}


def scored(*rows, where=None, factors=()):
    values = ", ".join(f"({row}, '{value}', {weight})" for row, value, weight in rows)
    return Model(f"{SETUP} INSERT INTO s VALUES {values}", [("t", "x", DOMAIN, where)], factors=list(factors))


@pytest.mark.parametrize("seed", range(8))
def test_against_listed_worlds(seed):
    rng = random.Random(seed)
    rows = [(rng.randint(1, 6), rng.choice("abc"), rng.choice([0, 0.1, 2, 7])) for _ in range(14)]
    rows += [(row, rng.choice("abc"), 0.5) for row, _, _ in rows[::-1]]
    model = scored(*rows, where=[None, "id <> 2"][seed % 2], factors=[("factor", AGREE)])
    db, queries = model.connect(), ["SELECT id, x FROM t", "SELECT x, count(*) FROM t GROUP BY x"]
    for query, truth in zip(queries, model.truths(queries)):
        assert_exact(estimates(db, query), truth)
        assert_close(estimates(db, query, sampler="gibbs", samples=4000), truth, 4000)


def test_the_likeliest_world_follows_the_weights():
    db = scored((1, "a", 1), (1, "b", 3), (1, "c", 0), (2, "a", 1e308), (2, "a", 1e308), (2, "b", 1e308)).connect()
    assert [row[0] for row in pdbsqlite.most_likely(db, "SELECT x FROM t WHERE id < 3")] == ["b", "a"]
    assert_exact(estimates(db, "SELECT x FROM t WHERE id = 2"), {("a",): 2 / 3, ("b",): 1 / 3})
    assert pdbsqlite.store_world(db) == 2
    assert db.execute("SELECT x FROM t").get == ["b", "a", "c", "c", "c"]


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        ("-1", "'b' in .* id = 2 is -1,"),
        ("NULL", "id = 2 is NULL"),
        ("'x'", "id = 2 is the text 'x'"),
        ("9e999", "id = 2 is inf"),
        ("0", "every weight .* id = 2 is 0"),
    ],
)
def test_a_bad_weight_names_its_row(weight, message):
    with pytest.raises(pdbsqlite.Error, match=message):
        scored((1, "a", 1), (2, "b", weight)).connect()
    db = scored((1, "a", 1), (2, "b", weight), where="id = 1").connect()
    assert estimates(db, "SELECT x FROM t WHERE id = 2") == {("c",): (1, 0)}


def test_training_learns_what_the_weights_leave_out():
    db = scored(*((row, value, weight) for row in range(1, 5) for value, weight in zip("abc", (1, 4, 0)))).connect()
    db.execute("UPDATE t SET truth = iif(id = 1, 'b', 'a') WHERE id < 5")
    pdbsqlite.feature(db, "bias", "SELECT 1 FROM t WHERE x = 'a'")
    summary = pdbsqlite.train(db, "t", "x", "truth", l2=0)
    assert db.execute("SELECT weight FROM pdb_weights").get == pytest.approx(math.log(12), abs=1e-4)
    assert summary["log_likelihood"] == pytest.approx(3 * math.log(0.75) + math.log(0.25))
    db.execute("UPDATE t SET truth = 'c' WHERE id = 3")
    with pytest.raises(pdbsqlite.Error, match=r"id 3, .* or has the weight 0"):
        pdbsqlite.train(db, "t", "x", "truth")


def test_only_the_rows_that_a_query_needs_are_grounded(monkeypatch):
    monkeypatch.setattr(scope, "SMALL_TABLE", 1)
    db = scored((1, "a", 1), (5, "a", 1), (5, "b", 3), factors=[("factor", AGREE)]).connect()
    db.execute("UPDATE s SET p = -1 WHERE t = 1")
    assert_exact(estimates(db, "SELECT x FROM t WHERE id = 5"), {("a",): 0.25, ("b",): 0.75})


def test_a_view_follows_a_weight_within_its_partition():
    db = scored((1, "a", 1), (1, "b", 1), (5, "a", 1), (5, "b", 3)).connect()
    pdbsqlite.materialize(db, "v", "SELECT id FROM t WHERE x = 'a'")
    db.execute("UPDATE s SET p = 4 WHERE p = 3")
    summary = pdbsqlite.refresh(db, "v")
    assert (summary["method"], summary["grounded"]) == ("incremental", 1)
    assert db.execute("SELECT probability FROM v ORDER BY id").get == pytest.approx([0.5, 0.2])


def test_a_view_of_weights_by_rowid_is_stale_after_vacuum(db):
    db.execute("CREATE TABLE t(n, x); INSERT INTO t(rowid, n) VALUES (2, 'only')")
    pdbsqlite.uncertain_column(db, "t", "x", "VALUES (2, 'a', 1), (2, 'b', 3)")
    pdbsqlite.materialize(db, "v", "SELECT x FROM t")
    db.execute("VACUUM")
    assert db.execute("SELECT stale FROM pdb_views").get == 1


@pytest.mark.parametrize(
    "table",
    [
        "(n INTEGER PRIMARY KEY, m, x)",
        "(n INT PRIMARY KEY, m, x)",
        "(n PRIMARY KEY, m, x) WITHOUT ROWID",
        "(n, m, x, PRIMARY KEY (m, n))",
        "(n, m, x)",
    ],
)
def test_a_matrix_stays_with_its_rows(tmp_path, table):
    db = pdbsqlite.connect(tmp_path / "a.db")
    db.execute(f"CREATE TABLE t{table}")
    db.executemany("INSERT INTO t(n, m) VALUES (?, 0)", zip((0, 3, 1, 2) if "KEY" in table else (0, 1, 2, 3)))
    db.execute("DELETE FROM t WHERE n = 0")
    pdbsqlite.uncertain_column(db, "t", "x", np.array(["a", "b", "c"]), probabilities=MATRIX)
    db.execute("INSERT INTO t VALUES (4, 0, 'later'); VACUUM")
    db.close()
    db = pdbsqlite.connect(tmp_path / "a.db")
    assert_exact(estimates(db, "SELECT n, x FROM t"), CHANCES | {(4, "later"): 1})
    db.execute("SELECT pdb_drop('t.x')").fetchall()
    assert db.execute("SELECT count(*) FROM pdb_priors").get == 0
    assert db.execute("SELECT name FROM sqlite_schema WHERE name GLOB 'pdb_rowids*'").get is None


@pytest.fixture
def classified(db):
    db.execute("CREATE TABLE t(n INTEGER PRIMARY KEY, x); INSERT INTO t(n) VALUES (1), (2), (3)")
    pdbsqlite.uncertain_column(db, "t", "x", list("abc"), probabilities=MATRIX)
    return db


def test_a_view_follows_a_new_matrix(classified):
    pdbsqlite.materialize(classified, "v", "SELECT n FROM t WHERE x = 'a'")
    assert classified.execute("SELECT stale FROM pdb_views").get == 0
    pdbsqlite.uncertain_column(classified, "t", "x", list("abc"), probabilities=[[1, 1, 0], [3, 1, 0], [0, 1, 0]])
    assert classified.execute("SELECT stale FROM pdb_views").get == 1
    assert pdbsqlite.refresh(classified, "v")["estimated"] == 1
    assert classified.execute("SELECT probability FROM v ORDER BY n").get == pytest.approx([0.5, 0.75])


@pytest.mark.parametrize("classes", [np.array([False, True]), np.arange(2), [np.False_, np.True_]])
def test_a_plain_domain_replaces_the_matrix(classified, classes):
    pdbsqlite.uncertain_column(classified, "t", "x", classes)
    assert_exact(estimates(classified, "SELECT x FROM t WHERE n = 3"), {(0,): 0.5, (1,): 0.5})
    assert classified.execute("SELECT count(*) FROM pdb_priors").get == 0


@pytest.mark.parametrize(
    ("classes", "matrix", "message"),
    [
        (list("ab"), MATRIX, r"shape \(3, 3\), not \(3, 2\)"),
        (list("abc"), MATRIX[0], r"shape \(3,\)"),
        (list("abc"), [[1], [1, 2], [3]], "dense matrix of numbers"),
        (list("abc"), MATRIX.astype(str), "dense matrix of numbers"),
        ("SELECT 1", MATRIX, "sequence of classes"),
        (list("abc"), MATRIX * [[1], [np.nan], [1]], "n = 2 is NULL"),
        (list("abc"), MATRIX * [[1], [1], [0]], "every weight .* n = 3 is 0"),
    ],
)
def test_a_bad_matrix_leaves_the_old_one(classified, classes, matrix, message):
    with pytest.raises(pdbsqlite.Error, match=message):
        pdbsqlite.uncertain_column(classified, "t", "x", classes, probabilities=matrix)
    assert not classified.in_transaction
    assert_exact(estimates(classified, "SELECT n, x FROM t"), CHANCES)


def test_sql_takes_no_matrix(classified):
    with pytest.raises(pdbsqlite.Error, match="cannot take 5 arguments"):
        classified.execute("SELECT pdb_uncertain_column('t', 'x', '[1]', NULL, '[[1]]')").fetchall()
