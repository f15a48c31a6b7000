"""Databases of each released format, as SQL text, which every later release must open. They are never regenerated."""

import math
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from view_checks import opened, stored
from worlds import Model, assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._catalog.store import FORMAT

FORMATS = Path(__file__).parent / "formats"
# What the stored databases hold.
MODEL = Model(
    """CREATE TABLE word(id INTEGER PRIMARY KEY, doc INTEGER, text TEXT, label TEXT);
       INSERT INTO word(doc, text) VALUES (1, 'Ada'), (1, 'wrote'), (2, 'Ada'), (2, 'Byron');
       CREATE TABLE sighting(id INTEGER PRIMARY KEY, night INTEGER, bird TEXT, p REAL);
       INSERT INTO sighting VALUES (1, 1, 'owl', 0.5), (2, 1, 'swift', 0.25), (3, 2, 'owl', 0.75);""",
    columns=[("word", "label", '["name", "other"]', "id <> 2")],
    rows=[("sighting", "p", "night")],
    factors=[
        ("factor", "SELECT 0.5 FROM word a JOIN word b USING (doc) WHERE a.id < b.id AND a.label = b.label"),
        ("feature", "SELECT text, label FROM word"),
        ("constraint", "SELECT 1 FROM word a JOIN word b USING (doc) WHERE a.id < b.id AND a.label > b.label"),
    ],
    weights=[(1, '["Ada","name"]', 1.25), (1, '["Byron","other"]', -0.5)],
)
VIEWS = {"names": "SELECT text FROM word WHERE label = 'name'", "birds": "SELECT bird FROM sighting"}
UNREFRESHED_WRITE = "UPDATE word SET text = 'Lovelace' WHERE id = 4;"


def add_numbers(db):
    """What format 2 holds beyond that. The first level is then normal(1, 1 / sqrt(2))."""
    db.execute("CREATE TABLE gauge(id INTEGER PRIMARY KEY, seen REAL, level REAL); INSERT INTO gauge VALUES (1, 2, 0)")
    pdbsqlite.uncertain_number(db, "gauge", "level", "normal(0, 1)", "seen NOT NULL")
    pdbsqlite.factor(db, "noise", "SELECT pdb_log_density('normal', seen, level, 1) FROM gauge")
    db.execute("INSERT INTO gauge VALUES (2, 2, 0)")
    pdbsqlite.observe(db, "gauge.level", 2, 2.5)


def written_now(version=FORMAT):
    db = MODEL.connect()
    if version >= 2:
        add_numbers(db)
    for name, query in VIEWS.items():
        pdbsqlite.materialize(db, name, query, tolerance=0.02)
    db.execute(UNREFRESHED_WRITE)
    return db


def version_of(db):
    return db.execute("SELECT value FROM pdb_meta WHERE key = 'format'").get


@pytest.fixture(params=range(1, FORMAT + 1))
def path(request, tmp_path):
    with closing(sqlite3.connect(tmp_path / "db")) as client:
        client.executescript("PRAGMA synchronous = OFF;" + (FORMATS / f"{request.param}.sql").read_text())
    return tmp_path / "db"


def test_a_stored_model_gives_the_same_answers(path):
    model = replace(MODEL, setup=MODEL.setup + UNREFRESHED_WRITE)
    with closing(opened(path)) as db:
        for query in VIEWS.values():
            assert_exact(estimates(db, query), model.truth(query))


def test_stored_views_go_on_from_where_they_were(path):
    write = "INSERT INTO word(doc, text) VALUES (3, 'Ada');"
    with closing(sqlite3.connect(path)) as client:
        assert dict(client.execute("SELECT name, stale FROM pdb_views")) == {"names": 1, "birds": 1}
        for name, query in VIEWS.items():
            assert_exact(stored(client, name), MODEL.truth(query))
        client.executescript(write)
    model = replace(MODEL, setup=MODEL.setup + UNREFRESHED_WRITE + write)
    with closing(opened(path)) as db:
        summary = pdbsqlite.refresh(db, "names")
        assert (summary["method"], summary["reason"]) == ("incremental", None)
        for name, query in VIEWS.items():
            pdbsqlite.refresh(db, name)
            assert_exact(stored(db, name), model.truth(query))
            pdbsqlite.drop(db, name)


