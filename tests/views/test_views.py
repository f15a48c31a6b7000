"""What views hold, and how much work a refresh does."""

import json
import math
from contextlib import closing

import numpy as np
import pytest
from view_checks import assert_matches_fresh, opened, stored
from worlds import Z, estimates

import pdbsqlite
from pdbsqlite._views import logs

PEOPLE = "SELECT word FROM tok WHERE label = 'per'"
TOGETHER = "SELECT b.word FROM tok a JOIN tok b USING (doc) WHERE a.word = 'w0' AND a.label = 'o' AND b.label = 'per'"
BALANCED = """SELECT doc FROM tok t WHERE (SELECT count(*) FROM tok u WHERE u.doc = t.doc AND label = 'per')
                                        = (SELECT count(*) FROM tok u WHERE u.doc = t.doc AND label = 'o')"""
COUNT = "SELECT count(*) FROM tok WHERE label = 'per'"


def tagger(db, documents=3, key="INTEGER PRIMARY KEY"):
    """Documents of four words, with the ids 10 * doc + place."""
    db.execute(f"CREATE TABLE tok(id {key}, doc INTEGER, word TEXT, label TEXT, note)")
    rows = [(10 * doc + k, doc, f"w{(doc + k) % 7}") for doc in range(documents) for k in range(4)]
    db.executemany("INSERT INTO tok(id, doc, word) VALUES (?, ?, ?)", rows)
    pdbsqlite.uncertain_column(db, "tok", "label", ["o", "per"])
    pdbsqlite.feature(db, "emission", "SELECT word, label FROM tok")
    pdbsqlite.factor(
        db, "chain", "SELECT 0.7 FROM tok a JOIN tok b ON b.id = a.id + 1 AND b.doc = a.doc WHERE a.label = b.label"
    )
    weights = [(f'["w{k}","per"]', k / 4 - 1.5) for k in range(7)]
    db.executemany("INSERT INTO pdb_weights VALUES ('emission', ?, ?)", weights)
    return db


def stale(db, name="v"):
    return db.execute("SELECT stale FROM pdb_views WHERE name = ?", (name,)).fetchall()[0][0]


def work(summary):
    return summary["method"], summary["grounded"], summary["estimated"]


def test_the_calls_work_from_sql(db):
    tagger(db)
    assert db.execute("SELECT * FROM pdb_views").fetchall() == []
    made = json.loads(db.execute("SELECT pdb_materialize('v', ?, '{seed: 3}')", (PEOPLE,)).get)
    assert made == dict(name="v", method="recomputed", reason="it is new", grounded=12, estimated=12, written=6)
    columns = db.execute("SELECT name, type FROM pragma_table_info('v')").fetchall()
    assert columns == [("word", "TEXT"), ("probability", "REAL"), ("stderr", "REAL")]
    db.execute("DELETE FROM tok WHERE id = 23")
    assert len(db.execute("SELECT pdb_refresh(name) FROM pdb_views WHERE stale").fetchall()) == 1
    assert_matches_fresh(db, "v", PEOPLE)
    assert db.execute("SELECT pdb_drop('V')").get == "v"
    assert db.execute("SELECT name FROM sqlite_master WHERE name = 'v' OR type = 'trigger'").fetchall() == []
    assert not any(
        db.execute(f"SELECT count(*) FROM {name}").get for name in ("pdb_views", "pdb_view_atoms", "pdb_logs")
    )


@pytest.mark.parametrize("query", [PEOPLE, TOGETHER, BALANCED])
@pytest.mark.parametrize("key", ["INTEGER PRIMARY KEY", "INT"])
def test_a_new_connection_works_on_one_document_only(query, key, tmp_path):
    with closing(tagger(opened(tmp_path / "db"), 8, key)) as db:
        pdbsqlite.materialize(db, "v", query)
        db.execute("UPDATE tok SET word = 'w6' WHERE id = 2; VACUUM")
    with closing(opened(tmp_path / "db")) as db:
        assert work(pdbsqlite.refresh(db, "v")) == ("incremental", 4, 4)
        assert_matches_fresh(db, "v", query)


