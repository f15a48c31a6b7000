"""What an application sets on its connection changes no answer, and its faults stay its own."""

from contextlib import closing

import apsw
import apsw.bestpractice
import apsw.ext
import pytest

import pdbsqlite

SETUP = """
CREATE TABLE tok(id INTEGER PRIMARY KEY, doc, word TEXT, label TEXT, truth TEXT, pdb_value);
INSERT INTO tok(doc, word, truth, pdb_value)
VALUES (1, 'Ada', 'P', 2), (1, 'ran', 'O', 1), (2, 'Bo', 'P', 1), (2, 'ran', 'O', 3);
CREATE TABLE seen(bird, p); INSERT INTO seen VALUES ('wren', 0.5), ('tit', 0.25), ('wren', 0.125);
"""
PEOPLE = "SELECT tok.word FROM tok WHERE label = 'P'"


def everything(db):
    pdbsqlite.uncertain_column(db, "tok", "label", ["P", "O"])
    pdbsqlite.uncertain_rows(db, "seen", "p")
    pdbsqlite.feature(db, "word", "SELECT word, label, tok.pdb_value FROM tok")
    pdbsqlite.feature(db, "all", "SELECT * FROM (SELECT label, pdb_value FROM tok) AS some")
    pdbsqlite.factor(db, "next", "SELECT a.label = b.label FROM tok a JOIN tok b ON b.id = a.id + 1 AND a.doc = b.doc")
    found = [pdbsqlite.train(db, "tok", "label", "truth")["weights"], pdbsqlite.materialize(db, "v", PEOPLE)]
    apsw.Cursor(db).execute("DELETE FROM tok WHERE id = 1").fetchall()
    found += [pdbsqlite.refresh(db, "v"), pdbsqlite.store_world(db), pdbsqlite.refresh(db, "v")]
    for query, options in [
        ("SELECT * FROM v", {}),
        ("SELECT * FROM pdb_views", {}),
        ("SELECT bird, count(*) FROM seen GROUP BY 1", {}),
        ("SELECT label FROM tok WHERE id = 3 UNION SELECT column1 FROM (VALUES (1))", {}),
        (PEOPLE, {"evaluator": "naive"}),
        ("SELECT max(word) FROM tok WHERE label = 'P'", {"sampler": "gibbs", "samples": 400}),
    ]:
        result = pdbsqlite.marginals(db, query, **options)
        found += [result.columns, [[round(v, 6) if isinstance(v, float) else v for v in row] for row in result]]
    return [*found, pdbsqlite.drop(db, "v"), pdbsqlite.drop(db, "word")]


def opened():
    db = pdbsqlite.connect()
    db.execute(SETUP).fetchall()
    return closing(db)


@pytest.fixture(scope="module")
def expected():
    with opened() as db:
        return everything(db)


class DictionaryCursor(apsw.Cursor):
    def __next__(self):
        return dict(enumerate(super().__next__()))


SETTINGS = {
    "counting": "count_changes = ON; PRAGMA empty_result_callbacks = ON",
    "full names": "full_column_names = ON; PRAGMA short_column_names = OFF",
    "names as written": "short_column_names = OFF",
    "order": "reverse_unordered_selects = ON; PRAGMA automatic_index = OFF",
    "strictness": "trusted_schema = OFF; PRAGMA foreign_keys = ON; PRAGMA recursive_triggers = OFF",
    "like": "case_sensitive_like = ON; PRAGMA legacy_alter_table = ON",
    "row factory": lambda db: setattr(db, "row_trace", apsw.ext.DataClassRowFactory()),
    "cursor factory": lambda db: setattr(db, "cursor_factory", DictionaryCursor),
    "converters": lambda db: setattr(db, "cursor_factory", apsw.ext.TypesConverterCursorFactory()),
    "tracer": lambda db: setattr(db, "exec_trace", lambda *_: True),
    "authorizer": lambda db: setattr(db, "authorizer", lambda *_: apsw.SQLITE_OK),
    "defensive": lambda db: [apsw.bestpractice.connection_dqs(db), db.config(apsw.SQLITE_DBCONFIG_DEFENSIVE, 1)],
    "limits": lambda db: [
        db.limit(getattr(apsw, f"SQLITE_LIMIT_{name}"), most)
        for name, most in {
            "COLUMN": 100,
            "EXPR_DEPTH": 100,
            "COMPOUND_SELECT": 3,
            "VARIABLE_NUMBER": 15,
            "ATTACHED": 0,
        }.items()
    ],
}


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("by_hook", [False, pytest.param(True, marks=pytest.mark.soak)])
@pytest.mark.every(2)
def test_a_setting_changes_nothing(expected, monkeypatch, name, by_hook):
    setting = SETTINGS[name]
    apply = setting if callable(setting) else lambda db: db.execute(f"PRAGMA {setting}").fetchall()
    with opened() as db:
        monkeypatch.setattr(apsw, "connection_hooks", [apply] * by_hook)
        apply(db)
        assert everything(db) == expected


