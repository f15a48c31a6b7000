"""The grounded model is kept between queries, is never stale, and is made only where a query needs it."""

import math

import apsw
import pytest
from worlds import assert_close, estimates

import pdbsqlite
from pdbsqlite._grounding import scope

QUERY = "SELECT count(*) FROM t WHERE x = 1"


def mean(db, groundings=None):
    note = (
        (lambda step: groundings.append(1) if (step.stage, step.fraction) == ("grounding", 0) else None)
        if groundings is not None
        else None
    )
    return next(iter(pdbsqlite.expectations(db, QUERY, progress=note))).mean


def logistic(weight):
    return pytest.approx(1 / (1 + math.exp(-weight)))


@pytest.fixture(params=["delete", "wal"])
def path(tmp_path, request):
    db = pdbsqlite.connect(tmp_path / "kept.db")
    db.execute(f"""
        PRAGMA journal_mode = {request.param};
        CREATE TABLE t(x); INSERT INTO t VALUES (0); CREATE TABLE w(weight); INSERT INTO w VALUES (1);
        CREATE VIEW v AS SELECT weight FROM w;
        SELECT pdb_uncertain_column('t', 'x', '[0, 1]');
        SELECT pdb_factor('f', 'SELECT x * weight FROM t, v'), pdb_feature('g', 'SELECT x FROM t');
    """).fetchall()
    db.close()
    return tmp_path / "kept.db"


@pytest.mark.parametrize("by_other", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        "UPDATE w SET weight = 3",
        "INSERT INTO pdb_weights VALUES ('g', '[1]', 2)",
        "DROP VIEW v; CREATE VIEW v AS SELECT 3 AS weight",
        "SELECT pdb_factor('h', 'SELECT 2 * x FROM t')",
    ],
)
def test_any_change_by_any_connection_is_seen(path, change, by_other):
    db, groundings = pdbsqlite.connect(path), []
    assert mean(db, groundings) == mean(db, groundings) == logistic(1)
    assert len(groundings) == 1
    (pdbsqlite.connect(path) if by_other else db).execute(change).fetchall()
    assert mean(db) == logistic(3)


def test_rollbacks_are_seen(path):
    db = pdbsqlite.connect(path)
    assert mean(db) == logistic(1)
    db.execute("BEGIN; UPDATE w SET weight = 2; SAVEPOINT s; UPDATE w SET weight = 3")
    assert mean(db) == logistic(3)
    db.execute("ROLLBACK TO s")
    assert mean(db) == logistic(2)
    db.execute("ROLLBACK")
    assert mean(db) == logistic(1)


def test_temporary_tables_functions_and_other_images_are_seen(path):
    db, groundings = pdbsqlite.connect(path), []
    assert mean(db) == logistic(1)
    db.execute("CREATE TEMP TABLE v AS SELECT 2 AS weight")
    assert mean(db) == logistic(2)
    db.create_scalar_function("more", lambda: 1, deterministic=True)
    pdbsqlite.factor(db, "h", "SELECT x * more() FROM t")
    assert mean(db, groundings) == mean(db, groundings) == logistic(3)
    assert len(groundings) == 1
    db.create_scalar_function("more", lambda: 2, deterministic=True)
    assert mean(db) == logistic(4)
    state = [0]
    db.create_scalar_function("more", lambda: state[0])
    for state[0] in (3, 4):
        assert mean(db) == logistic(2 + state[0])


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_database_that_is_attached_again_is_read_again(path, in_memory):
    db, groundings = pdbsqlite.connect(path), []
    for weight in (2, 3):
        name = ":memory:" if in_memory else path.with_name("lists.db")
        path.with_name("lists.db").unlink(missing_ok=True)
        db.execute(f"ATTACH '{name}' AS lists; CREATE TABLE lists.wanted AS SELECT {weight} AS weight")
        for _ in range(2):
            note = lambda step: groundings.append((step.stage, step.fraction))  # noqa: E731
            found = pdbsqlite.marginals(db, "SELECT weight FROM t, lists.wanted WHERE x", progress=note)
            assert [row.value for row in found] == [weight]
        db.execute("DETACH lists")
    assert groundings.count(("grounding", 0)) == 2


def test_a_new_authorizer_and_a_new_meaning_of_like_are_seen(path):
    db, query = pdbsqlite.connect(path), "SELECT weight, 'a' LIKE 'A' FROM t, w WHERE x"
    assert [row.value for row in pdbsqlite.marginals(db, query)] == [(1, 1)]
    db.pragma("case_sensitive_like", True)
    assert [row.value for row in pdbsqlite.marginals(db, query)] == [(1, 0)]
    for hidden, weight in (("nothing", 1), ("w", None)):
        db.authorizer = lambda _, table, *__, hidden=hidden: apsw.SQLITE_IGNORE * (table == hidden)
        assert [row.value for row in pdbsqlite.marginals(db, query)] == [(weight, 0)]


