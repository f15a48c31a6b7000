"""An observation conditions every later question, and is refused if it cannot be so."""

import sqlite3
from contextlib import closing

import pytest
from closed_forms import table
from random_models import COMPILED, MAINTAINED, OTHERS, queries, random_model
from scipy import stats
from view_checks import assert_matches_fresh, dump
from worlds import assert_close, assert_exact, estimates

import pdbsqlite

pytestmark = pytest.mark.filterwarnings("ignore::pdbsqlite.ModelWarning")


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.every(8)
def test_observations_are_evidence(seed):
    model, rng = random_model(seed)
    db, label, row, exists = model.connect(), rng.choice("abc"), rng.randint(1, 3), rng.randint(0, 1)
    asked, facts = [*queries(rng, COMPILED, 2), *queries(rng, MAINTAINED, 1), *queries(rng, OTHERS, 1)], ["1"]
    for name, value, fact in (
        ("t.x", label, f"(SELECT x = '{label}' FROM t WHERE id = {row})"),
        ("e", exists, f"(SELECT count(*) = {exists} FROM e WHERE id = {row})"),
    ):
        before = dump(db)
        if model.truths(["SELECT 1"], f"SELECT 1 WHERE {' AND '.join([*facts, fact])}") is None:
            with pytest.raises(pdbsqlite.Error, match=r"impossible|no (possible )?world"):
                pdbsqlite.observe(db, name, row, value)
            assert dump(db) == before
        else:
            pdbsqlite.observe(db, name, row, value)
            facts.append(fact)
    for query, truth in zip(asked, model.truths(asked, f"SELECT 1 WHERE {' AND '.join(facts)}") or ()):
        assert_close(estimates(db, query), truth, 2500)


@pytest.fixture
def tokens(db):
    table(
        db,
        "tok(id INTEGER PRIMARY KEY, doc, word, label, truth)",
        ((k, k // 2, "ab"[k % 2], "O", None) for k in range(8)),
    )
    pdbsqlite.uncertain_column(db, "tok", "label", ["O", "P"])
    pdbsqlite.factor(db, "alike", "SELECT 1 FROM tok a JOIN tok b USING (doc) WHERE a.id < b.id AND a.label = b.label")
    return db


PEOPLE = "SELECT doc, word FROM tok WHERE label = 'P'"


def test_a_view_refreshes_only_what_is_observed_or_undone(tokens):
    pdbsqlite.materialize(tokens, "v", PEOPLE)
    for change in (
        "SELECT pdb_observe('TOK.label', 2, 'P')",
        "SELECT pdb_observe('tok.label', '2', 'O')",
        "DELETE FROM pdb_observations",
    ):
        tokens.execute(change).fetchall()
        assert tokens.execute("SELECT stale FROM pdb_views").get
        summary = pdbsqlite.refresh(tokens, "v")
        assert (summary["method"], summary["reason"], summary["grounded"]) == ("incremental", None, 2)
        assert_matches_fresh(tokens, "v", PEOPLE)
        assert not tokens.execute("SELECT stale FROM pdb_views").get
    pdbsqlite.observe(tokens, "tok.label", 5, "P")
    tokens.execute("UPDATE tok SET doc = 0 WHERE id = 5; DROP TABLE pdb_observations")
    pdbsqlite.refresh(tokens, "v")
    assert_matches_fresh(tokens, "v", PEOPLE)


def test_observations_are_labels_for_training(tokens):
    pdbsqlite.feature(tokens, "word", "SELECT word, label FROM tok")
    for key in range(4):
        pdbsqlite.observe(tokens, "tok.label", key, "PO"[key % 2])
    assert pdbsqlite.train(tokens, "tok", "label", "truth")["labelled"] == 4
    learnt = tokens.execute("SELECT * FROM pdb_weights").fetchall()
    tokens.execute("DELETE FROM pdb_observations; UPDATE tok SET truth = iif(id % 2, 'O', 'P') WHERE id < 4")
    pdbsqlite.train(tokens, "tok", "label", "truth")
    assert tokens.execute("SELECT * FROM pdb_weights").fetchall() == learnt != []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("tok.label", 1, "P"), "constraint 'one a document'.*pdb_observations"),
        (("tok.label", 2, "X"), "not in the row's domain"),
        (("tok.label", 99, "O"), "no row with the key 99"),
        (("tok.word", 1, "a"), "the names are tok.label"),
        (("tok.label", [1], "O"), "not an SQL value"),
    ],
)
def test_a_refused_observation_changes_nothing(tokens, arguments, cause):
    pdbsqlite.constraint(
        tokens, "one a document", "SELECT 1 FROM tok WHERE label = 'P' GROUP BY doc HAVING count(*) > 1"
    )
    pdbsqlite.observe(tokens, "tok.label", 0, "P")
    before = dump(tokens)
    with pytest.raises(pdbsqlite.Error, match=cause):
        pdbsqlite.observe(tokens, *arguments)
    assert dump(tokens) == before


