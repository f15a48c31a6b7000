"""Random writes by a client that has never heard of this package, between refreshes and reopenings."""

import random
import sqlite3
from collections import Counter
from contextlib import closing, suppress

import pytest
from random_models import COMPILED, MAINTAINED, OTHERS, queries, random_model
from view_checks import assert_matches_fresh, opened

import pdbsqlite

SCHEMA = """
    CREATE TABLE doc(id INTEGER PRIMARY KEY, lean REAL);
    CREATE TABLE tok({key}, doc INTEGER REFERENCES doc ON DELETE CASCADE ON UPDATE CASCADE, place INT UNIQUE,
                     word TEXT COLLATE NOCASE, label TEXT){rest};
    CREATE TABLE link(a INT, b INT);
    CREATE TABLE lexicon(word TEXT, bonus REAL);
    INSERT INTO doc VALUES (1, 0.3), (2, -0.4), (3, 0), (4, 1);
    INSERT INTO tok VALUES (1, 1, 1, 'q', NULL), (2, 1, 2, 'r', NULL), (3, 2, 3, 'Q', NULL), (4, 2, 4, 's', NULL),
                           (6, 3, 6, 'r', NULL), (7, NULL, 7, NULL, NULL);
    INSERT INTO link VALUES (1, 3); INSERT INTO lexicon VALUES ('q', 0.5);"""
LAYOUTS = [("id INTEGER PRIMARY KEY", ""), ("id INT UNIQUE", ""), ("id INT PRIMARY KEY", " WITHOUT ROWID")]
LOCAL_FACTORS = [
    "SELECT 0.9 FROM tok a JOIN tok b ON a.doc = b.doc AND b.id = a.id + 1 WHERE a.label = b.label",
    "SELECT -0.6 FROM tok a JOIN tok b USING (doc) WHERE a.id < b.id AND a.label = b.label",
    "SELECT lean FROM tok JOIN doc ON doc.id = tok.doc WHERE label = 'a'",
    "SELECT bonus FROM tok JOIN lexicon USING (word) WHERE label = 'b'",
    "SELECT 0.3 * (SELECT count(*) FROM tok b WHERE b.doc = a.doc) FROM tok a WHERE label = 'a'",
]
# Each of these lets a write to one document change the answer in another.
REACHING_FACTORS = [
    "SELECT 1.1 FROM link JOIN tok x ON x.id = a JOIN tok y ON y.id = b WHERE x.label = y.label",
    "SELECT 0.8 FROM tok a JOIN tok b ON b.id = a.id + 1 WHERE b.word = 'q' AND a.label = 'a'",
    "SELECT 0.1 * (SELECT count(*) FROM tok) FROM tok WHERE label = 'b'",
    "SELECT 0.2 * (SELECT count(*) FROM doc) FROM tok WHERE label = 'b'",
]
QUERIES = [
    "SELECT word FROM tok WHERE label = 'a'",
    "SELECT id, label FROM tok",
    "SELECT b.word FROM tok a, tok b WHERE a.word = 'q' AND a.label = 'b' AND a.doc = b.doc AND b.label = 'a'",
    """SELECT doc FROM tok t WHERE (SELECT count(*) FROM tok u WHERE u.doc = t.doc AND label = 'a')
                                 = (SELECT count(*) FROM tok u WHERE u.doc = t.doc AND label = 'b')""",
    "SELECT count(*) FROM tok WHERE label = 'a' GROUP BY doc",
    "SELECT doc, max(label) FROM tok GROUP BY doc",
    "SELECT lean, label FROM tok JOIN doc ON doc.id = tok.doc",
    "SELECT a.id, b.label FROM tok a LEFT JOIN tok b ON b.doc = a.doc AND b.id = a.id + 1 WHERE a.label = 'a'",
    "SELECT doc FROM tok WHERE label = 'a' UNION SELECT place FROM tok WHERE label = 'b' AND word = 'r'",
    "SELECT count(*) FROM tok WHERE label = 'a'",
    "SELECT word FROM tok GROUP BY word HAVING sum(label = 'a') > 1",
    "SELECT doc FROM tok GROUP BY doc HAVING sum(label = 'a') * 2 > (SELECT count(*) FROM lexicon)",
    "SELECT a.doc, b.doc FROM tok a JOIN tok b USING (word) WHERE a.label < b.label",
    "SELECT doc.id FROM doc LEFT JOIN tok ON tok.doc = doc.id AND label = 'a' WHERE tok.id IS NULL",
    "SELECT word FROM tok WHERE label = 'a' ORDER BY id LIMIT 1",
]
ROW = "(:id, :doc, :place, :word, NULL)"
WRITES = [
    f"INSERT INTO tok VALUES {ROW}",
    f"INSERT OR IGNORE INTO tok VALUES {ROW}",
    f"INSERT OR FAIL INTO tok VALUES {ROW}, (:other, :doc, :id, 'q', NULL)",
    f"REPLACE INTO tok VALUES {ROW}",
    f"REPLACE INTO tok VALUES {ROW}",
    f"INSERT INTO tok VALUES {ROW} ON CONFLICT (id) DO UPDATE SET doc = excluded.doc",
    "UPDATE tok SET word = :word WHERE id = :id",
    "UPDATE tok SET doc = :doc WHERE id = :id",
    "UPDATE OR REPLACE tok SET id = :other WHERE id = :id",
    "UPDATE OR REPLACE tok SET place = :place WHERE id = :id",
    "UPDATE tok SET label = 'b' WHERE doc = :doc",
    "DELETE FROM tok WHERE id = :id",
    "DELETE FROM doc WHERE id = :doc",
    "UPDATE OR REPLACE doc SET id = :doc WHERE id = :other",
    "REPLACE INTO doc VALUES (coalesce(:doc, 1), :weight)",
    "REPLACE INTO doc VALUES (coalesce(:doc, 1), :weight)",
    "INSERT INTO link VALUES (:id, :other)",
    "DELETE FROM link",
    "INSERT INTO lexicon VALUES (:word, :weight)",
    """REPLACE INTO pdb_weights VALUES ('emission', '["' || coalesce(:word, 's') || '","a"]', :weight)""",
]