def test_numbers_are_read_or_added(path):
    with closing(opened(path)) as db:
        if version_of(db) == 1:
            add_numbers(db)
        assert version_of(db) == 2
        assert_exact(estimates(db, "SELECT id FROM gauge WHERE level > 2"), {(1,): math.erfc(1) / 2, (2,): 1})
        pdbsqlite.refresh(db, "birds")
        assert_exact(stored(db, "birds"), MODEL.truth(VIEWS["birds"]))


def test_a_catalog_becomes_format_2_only_with_what_needs_it():
    db = written_now(1)
    db.execute("BEGIN")
    add_numbers(db)
    db.execute("ROLLBACK")
    pdbsqlite.refresh(db, "names")
    assert version_of(db) == 1
    pdbsqlite.factor(db, "count", "SELECT PDB_LOG_DENSITY('poisson', count(*), 2) FROM sighting")
    assert version_of(db) == 2


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_the_layout_has_not_changed_without_a_new_version(version):
    listing = "SELECT name, sql FROM sqlite_master WHERE name GLOB 'pdb_*' ORDER BY name"
    with closing(sqlite3.connect(":memory:")) as client, closing(written_now(version)) as db:
        client.executescript((FORMATS / f"{version}.sql").read_text())
        for sql in (listing, "SELECT * FROM pdb_declarations", "SELECT value FROM pdb_meta WHERE key = 'format'"):
            assert db.execute(sql).fetchall() == client.execute(sql).fetchall()


def test_every_stored_table_and_column_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "format.md").read_text()
    listing = """SELECT m.name, c.name FROM sqlite_master m, pragma_table_info(m.name) c
                 WHERE m.name GLOB 'pdb_*' ORDER BY m.name, c.cid"""
    documented = {(name, own) for name, names in re.findall(r"`(pdb_\w+)\((.*?)\)`", page) for own in names.split(", ")}
    assert set(written_now().execute(listing)) <= documented


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("UPDATE pdb_meta SET value = value + 1 WHERE key = 'format'", "upgrade pdbsqlite"),
        ("DROP TABLE pdb_view_atoms", "damaged: pdb_view_atoms is missing"),
        ("UPDATE pdb_view_definitions SET options = '{'", "damaged: the definition of the view 'names'"),
    ],
)
def test_a_newer_or_damaged_catalog_is_refused(damage, cause):
    db = written_now()
    db.execute(damage)
    with pytest.raises(pdbsqlite.Error, match=cause):
        pdbsqlite.refresh(db, "names")


def test_what_the_first_release_sampled_is_recomputed_once(tmp_path):
    """Six rooms, where both lamps are lit with the weight exp(-1.5)."""
    with closing(sqlite3.connect(tmp_path / "db")) as client:
        client.executescript((FORMATS / "1-sampled.sql").read_text())
    truth = 1 - (1 - math.exp(-1.5) / (1 + 2 * math.exp(-1) + math.exp(-1.5))) ** 6
    with closing(opened(tmp_path / "db")) as db:
        pdbsqlite.refresh(db, "solved")
        db.execute("UPDATE lamp SET lit = 1 WHERE room = 0")
        assert pdbsqlite.refresh(db, "solved")["method"] == "incremental"
        db.execute("UPDATE pdb_view_atoms SET probability = 0 WHERE variance > 0")
        summary = pdbsqlite.refresh(db, "sampled")
        assert summary["method"] == "recomputed" and "earlier release" in summary["reason"]
        assert_close(stored(db, "sampled"), {(1,): truth}, 625)
        assert pdbsqlite.refresh(db, "sampled")["method"] == "unchanged"
        # As if the first release had written it again.
        db.execute("UPDATE pdb_view_definitions SET revision = revision + 1 WHERE name = 'sampled'")
        assert pdbsqlite.refresh(db, "sampled")["method"] == "recomputed"