def test_only_affected_rows_are_written_and_indexes_survive(db):
    pdbsqlite.materialize(tagger(db), "v", "SELECT id FROM tok WHERE label = 'per'")
    db.execute("""CREATE INDEX mine ON v(probability); CREATE TABLE touched(id);
                  CREATE TRIGGER spy AFTER UPDATE ON v BEGIN INSERT INTO touched VALUES (NEW.id); END;
                  DELETE FROM tok WHERE id = 13""")
    assert pdbsqlite.refresh(db, "v")["written"] == 4
    assert sorted(db.execute("SELECT id FROM touched")) == [(10,), (11,), (12,)]
    pdbsqlite.materialize(db, "v", "SELECT id FROM tok WHERE label = 'o'")
    assert db.execute("SELECT tbl_name FROM sqlite_master WHERE name = 'mine'").get == "v"
    assert_matches_fresh(db, "v", "SELECT id FROM tok WHERE label = 'o'")


def test_nothing_is_sampled_or_written_unless_something_changed(db):
    pdbsqlite.materialize(tagger(db), "v", PEOPLE, sampler="gibbs", tolerance=0.05)
    before, changes, stages = stored(db, "v"), db.total_changes(), []
    assert work(pdbsqlite.refresh(db, "v", progress=stages.append)) == ("unchanged", 0, 0)
    assert (stages, db.total_changes()) == ([], changes)
    db.execute("UPDATE tok SET note = 'read' WHERE id = 1")
    assert work(pdbsqlite.refresh(db, "v")) == ("incremental", 4, 0)
    assert stored(db, "v") == before


def test_a_changed_weight_resamples_only_where_it_applies(db):
    pdbsqlite.materialize(tagger(db), "v", PEOPLE)
    db.execute("""UPDATE pdb_weights SET weight = 2 WHERE key = '["w0","per"]'""")
    assert stale(db)
    summary = pdbsqlite.refresh(db, "v")
    assert (*work(summary), summary["reason"]) == ("incremental", 12, 4, "pdb_weights changed")
    assert_matches_fresh(db, "v", PEOPLE)


def test_components_merge_and_split(db):
    db.execute("""CREATE TABLE node(id INTEGER PRIMARY KEY, lean, side); CREATE TABLE edge(a, b);
                  INSERT INTO node(lean) VALUES (0.1), (0.2), (0.3), (0.4), (0.5), (0.5), (0.5);
                  INSERT INTO edge VALUES (1, 2), (3, 4)""")
    pdbsqlite.uncertain_column(db, "node", "side", [0, 1])
    pdbsqlite.factor(db, "lean", "SELECT lean * side FROM node")
    pdbsqlite.factor(db, "tie", "SELECT x.side = y.side FROM edge JOIN node x ON x.id = a JOIN node y ON y.id = b")
    query = "SELECT lean FROM node WHERE side"
    pdbsqlite.materialize(db, "v", query)
    for write, estimated in [
        ("INSERT INTO edge VALUES (2, 3)", 4),
        ("DELETE FROM edge WHERE a = 1", 4),
        ("DELETE FROM node WHERE id = 5", 0),
        ("INSERT INTO node(lean) VALUES (0.5), (0.5)", 2),
    ]:
        db.execute(write)
        assert work(pdbsqlite.refresh(db, "v"))[::2] == ("incremental", estimated)
        assert_matches_fresh(db, "v", query)


def test_tables_keyed_by_the_partition_are_followed_row_by_row(db):
    db.execute("""CREATE TABLE item(id INTEGER PRIMARY KEY, kind); CREATE TABLE score(item INTEGER, kind, logit);
                  INSERT INTO item(id) VALUES (1), (2), (3);
                  INSERT INTO score SELECT id, column1, id * column2 FROM item, (VALUES ('a', 0.1), ('b', 0.4))""")
    pdbsqlite.uncertain_column(db, "item", "kind", "SELECT item, kind FROM score")
    pdbsqlite.factor(db, "scores", "SELECT logit FROM item JOIN score s ON s.item = item.id AND s.kind = item.kind")
    pdbsqlite.materialize(db, "v", "SELECT kind FROM item")
    db.execute("INSERT INTO score VALUES (2, 'c', 1)")
    assert work(pdbsqlite.refresh(db, "v")) == ("incremental", 1, 1)
    assert_matches_fresh(db, "v", "SELECT kind FROM item")


