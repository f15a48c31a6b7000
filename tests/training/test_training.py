"""pdb_train as a user meets it: options, bad input, transactions, interrupts and scale."""

import json
import math

import apsw
import numpy as np
import pytest

import pdbsqlite

METHODS = ["likelihood", "samplerank"]
SKIP = "SELECT 1 FROM t a JOIN t b USING (word) WHERE a.id < b.id AND a.y = b.y"


def declare(db, rows, domain=("a", "b"), where=None, kind="TEXT"):
    db.execute(f"CREATE TABLE t(id INTEGER PRIMARY KEY, word TEXT, y {kind}, truth)")
    with db:
        db.executemany("INSERT INTO t(word, truth) VALUES (?, ?)", rows)
    pdbsqlite.uncertain_column(db, "t", "y", domain if isinstance(domain, str) else list(domain), where)
    pdbsqlite.feature(db, "emission", "SELECT word, y FROM t")
    return db


def weights(db):
    return {(feature, key): weight for feature, key, weight in db.execute("SELECT * FROM pdb_weights")}


def chance(db, row, label="a"):
    return db.execute(
        "SELECT probability FROM marginals(?)", (f"SELECT 1 FROM t WHERE id = {row} AND y = '{label}'",)
    ).get


@pytest.fixture
def small(db):
    declare(db, [("u", "a"), ("u", "a"), ("u", "a"), ("u", "b"), ("v", "b"), ("u", None), ("w", None)])
    db.execute("""INSERT INTO pdb_weights VALUES ('emission', '["old","a"]', 7)""")
    return db


@pytest.fixture
def loopy(db):
    declare(db, [(f"w{k % 3}", "ab"[k % 7 < 2 + k % 3]) for k in range(120)])
    pdbsqlite.feature(db, "skip", SKIP)
    return db


def test_without_a_penalty_probabilities_are_frequencies(small):
    small.execute("DELETE FROM t WHERE word = 'v'")
    summary = json.loads(small.execute("SELECT pdb_train('t', 'y', 'truth', '{l2: 0}')").get)
    assert chance(small, 6) == pytest.approx(0.75, abs=1e-6)
    assert summary.pop("steps") > 0
    assert summary == {
        "method": "likelihood",
        "labelled": 4,
        "weights": 2,
        "log_likelihood": pytest.approx(3 * math.log(0.75) + math.log(0.25)),
    }


@pytest.mark.parametrize("method", METHODS)
def test_old_weights_are_replaced_and_unseen_keys_get_none(small, method):
    rows = small.execute("SELECT * FROM t").fetchall()
    pdbsqlite.train(small, "T", "Y", "Truth", method=method)
    assert {json.loads(key)[0] for _, key in weights(small)} == {"u", "v"}
    assert chance(small, 5, "b") > 0.7
    assert small.execute("SELECT * FROM t").fetchall() == rows


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_decides_the_weights(loopy, method):
    found = []
    for seed in (1, 2, 1):
        assert pdbsqlite.train(loopy, "t", "y", "truth", method=method, seed=seed, steps=30)["steps"] == 30
        found.append(weights(loopy))
    assert found[0] == found[2] != found[1]


@pytest.mark.parametrize(
    ("kind", "domain", "truth"), [("INTEGER", (1, 2), "2"), ("TEXT", (1, 2), 2), ("REAL", (1, 2), 2)]
)
def test_truth_takes_the_affinity_of_the_uncertain_column(db, kind, domain, truth):
    declare(db, [("u", truth)], domain, kind=kind)
    pdbsqlite.train(db, "t", "y", "truth")
    assert float(db.execute("SELECT key ->> 1 FROM pdb_weights WHERE weight > 0").get) == 2


@pytest.mark.parametrize(
    ("domain", "where"),
    [(("a", "b"), "id < 3"), ("SELECT id, column1 FROM t, (VALUES ('a'), ('b')) WHERE id < 3", None)],
)
def test_observed_rows_give_evidence_but_no_labels(db, domain, where):
    declare(db, [("u", "a"), ("v", "b"), ("u", "anything"), ("v", "a")], domain, where)
    db.execute("UPDATE t SET y = iif(id = 3, 'a', 'b')")
    pdbsqlite.feature(db, "skip", SKIP)
    assert pdbsqlite.train(db, "t", "y", "truth")["labelled"] == 2
    assert weights(db)["skip", "[1]"] > 0