def test_a_hook_that_would_ruin_a_private_connection(expected, monkeypatch):
    with opened() as db:
        monkeypatch.setattr(apsw, "connection_hooks", [lambda db: db.pragma("query_only", True)])
        assert everything(db) == expected


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        (lambda db: db.pragma("query_only", True), "readonly"),
        (
            lambda db: db.set_authorizer(lambda action, *_: apsw.SQLITE_DENY * (action == apsw.SQLITE_PRAGMA)),
            "authorized",
        ),
        (lambda db: db.close(), "closed"),
    ],
)
def test_what_the_connection_refuses_is_our_error(trouble, cause):
    with opened() as db:
        trouble(db)
        with pytest.raises(pdbsqlite.Error, match=cause):
            pdbsqlite.uncertain_rows(db, "seen", "p")


def test_a_file_that_is_no_database(tmp_path):
    (tmp_path / "notes").write_text("These are notes. " * 100)
    with closing(pdbsqlite.connect(tmp_path / "notes")) as db:
        for call in (lambda: pdbsqlite.marginals(db, "SELECT 1"), lambda: pdbsqlite.refresh(db, "v")):
            with pytest.raises(pdbsqlite.Error, match="not a database"):
                call()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("UPDATE seen SET p = 1.5 WHERE bird = 'tit'", "not a number from 0 to 1"),
        ("UPDATE seen SET p = 0.75", "add up to"),
        ("INSERT INTO seen VALUES ('text', 0.5)", "returned text"),
        ("INSERT INTO seen VALUES ('dodo', 1)", "no world is possible"),
        ("INSERT INTO seen VALUES ('json', 0.5)", "malformed JSON"),
    ],
)
def test_a_bad_row_breaks_only_the_questions_that_are_tied_to_its_table(fault, cause):
    with opened() as db:
        db.execute("CREATE TABLE nest(bird, p); INSERT INTO nest VALUES ('wren', 0.5)")
        pdbsqlite.uncertain_column(db, "tok", "label", ["P", "O"])
        pdbsqlite.uncertain_rows(db, "seen", "p", "bird")
        pdbsqlite.uncertain_rows(db, "nest", "p")
        pdbsqlite.feature(db, "word", "SELECT word, label FROM tok")
        pdbsqlite.factor(db, "odd", "SELECT CASE bird WHEN 'text' THEN bird WHEN 'json' THEN json(bird) END FROM seen")
        pdbsqlite.factor(db, "tie", "SELECT 1 FROM seen JOIN nest USING (bird)")
        pdbsqlite.constraint(db, "extinct", "SELECT 1 FROM seen WHERE bird = 'dodo'")
        pdbsqlite.train(db, "tok", "label", "truth")
        before = list(pdbsqlite.marginals(db, PEOPLE))
        db.execute(fault)
        for _ in range(2):
            assert list(pdbsqlite.marginals(db, PEOPLE)) == before
            for query, given in [
                ("SELECT bird FROM seen", None),
                ("SELECT 1 FROM nest", None),
                (PEOPLE, "SELECT 1 FROM nest"),
            ]:
                with pytest.raises(pdbsqlite.Error, match=cause):
                    pdbsqlite.marginals(db, query, given=given)
        assert pdbsqlite.materialize(db, "v", PEOPLE)["written"] == len(before)
        assert pdbsqlite.train(db, "tok", "label", "truth")["labelled"] == 4