def write_at_random(rng, path):
    with closing(sqlite3.connect(path, isolation_level=None)) as client:
        client.executescript("PRAGMA foreign_keys = ON; PRAGMA synchronous = OFF")
        for _ in range(rng.choice([1, 1, 2, 3])):
            values = {name: rng.randint(1, 7) for name in ("id", "other", "place")}
            values.update(doc=rng.choice([1, 2, 3, 4, None]), word=rng.choice([*"qQrs", None]), weight=rng.random())
            with suppress(sqlite3.IntegrityError):
                client.execute(rng.choice(WRITES), values)
        if rng.random() < 0.1:
            client.execute("VACUUM")


def interleave(seed, path, steps, **options):
    rng, db = random.Random(seed), opened(path)
    key, rest = LAYOUTS[seed % 3]
    db.execute(SCHEMA.format(key=key, rest=rest))
    pdbsqlite.uncertain_column(db, "tok", "label", ["a", "b"], rng.choice([None, "place <> 2"]))
    pdbsqlite.feature(db, "emission", "SELECT lower(word), label FROM tok")
    for number, select in enumerate(rng.sample(LOCAL_FACTORS, 2) + rng.sample(REACHING_FACTORS, seed % 2)):
        pdbsqlite.factor(db, f"f{number}", select)
    views = {f"v{number}": QUERIES[seed % 5 + 5 * number] for number in range(3)}
    for name, query in views.items():
        pdbsqlite.materialize(db, name, query, **options)
    methods = Counter()
    for _ in range(steps):
        write_at_random(rng, path)
        if rng.random() < 0.3:
            db.close()
            db = opened(path)
        for name, is_stale in db.execute("SELECT name, stale FROM pdb_views").fetchall():
            if is_stale and rng.random() < 0.3:
                continue  # views that share a log fall behind each other
            method = pdbsqlite.refresh(db, name)["method"]
            methods[method] += 1
            assert (method != "unchanged") == is_stale
            assert db.execute("SELECT stale FROM pdb_views WHERE name = ?", (name,)).get == 0
            assert_matches_fresh(db, name, views[name], options.get("tolerance", 0))
    db.close()
    return methods


@pytest.mark.parametrize("seed", range(7))
@pytest.mark.every(4)
def test_exact_views_follow_any_writes(seed, tmp_path):
    assert interleave(seed, tmp_path / "db", 6)["incremental"]


@pytest.mark.parametrize("seed", range(10, 15))
@pytest.mark.every(2)
def test_sampled_views_follow_any_writes(seed, tmp_path):
    assert interleave(seed, tmp_path / "db", 2, sampler="block", tolerance=0.03, threads=1).total()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.every(2)
def test_views_of_random_models_follow_writes(seed):
    model, rng = random_model(seed, rows=3, factors=seed % 3, constraints=False)
    db = model.connect()
    chosen = [*queries(rng, COMPILED, 3), *queries(rng, MAINTAINED + OTHERS, 1)]
    for number, query in enumerate(chosen):
        pdbsqlite.materialize(db, f"v{number}", query)
    writes = [
        "UPDATE t SET g = 2, s = 'r' WHERE id = 1",
        "UPDATE t SET w = 0.25, y = 1 WHERE id = 3",
        "DELETE FROM t WHERE id = 2",
        "UPDATE e SET p = p / 2, t = 1 WHERE id = 1",
        "DELETE FROM e WHERE id = 2",
        "UPDATE k SET weight = -weight, s = 'q' WHERE label = 'a'",
    ]
    for write in rng.sample(writes, 2):
        db.execute(write)
        for number, query in enumerate(chosen):
            pdbsqlite.refresh(db, f"v{number}")
            assert_matches_fresh(db, f"v{number}", query)