def test_a_table_without_rowid_and_names_that_need_quoting(db):
    db.execute("""CREATE TABLE "a b"(k TEXT PRIMARY KEY, "y y", "is it") WITHOUT ROWID;
                  INSERT INTO "a b" VALUES ('z', NULL, 1), ('m', NULL, 0), ('a', NULL, 1)""")
    pdbsqlite.uncertain_column(db, "a b", "y y", [0, 1])
    pdbsqlite.feature(db, "own", 'SELECT k FROM "a b" WHERE "y y"')
    pdbsqlite.train(db, "a b", "y y", "is it")
    assert {key: weight > 0 for (_, key), weight in weights(db).items()} == {'["z"]': 1, '["m"]': 0, '["a"]': 1}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ("", ("nope", "y", "truth"), "no such table.*nope"),
        ("", ("t", "nope", "truth"), "no such column: t.nope"),
        ("", ("t", "y", "nope"), "no such column: t.nope"),
        ("", ("t", "word", "truth"), "t.word is not uncertain"),
        ("UPDATE t SET truth = NULL", (), "no row is labelled"),
        ("DELETE FROM t", (), "no row is labelled"),
        ("UPDATE t SET truth = 'z' WHERE id = 4", (), "t.truth is 'z' in the row with id 4.*domain"),
        (
            "UPDATE t SET y = 'a'; SELECT pdb_uncertain_column('t', 'y', 'SELECT id, ''a'' FROM t')",
            (),
            "t.truth is 'b' in the row with id 4",
        ),
        ("SELECT pdb_feature('emission', 'SELECT y FROM t WHERE id = 7')", (), "no feature depends"),
        ("SELECT pdb_feature('many', 'SELECT count(*) FROM t WHERE y = ''a''')", (), "'many'.*not a plain join"),
        ("SELECT pdb_constraint('no', 'SELECT 1 FROM t WHERE y = ''b'' AND id = 4')", (), "under constraint 'no'$"),
        (
            """SELECT pdb_constraint('idle', 'SELECT 1 FROM t WHERE y = ''b'' AND id = 1');
               SELECT pdb_constraint('same', 'SELECT 1 FROM t a JOIN t b USING (word) WHERE a.y <> b.y')""",
            (),
            "impossible under constraint 'same'$",
        ),
        (
            """SELECT pdb_constraint('like 1', 'SELECT 1 FROM t a, t b WHERE a.id = 1 AND b.id = 6 AND a.y <> b.y');
               SELECT pdb_constraint('like 4', 'SELECT 1 FROM t a, t b WHERE a.id = 4 AND b.id = 6 AND a.y <> b.y')""",
            (),
            "'like 1' together with constraint 'like 4'",
        ),
        (
            """INSERT INTO t(word, truth) SELECT 'x', 'a' FROM t, t;
               SELECT pdb_constraint('few', 'SELECT 1 FROM t WHERE y = ''a'' GROUP BY y HAVING count(*) > 9')""",
            (),
            "constraint 'few'",
        ),
    ],
)
def test_bad_input_is_named_and_changes_nothing(small, method, change, arguments, message):
    small.execute(change).fetchall()
    before = weights(small)
    with pytest.raises(pdbsqlite.Error, match=message):
        small.execute(
            "SELECT pdb_train(?, ?, ?, json_object('method', ?))", (*(arguments or ("t", "y", "truth")), method)
        )
    assert weights(small) == before != {}


@pytest.mark.parametrize(
    ("options", "message"),
    [({"step": 3}, "did you mean 'steps'"), ({"l2": -1}, "l2"), ({"method": "samplerank", "l2": 1}, "no penalty")],
)
def test_bad_options(small, options, message):
    with pytest.raises(pdbsqlite.Error, match=message):
        pdbsqlite.train(small, "t", "y", "truth", **options)


def test_a_model_needs_a_feature(small):
    pdbsqlite.drop(small, "emission")
    with pytest.raises(pdbsqlite.Error, match="no feature to train"):
        pdbsqlite.train(small, "t", "y", "truth")