@pytest.mark.parametrize(
    ("query", "options", "reason"),
    [
        ("SELECT avg(label = 'per') FROM tok", {}, "totals"),
        (PEOPLE, {"samples": 100}, "option samples"),
        (PEOPLE, {"given": "SELECT 1 FROM tok WHERE id = 1 AND label = 'per'"}, "option given"),
    ],
)
def test_the_summary_says_when_it_recomputes(db, query, options, reason):
    pdbsqlite.materialize(tagger(db), "v", query, **options)
    db.execute("DELETE FROM tok WHERE id = 2")
    summary = pdbsqlite.refresh(db, "v")
    assert summary["method"] == "recomputed" and reason in summary["reason"]
    fresh = estimates(db, query, **options)
    assert {row: pytest.approx(numbers) for row, numbers in stored(db, "v").items()} == fresh


@pytest.mark.parametrize("options", [{"tolerance": 0.05}, {"sampler": "metropolis", "tolerance": 0.05}])
def test_views_of_clusters_that_are_walked_whole_are_recomputed(db, options):
    db.execute("CREATE TABLE m(id INTEGER PRIMARY KEY, name, entity); INSERT INTO m(name) VALUES ('a'), ('a'), ('b')")
    pdbsqlite.uncertain_clusters(db, "m", "entity")
    pairs = "FROM m x JOIN m y USING (entity) WHERE x.id < y.id"
    pdbsqlite.factor(db, "alike", f"SELECT iif(x.name = y.name, 1, -1) {pairs}")
    pdbsqlite.materialize(db, "v", f"SELECT x.id, y.id {pairs}", **options)
    db.execute("INSERT INTO m(name) VALUES ('b')")
    summary = pdbsqlite.refresh(db, "v")
    assert summary["method"] == "recomputed" and "clusters" in summary["reason"]
    assert pdbsqlite.refresh(db, "v", tolerance=0.03)["method"] == "tightened"
    assert_matches_fresh(db, "v", f"SELECT x.id, y.id {pairs}", 0.03 if "sampler" in options else 0)


def test_a_row_of_many_documents_meets_the_tolerance_whichever_remain(db):
    tagger(db, 60).execute("UPDATE pdb_weights SET weight = weight - 3")
    pdbsqlite.materialize(db, "v", TOGETHER, sampler="gibbs", tolerance=0.01)
    for left in (60, 20, 5):
        db.execute("DELETE FROM tok WHERE doc >= ?", (left,))
        assert pdbsqlite.refresh(db, "v")["estimated"] == 0
        assert all(stderr > 0 for _, stderr in stored(db, "v").values())
        assert_matches_fresh(db, "v", TOGETHER, 0.01)


def test_exact_units_join_sampled_ones(db):
    pdbsqlite.materialize(tagger(db), "v", PEOPLE, sampler="gibbs", tolerance=0.02)
    db.execute("INSERT INTO tok(id, doc, word) VALUES (50, 5, 'w1'), (51, 5, 'new')")
    assert work(pdbsqlite.refresh(db, "v", sampler="auto")) == ("incremental", 2, 2)
    assert [row for row, (_, stderr) in stored(db, "v").items() if not stderr] == [("new",)]
    assert_matches_fresh(db, "v", PEOPLE, 0.02)