@pytest.mark.parametrize("evaluator", ["compiled", "delta", "naive"])
@pytest.mark.every(3)
def test_only_the_partitions_that_a_query_sees_are_grounded(db, monkeypatch, evaluator):
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, doc, word, x)")
    db.executemany("INSERT INTO t VALUES (?1, nullif(?1 / 4, 7), ?1 % 29, 0)", zip(range(200)))
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1])
    pdbsqlite.factor(db, "own", "SELECT x * sin(id) FROM t")
    pdbsqlite.factor(db, "next", "SELECT a.x = b.x FROM t a JOIN t b ON b.id = a.id + 1 AND a.doc = b.doc")
    queries = [
        "SELECT b.word FROM t a, t b WHERE a.word = 1 AND a.x AND a.doc = b.doc AND b.x = 0",
        "SELECT id FROM t WHERE word = 1 AND x",
    ]
    truths = [{row: p for row, (p, _) in estimates(db, query).items()} for query in queries]
    monkeypatch.setattr(scope, "SMALL_TABLE", 0)
    db.execute("UPDATE t SET x = 0")  # both questions are kept until the data changes
    for query, truth in zip(queries, truths):
        assert "25 grounded (only part" in pdbsqlite.explain(db, query)
        assert_close(estimates(db, query, evaluator=evaluator, sampler="block", samples=2000), truth, 2000)
    pdbsqlite.factor(db, "across", "SELECT a.x = b.x FROM t a JOIN t b ON b.id = a.id + 100")
    assert "200 grounded (all" in pdbsqlite.explain(db, queries[0])


def test_settled_parts_get_no_more_samples(db, monkeypatch):
    from pdbsqlite._execution import task

    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, x)")
    db.executemany("INSERT INTO t VALUES (?, 0)", zip(range(1000)))
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1])
    pdbsqlite.factor(db, "sticky", "SELECT 3 * (a.x = b.x) FROM t a, t b WHERE a.id = 0 AND b.id = 1")
    sizes, original = [], task.run_task
    monkeypatch.setattr(
        task, "run_task", lambda own, *more: sizes.append(len(own.kernel.graph)) or original(own, *more)
    )
    found = estimates(db, "SELECT id FROM t WHERE x", sampler="gibbs")
    assert_close(found, {(k,): 0.5 for k in range(1000)}, 2500)
    assert max(stderr for _, stderr in found.values()) <= 0.01
    assert (sizes[0], sizes[-1]) == (1000, 2)


def test_a_word_repeated_twenty_thousand_times_makes_no_pairs(db):
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, word, x)")
    db.executemany("INSERT INTO t VALUES (?, 'Same', 0)", zip(range(20_000)))
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1])
    pdbsqlite.factor(
        db,
        "skip",
        "SELECT 1e-9 * (a.x < b.x) FROM t a JOIN t b USING (word) WHERE a.id < b.id AND a.word GLOB '[A-Z]*'",
    )
    (row,) = pdbsqlite.expectations(db, QUERY, samples=200, max_matches=30_000)
    assert abs(row.mean - 10_000) < 6 * row.stderr


def test_several_questions_are_kept_at_once(db):
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, x)")
    db.executemany("INSERT INTO t VALUES (?, 0)", zip(range(scope.SMALL_TABLE)))
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1])
    steps = []
    for key in (1, 2, 3, 1, 2, 3):
        found = pdbsqlite.marginals(db, "SELECT id FROM t WHERE x AND id = ?", params=[key], progress=steps.append)
        assert list(found) == [(key, 0.5, 0)]
    assert [(step.stage, step.fraction) for step in steps].count(("grounding", 0)) == 3


def test_a_question_about_one_row_reads_only_its_candidates(db):
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, x); CREATE TABLE score(id INT, x, p, PRIMARY KEY(id, x))")
    db.executemany("INSERT INTO t VALUES (?, 0)", zip(range(scope.SMALL_TABLE)))
    db.execute("INSERT INTO score SELECT id, column1, 1 + column1 FROM t, (VALUES (0), (2))")
    pdbsqlite.uncertain_column(db, "t", "x", "SELECT id, x, p FROM score")
    thousands = []
    db.set_progress_handler(lambda: bool(thousands.append(1)), 1000)
    assert list(pdbsqlite.marginals(db, "SELECT x FROM t WHERE id = 7")) == [(2, 0.75, 0), (0, pytest.approx(0.25), 0)]
    assert 1000 * len(thousands) < 4 * scope.SMALL_TABLE  # a scan of the scores takes four steps for each


def test_plans_outlive_the_data_but_not_a_schema_that_was_rolled_back(path):
    db = pdbsqlite.connect(path)
    for view, weight in (("SELECT 2 * weight AS weight FROM w", 2), ("SELECT 3 * weight AS weight FROM w", 3)):
        db.execute(f"BEGIN; DROP VIEW v; CREATE VIEW v AS {view}")
        assert mean(db) == logistic(weight)
        db.execute("ROLLBACK")