def test_a_failed_write_and_a_rollback_leave_the_old_weights(small):
    before = weights(small)
    small.execute("BEGIN")
    pdbsqlite.train(small, "t", "y", "truth")
    assert weights(small) != before
    small.execute("ROLLBACK")
    small.execute("CREATE TRIGGER refuse AFTER INSERT ON pdb_weights BEGIN SELECT raise(FAIL, 'refused'); END")
    with pytest.raises(pdbsqlite.Error, match="refused"):
        pdbsqlite.train(small, "t", "y", "truth")
    assert weights(small) == before


def test_a_model_redeclared_meanwhile_gets_no_weights(tmp_path):
    db, other = declare(pdbsqlite.connect(tmp_path / "db"), [("u", "a")]), pdbsqlite.connect(tmp_path / "db")

    def redeclare(progress):
        if progress.stage == "fitting":
            pdbsqlite.feature(other, "emission", "SELECT y, word FROM t")

    with pytest.raises(pdbsqlite.Error, match="changed during training"):
        pdbsqlite.train(db, "t", "y", "truth", progress=redeclare)
    assert weights(db) == {}


@pytest.mark.parametrize(
    ("method", "stage"), [("likelihood", "fitting"), ("likelihood", "refining"), ("samplerank", "ranking")]
)
def test_an_interrupt_ends_training_and_leaves_the_connection_usable(loopy, method, stage):
    def interrupt(progress):
        if progress.stage == stage:
            loopy.interrupt()

    with pytest.raises(apsw.InterruptError):
        pdbsqlite.train(loopy, "t", "y", "truth", method=method, steps=10**15, progress=interrupt)
    assert weights(loopy) == {}
    assert pdbsqlite.train(loopy, "t", "y", "truth", method=method, steps=5)["weights"] > 0


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_of_a_value_do_not_matter(db, scale):
    declare(db, [("u", "a"), ("u", "a"), ("u", "b")])
    pdbsqlite.feature(db, "emission", f"SELECT {scale} AS pdb_value FROM t WHERE y = 'a'")
    pdbsqlite.train(db, "t", "y", "truth", l2=0)
    assert chance(db, 1) == pytest.approx(2 / 3, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.soak
def test_one_word_twenty_thousand_times(db, method):
    """As pairs, this group would be 200 million factors."""
    declare(db, [("u", "a")] * 20_000 + [(f"w{k // 2}", "ab"[k // 2 % 2]) for k in range(40)])
    pdbsqlite.feature(db, "skip", SKIP)
    pdbsqlite.train(db, "t", "y", "truth", method=method, steps=100 if method == "likelihood" else None)
    found = weights(db)
    assert np.isfinite(list(found.values())).all()
    lead = found.get(("emission", '["u","a"]'), 0) - found.get(("emission", '["u","b"]'), 0)
    assert lead + 19_999 * found["skip", "[1]"] > 1


def test_unrelated_columns_are_trained_in_turn(small):
    small.execute("CREATE TABLE other(z, truth); INSERT INTO other VALUES (NULL, 1)")
    pdbsqlite.uncertain_column(small, "other", "z", [0, 1])
    pdbsqlite.feature(small, "bias", "SELECT z FROM other")
    pdbsqlite.train(small, "t", "y", "truth")
    first = weights(small)
    assert pdbsqlite.train(small, "other", "z", "truth")["weights"] == 2
    assert first.items() < weights(small).items()


@pytest.mark.parametrize("method", METHODS)
def test_values_that_cancel_or_are_vast(small, method):
    both_signs = "SELECT y, column1 AS pdb_value FROM t, (VALUES (1), (-1)) WHERE y = 'a'"
    pdbsqlite.feature(small, "nothing", both_signs)
    pdbsqlite.train(small, "t", "y", "truth", method=method)
    assert {feature for feature, _ in weights(small)} == {"emission"}
    pdbsqlite.feature(small, "vast", "SELECT y, 1e200 AS pdb_value FROM t")
    with pytest.raises(pdbsqlite.Error, match="pdb_value is too large"):
        pdbsqlite.train(small, "t", "y", "truth", method=method)


def test_running_out_of_steps_warns_unless_they_were_asked_for(small, monkeypatch):
    monkeypatch.setattr("pdbsqlite._training.likelihood._MOST_STEPS", 2)
    assert pdbsqlite.train(small, "t", "y", "truth", steps=2)["steps"] == 2
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="after 2 steps"):
        pdbsqlite.train(small, "t", "y", "truth")