def test_alternatives(db):
    table(
        db,
        "s(photo, bird, p, PRIMARY KEY (photo, bird)) WITHOUT ROWID",
        [(1, "owl", 0.5), (1, "tit", 0.25), (1, "jay", 0)],
    )
    pdbsqlite.uncertain_rows(db, "s", "p", "photo")
    assert pdbsqlite.to_check(db, "SELECT bird FROM s")[0].key == '[1,"owl"]'
    pdbsqlite.observe(db, "s", '[1, "owl"]', 0)
    assert_exact(estimates(db, "SELECT bird FROM s"), {("tit",): 0.5})
    pdbsqlite.observe(db, "s", (1, "tit"), True)
    assert_exact(estimates(db, "SELECT bird FROM s"), {("tit",): 1})
    for key, value, cause in (((1, "owl"), 1, "only one"), ((1, "tit"), 2, "1 or 0"), (1, 1, "array")):
        with pytest.raises(pdbsqlite.Error, match=cause):
            pdbsqlite.observe(db, "s", key, value)
    pdbsqlite.observe(db, "s", (1, "tit"), 0)
    with pytest.raises(pdbsqlite.Error, match="no chance"):
        pdbsqlite.observe(db, "s", (1, "jay"), 1)
    pdbsqlite.drop(db, "s")
    assert db.execute("SELECT count(*) FROM pdb_observations").get == 0


@pytest.mark.parametrize("evaluator", ["auto", "naive"])
def test_a_number(db, evaluator):
    table(db, "t(id INTEGER PRIMARY KEY, x REAL)", [(1, 0), (2, 0)])
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 1)")
    pdbsqlite.factor(db, "near", "SELECT -pow(a.x - b.x, 2) / 2 FROM t a, t b WHERE a.id < b.id")
    pdbsqlite.constraint(db, "small", "SELECT 1 FROM t WHERE id = 1 AND x > 5")
    with pytest.raises(pdbsqlite.Error, match="small"):
        pdbsqlite.observe(db, "t.x", 1, 6)
    with pytest.raises(pdbsqlite.Error, match="no such value"):
        pdbsqlite.observe(db, "t.x", 1, "much")
    pdbsqlite.observe(db, "t.x", 1, 3)
    found = estimates(db, "SELECT id FROM t WHERE x > 2", evaluator=evaluator, samples=2000)
    assert_close(found, {(1,): 1, (2,): stats.norm.sf(2, 1.5, 0.5**0.5)}, 2000)
    assert pdbsqlite.store_world(db) == 2
    assert db.execute("SELECT x FROM t").get == pytest.approx([3, 1.5])


def test_pairs(db):
    table(db, "t(name TEXT PRIMARY KEY, c)", [(name, None) for name in "abc"])
    pdbsqlite.uncertain_clusters(db, "t", "c")
    pdbsqlite.observe(db, "t.c", ["b", "a"], 1)
    assert_exact(estimates(db, "SELECT count(DISTINCT c) FROM t"), {(1,): 0.5, (2,): 0.5})
    pdbsqlite.observe(db, "t.c", pdbsqlite.to_check(db, "SELECT count(DISTINCT c) FROM t")[0].key, 0)
    assert db.execute("SELECT key FROM pdb_observations").get == ['["a","b"]', '["a","c"]']
    with pytest.raises(pdbsqlite.Error, match="pdb_observations"):
        pdbsqlite.observe(db, "t.c", ["b", "c"], 1)
    assert_exact(estimates(db, "SELECT count(DISTINCT c) FROM t"), {(2,): 1})


def test_an_observation_stays_with_its_row_through_a_vacuum(tmp_path):
    with closing(pdbsqlite.connect(tmp_path / "db")) as db:
        table(db, "s(bird, p)", [("jay", 0.5), ("owl", 0.5), ("tit", 0.5)])
        pdbsqlite.uncertain_rows(db, "s", "p")
        pdbsqlite.observe(db, "s", 2, 1)
        assert db.execute("SELECT value FROM pdb_meta WHERE key = 'format'").get == 2
    with closing(sqlite3.connect(tmp_path / "db")) as client:
        client.executescript("DELETE FROM s WHERE bird = 'jay'; VACUUM")
    with closing(pdbsqlite.connect(tmp_path / "db")) as db:
        assert_exact(estimates(db, "SELECT bird FROM s"), {("owl",): 1, ("tit",): 0.5})