@pytest.mark.parametrize("query", [TOGETHER, COUNT, "SELECT count(*) FROM tok WHERE label = 'o' GROUP BY doc"])
def test_a_smaller_tolerance_adds_to_the_samples(db, query):
    def samples(call, *arguments, **options):
        summary = call(db, *arguments, **options)
        return summary["method"], summary["estimated"] > 0

    tagger(db)
    assert samples(pdbsqlite.materialize, "v", query, sampler="block", tolerance=0.02) == ("recomputed", True)
    assert samples(pdbsqlite.refresh, "v", tolerance=0.02) == ("unchanged", False)
    assert samples(pdbsqlite.refresh, "v", tolerance=0.01) == ("tightened", True)
    assert_matches_fresh(db, "v", query, 0.01)
    # The earlier estimate has a quarter of the weight, so moving it shows that it is used.
    db.execute("UPDATE pdb_view_atoms SET probability = 0")
    pdbsqlite.refresh(db, "v", tolerance=0.005)
    total = db.execute("SELECT total(probability) FROM pdb_view_atoms").get
    pdbsqlite.materialize(db, "v", query)
    assert total / db.execute("SELECT total(probability) FROM pdb_view_atoms").get == pytest.approx(0.75, abs=0.1)


def test_tightening_follows_writes_too_and_lasts(db):
    pdbsqlite.materialize(tagger(db, 5), "v", TOGETHER, sampler="block", tolerance=0.05)
    db.execute("UPDATE tok SET word = 'w0' WHERE id = 11")
    assert pdbsqlite.refresh(db, "v", tolerance=0.01)["method"] == "tightened"
    assert_matches_fresh(db, "v", TOGETHER, 0.01)
    db.execute("UPDATE tok SET word = 'w0' WHERE id = 21")
    assert pdbsqlite.refresh(db, "v")["method"] == "incremental"
    assert_matches_fresh(db, "v", TOGETHER, 0.01)


def test_error_bars_are_honest_after_pooling_and_combining(db):
    rows = 150
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, doc, word, x)")
    db.executemany("INSERT INTO t(doc, word) VALUES (?, ?)", [(k // 2, k // 6) for k in range(6 * rows)])
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1])
    pdbsqlite.factor(db, "f", "SELECT a.x = b.x FROM t a JOIN t b USING (doc) WHERE a.id < b.id")
    query = "SELECT a.word FROM t a JOIN t b USING (doc) WHERE a.x < b.x"
    pdbsqlite.materialize(db, "v", query, sampler="gibbs", tolerance=0.02)
    pdbsqlite.refresh(db, "v", tolerance=0.015)
    probability, stderr = np.array(db.execute("SELECT probability, stderr FROM v").fetchall()).T
    scores = (probability - (1 - (math.e / (math.e + 1)) ** 3)) / stderr
    # The rows are independent, so each score is about standard normal, and its square has variance 2.
    assert len(scores) == rows and abs(scores.mean()) < Z / rows**0.5
    assert abs((scores**2).mean() - 1) < Z * (2 / rows) ** 0.5


def test_a_run_cut_short_warns_and_is_not_built_on(db):
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="limit"):
        pdbsqlite.materialize(tagger(db), "v", TOGETHER, sampler="gibbs", tolerance=1e-6, seconds=0.01)
    assert pdbsqlite.refresh(db, "v", tolerance=0.05, seconds=60)["method"] == "recomputed"
    assert_matches_fresh(db, "v", TOGETHER, 0.05)


def test_values_names_and_params_come_through_unchanged(db):
    db.execute("""CREATE TABLE "a ""b'"("k ey" INTEGER PRIMARY KEY, "x;" COLLATE NOCASE, p)""")
    values = [None, 1, 1.0, "1", b"1", b"", "Q", "q", 1e300, math.inf, "a\0b", "é😀", -(2**63)]
    db.executemany("""INSERT INTO "a ""b'" VALUES (NULL, ?, 0.5)""", zip(values))
    pdbsqlite.uncertain_rows(db, "a \"b'", "p")
    query = """SELECT "x;" AS probability, :blob, :blob FROM "a ""b'" """
    pdbsqlite.materialize(db, 'v"; --', query, params={"blob": b"\0\xff"})
    for key in range(1, len(values) + 1):
        fresh = pdbsqlite.marginals(db, query, params={"blob": b"\0\xff"})
        assert sorted(map(repr, db.execute('SELECT * FROM "v""; --"'))) == sorted(map(repr, map(tuple, fresh)))
        db.execute("""DELETE FROM "a ""b'" WHERE rowid = ?""", (key,))
        assert pdbsqlite.refresh(db, 'v"; --')["method"] == "incremental"
    assert db.execute('SELECT count(*) FROM "v""; --"').get == 0


