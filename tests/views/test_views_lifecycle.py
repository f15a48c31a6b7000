"""Views through changes of model and schema, copies, bad input and dropping."""

import sqlite3
from contextlib import closing

import apsw
import pytest
from test_views import COUNT, PEOPLE, stale, tagger, work
from view_checks import assert_matches_fresh, dump, opened, stored

import pdbsqlite
from pdbsqlite import Error


@pytest.mark.parametrize(
    "change",
    [
        "SELECT pdb_factor('chain', 'SELECT 1 FROM tok a, tok b WHERE a.id + 10 = b.id AND a.label = b.label')",
        "SELECT pdb_drop('emission')",
        "SELECT pdb_uncertain_rows('tok', 'iif(id = 1, 0.5, 1)')",
        "SELECT pdb_uncertain_column('tok', 'label', '[\"per\", \"o\"]', 'id > 1')",
        "ALTER TABLE tok DROP COLUMN note",
        "ALTER TABLE tok RENAME doc TO x; ALTER TABLE tok RENAME id TO doc; ALTER TABLE tok RENAME x TO id",
        "DROP VIEW named; CREATE VIEW named AS SELECT * FROM tok WHERE doc = 1",
        "CREATE TABLE c AS SELECT * FROM tok WHERE id > 1; DROP TABLE tok; {tok}; INSERT INTO tok SELECT * FROM c",
        "ALTER TABLE tok RENAME TO old; {tok}; INSERT INTO tok SELECT * FROM old WHERE id > 1; DROP VIEW named;"
        "CREATE VIEW named AS SELECT * FROM tok",
    ],
)
def test_changes_to_the_model_or_the_schema_make_views_stale(db, change):
    query = "SELECT word FROM named WHERE label = 'per'"
    tagger(db, 2).execute("CREATE VIEW named AS SELECT * FROM tok")
    for name in ("v", "w"):
        pdbsqlite.materialize(db, name, query)
    db.execute(change.format(tok=db.execute("SELECT sql FROM sqlite_master WHERE name = 'tok'").get)).fetchall()
    for _ in range(2):
        for name in ("v", "w"):
            assert stale(db, name)
            pdbsqlite.refresh(db, name)
            assert not stale(db, name)
            assert_matches_fresh(db, name, query)
        db.execute("DELETE FROM tok WHERE word = 'w2'")