def test_new_params_recompute(db):
    pdbsqlite.materialize(tagger(db), "v", "SELECT word FROM tok WHERE label = ?", params=["o"])
    assert pdbsqlite.refresh(db, "v", params=["per"])["reason"] == "option params changed"
    assert_matches_fresh(db, "v", PEOPLE)


def test_a_collation_of_the_connection_stays_out_of_the_file(db):
    db.create_collation("length", lambda a, b: len(a) - len(b))
    query = "SELECT word COLLATE length FROM tok WHERE label = 'per'"
    pdbsqlite.materialize(tagger(db, 2), "v", query)
    db.execute("UPDATE tok SET word = 'long' WHERE id = 0")
    assert pdbsqlite.refresh(db, "v")["method"] == "recomputed"
    assert "COLLATE length" not in db.execute("SELECT sql FROM sqlite_master WHERE name = 'v'").get.replace(
        '"word COLLATE length"', ""
    )
    assert_matches_fresh(db, "v", query)


def test_views_of_views_and_aliases(db):
    pdbsqlite.materialize(tagger(db), "a", TOGETHER)
    pdbsqlite.materialize(db, "b", "SELECT word FROM a WHERE probability > 0.3")
    assert db.execute("SELECT stale FROM pdb_views").fetchall() == [(0,), (0,)]
    db.execute("DELETE FROM tok WHERE word = 'w0'")
    pdbsqlite.refresh(db, "a")
    assert (stale(db, "a"), stale(db, "b")) == (0, 1)
    pdbsqlite.refresh(db, "b")
    assert stored(db, "b") == {}


def test_logs_are_shared_bounded_and_emptied(db, monkeypatch):
    monkeypatch.setattr(logs, "MOST_PARTS", 10)
    for name in ("v", "w"):
        pdbsqlite.materialize(tagger(db) if name == "v" else db, name, PEOPLE)
    assert db.execute("SELECT count(*) FROM sqlite_master WHERE type = 'trigger' AND tbl_name = 'tok'").get == 3
    for refreshed in ([], ["v"]):
        for doc in range(100, 125):
            db.execute("INSERT INTO tok(id, doc, word) VALUES (?1, ?1, 'new')", (doc,))
            db.execute("DELETE FROM tok WHERE id = ? - 1", (doc,))
            for name in refreshed if doc % 4 == 0 else []:
                pdbsqlite.refresh(db, name)
            assert db.execute("SELECT count(*) FROM pdb_delta").get <= 2 * 10 + 1
        db.execute("UPDATE tok SET id = 99 - ?, doc = 1 WHERE id = 124", (len(refreshed),))
        for name in ("v", "w"):
            pdbsqlite.refresh(db, name)
            assert_matches_fresh(db, name, PEOPLE)
        assert db.execute("SELECT count(*) FROM pdb_delta").get == 0
    pdbsqlite.drop(db, "w")
    db.execute("DELETE FROM tok WHERE id = 1")
    assert work(pdbsqlite.refresh(db, "v")) == ("incremental", 3, 3)


def test_replace_through_an_index_that_came_and_went(db):
    pdbsqlite.materialize(tagger(db), "v", PEOPLE)
    db.execute("""CREATE UNIQUE INDEX brief ON tok(id % 100) WHERE word NOT NULL;
                  REPLACE INTO tok(id, doc, word) VALUES (101, 2, 'w5'); DROP INDEX brief""")
    assert work(pdbsqlite.refresh(db, "v"))[:2] == ("incremental", 8)
    assert_matches_fresh(db, "v", PEOPLE)