def test_retraining_makes_views_stale(db):
    tagger(db).execute("UPDATE tok SET note = iif(word < 'w3', 'per', 'o')")
    pdbsqlite.materialize(db, "v", PEOPLE)
    pdbsqlite.train(db, "tok", "label", "note")
    assert stale(db)
    pdbsqlite.refresh(db, "v")
    assert_matches_fresh(db, "v", PEOPLE)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("DROP TABLE tok", "no such table.*tok"),
        ("ALTER TABLE tok RENAME TO other", "no such table.*tok"),
        ("ALTER TABLE tok RENAME word TO other", "no such column: word"),
        ("ALTER TABLE tok DROP COLUMN word", "no such column: word"),
        ("DROP TABLE v", "dropped or renamed"),
        ("ALTER TABLE v RENAME TO mine", "dropped or renamed"),
        ("DROP TABLE v; CREATE TABLE v(word, probability, stderr)", "dropped or renamed"),
    ],
)
def test_a_broken_view_says_why_and_can_be_dropped(db, damage, cause):
    pdbsqlite.materialize(tagger(db), "v", PEOPLE)
    db.execute(damage)
    assert stale(db)
    with pytest.raises(Error, match=f"the view 'v': .*{cause}"):
        pdbsqlite.refresh(db, "v")
    db.execute("SELECT pdb_drop('v')").fetchall()
    left = {name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE name NOT GLOB 'sqlite_*'")}
    assert ("v" in left, "mine" in left) == ("CREATE TABLE v" in damage, "mine" in damage)
    assert not any(name.startswith(("pdb_log_", "pdb_view_1")) for name in left)


def test_a_quoted_column_that_is_renamed_does_not_turn_into_text(db):
    pdbsqlite.materialize(tagger(db), "v", """SELECT id FROM tok WHERE label = 'per' AND "note" IS NULL""")
    db.execute("ALTER TABLE tok RENAME note TO other")
    with pytest.raises(Error, match="no such column: note"):
        pdbsqlite.refresh(db, "v")


def test_dropping_while_a_statement_reads(db):
    for name in ("v", "w"):
        pdbsqlite.materialize(tagger(db) if name == "v" else db, name, PEOPLE)
    assert sorted(db.execute("SELECT pdb_drop(name) FROM pdb_views")) == [("v",), ("w",)]
    assert db.execute("SELECT name FROM sqlite_master WHERE name IN ('v', 'w') OR type = 'trigger'").fetchall() == []
    pdbsqlite.materialize(db, "v", COUNT)
    assert db.execute("SELECT name FROM sqlite_master WHERE name GLOB 'pdb_dropped*'").fetchall() == []


@pytest.mark.parametrize(
    ("name", "query", "options", "cause"),
    [
        ("TOK", PEOPLE, {}, "taken by an existing table"),
        ("emission", PEOPLE, {}, "taken by a declaration"),
        ("pdb_x", PEOPLE, {}, "must not be empty, or start with"),
        (None, PEOPLE, {}, "must be text"),
        ("new", "DELETE FROM tok", {}, "one SELECT"),
        ("new", "SELECT nothing_such FROM tok", {}, "no such column"),
        ("new", PEOPLE, {"tolerence": 1}, "did you mean 'tolerance'"),
        ("new", PEOPLE, {"max_rows": 2}, "more than 2 distinct"),
        ("new", PEOPLE, {"factors": [([("tok.label", 1)], len)]}, "could not store"),
        ("v", "SELECT word FROM v", {}, "its own table"),
    ],
)
def test_bad_input_changes_nothing(db, name, query, options, cause):
    pdbsqlite.materialize(tagger(db), "v", PEOPLE)
    before = dump(db)
    with pytest.raises(Error, match=cause):
        pdbsqlite.materialize(db, name, query, **options)
    with pytest.raises(Error, match="no maintained view named 'new'"):
        pdbsqlite.refresh(db, "new")
    assert dump(db) == before


def test_the_callers_transaction_is_joined(db):
    tagger(db)
    before = dump(db)
    db.execute("BEGIN; INSERT INTO tok(id, doc, word) VALUES (77, 7, 'late')")
    pdbsqlite.materialize(db, "v", PEOPLE)
    assert ("late",) in stored(db, "v") and db.last_insert_rowid() == 77 and not stale(db)
    db.execute("ROLLBACK")
    assert dump(db) == before


def test_summaries_can_be_stored_where_a_failure_would_be_undone(db):
    tagger(db).execute("CREATE TABLE history(summary)")
    db.execute("INSERT INTO history SELECT pdb_materialize('v', ?)", (PEOPLE,))
    db.execute("DELETE FROM tok WHERE id = 1; BEGIN")
    with pytest.raises(Error, match="use a plain SELECT"):
        db.execute("INSERT INTO history VALUES (pdb_refresh('v'))")
    db.execute("COMMIT; INSERT INTO history VALUES (pdb_refresh('v'))")
    assert db.execute("SELECT summary ->> 'method' FROM history").get == ["recomputed", "incremental"]
    assert_matches_fresh(db, "v", PEOPLE)


def test_a_refresh_that_the_users_index_refuses_changes_nothing(db):
    pdbsqlite.materialize(tagger(db), "v", PEOPLE)
    db.execute("CREATE UNIQUE INDEX mine ON v(substr(word, 1, 2)); UPDATE tok SET word = 'w1x' WHERE id = 2")
    before = dump(db)
    with pytest.raises(Error, match="UNIQUE"):
        pdbsqlite.refresh(db, "v")
    assert dump(db) == before


@pytest.mark.parametrize("source", ["temp.words", "aux.words", "search"])
def test_what_triggers_cannot_watch_is_always_stale(db, source):
    tagger(db, 2).execute("ATTACH ':memory:' AS aux")
    db.execute(f"CREATE TABLE {source}(word)" if "." in source else "CREATE VIRTUAL TABLE search USING fts5(word)")
    query = f"{PEOPLE} AND word IN (SELECT word FROM {source})"
    pdbsqlite.materialize(db, "v", query)
    db.execute(f"INSERT INTO {source} VALUES ('w1')")
    assert "cannot watch" in pdbsqlite.refresh(db, "v")["reason"] and stale(db)
    assert list(stored(db, "v")) == [("w1",)]


@pytest.mark.parametrize("way", ["vacuum", "backup", "dump"])
def test_copies_keep_working(way, tmp_path):
    by_rowid = "SELECT rowid FROM tok WHERE label = 'per'"
    with closing(tagger(opened(tmp_path / "db"), key="INT")) as db:
        db.execute("DELETE FROM tok WHERE id = 0")
        for name, query in (("v", PEOPLE), ("w", PEOPLE), ("by_rowid", by_rowid)):
            pdbsqlite.materialize(db, name, query)
            db.execute("UPDATE tok SET word = 'w6' WHERE id = 1 AND ?", (name == "v",))
    with closing(sqlite3.connect(tmp_path / "db")) as source:
        if way == "vacuum":
            source.execute("VACUUM INTO ?", (str(tmp_path / "copy"),))
        with closing(sqlite3.connect(tmp_path / "copy", isolation_level=None)) as copy:
            if way == "backup":
                source.backup(copy)
            else:
                copy.executescript("VACUUM" if way == "vacuum" else "\n".join(source.iterdump()))
            assert [stale(copy, name) for name in ("v", "w", "by_rowid")] == [1, 0, way != "backup"]
    with closing(opened(tmp_path / "copy")) as db:
        pdbsqlite.refresh(db, "by_rowid")
        assert_matches_fresh(db, "by_rowid", by_rowid)
        db.execute("DELETE FROM tok WHERE id = 21")
        assert [work(pdbsqlite.refresh(db, name)) for name in "vw"] == [("incremental", 6, 6), ("incremental", 3, 3)]
        assert_matches_fresh(db, "v", PEOPLE)
        assert_matches_fresh(db, "w", PEOPLE)


def test_a_read_only_database_can_be_checked_but_not_refreshed(tmp_path):
    with (
        closing(tagger(opened(tmp_path / "db"))) as db,
        closing(pdbsqlite.connect(tmp_path / "db", flags=apsw.SQLITE_OPEN_READONLY)) as reader,
    ):
        pdbsqlite.materialize(db, "v", PEOPLE)
        assert pdbsqlite.refresh(reader, "v")["method"] == "unchanged"
        db.execute("DELETE FROM tok WHERE id = 1")
        with pytest.raises(Error, match="read-only"):
            pdbsqlite.refresh(reader, "v")
