"""SQL that may never end is stopped at every stage, and work that is only large is not."""

import threading
import time

import apsw
import pytest

import pdbsqlite
from pdbsqlite._questions import question

FOREVER = "(WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n)"
# These end in the stored world, where x is 0, and for as long as `switch` is empty.
SOME_WORLDS = """WITH RECURSIVE n(i) AS (SELECT x FROM t, switch UNION ALL SELECT i FROM n WHERE i)
                 SELECT -count(*) FROM n"""
LATER = "(WITH RECURSIVE n(i) AS (SELECT 1 FROM switch UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n)"
QUERY = "SELECT id FROM t WHERE x"


@pytest.fixture
def db(db, monkeypatch):
    monkeypatch.setattr(question, "LEAST_PATIENCE", 0)
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, x, entity); CREATE TABLE switch(on_)")
    db.execute("INSERT INTO t(x) VALUES (0), (0)")
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1])
    return db


def grow(db, rows):
    db.executemany("INSERT INTO t(x) VALUES (?)", [(0,)] * rows)


@pytest.mark.parametrize(
    "query",
    [
        f"{QUERY} AND id < {FOREVER}",
        f"{QUERY} < {FOREVER}",
        f"SELECT count(*) FROM t WHERE x HAVING count(*) < {FOREVER}",
        "WITH RECURSIVE r(k) AS (SELECT 1 UNION ALL SELECT k FROM r) SELECT id FROM r JOIN t ON id = k + 5 WHERE x",
    ],
)
@pytest.mark.parametrize("ask", [pdbsqlite.marginals, pdbsqlite.most_likely])
def test_an_endless_query(db, query, ask):
    with pytest.raises(pdbsqlite.Error, match=r"takes over 0\.05 seconds"):
        ask(db, query, seconds=0.05)
    assert len(pdbsqlite.marginals(db, QUERY)) == 2


@pytest.mark.parametrize(
    "select", [SOME_WORLDS, f"SELECT x * {LATER} FROM t", f"SELECT sum(x) * {LATER} FROM t", f"SELECT {LATER}"]
)
def test_an_endless_factor_is_named(db, select):
    pdbsqlite.factor(db, "f", select)
    db.execute("INSERT INTO switch VALUES (1)")
    for call in (pdbsqlite.store_world, lambda db, **options: pdbsqlite.materialize(db, "v", QUERY, **options)):
        with pytest.raises(pdbsqlite.Error, match=r"factor 'f'.* takes over 0\.05 seconds"):
            call(db, seconds=0.05)


def test_an_endless_domain_and_endless_evidence(db):
    with pytest.raises(pdbsqlite.Error, match=r"evidence.* takes over"):
        pdbsqlite.marginals(db, QUERY, given=f"SELECT 1 FROM t WHERE x < {FOREVER}", seconds=0.05)
    pdbsqlite.uncertain_column(db, "t", "x", f"SELECT {LATER}")
    db.execute("INSERT INTO switch VALUES (1)")
    with pytest.raises(pdbsqlite.Error, match=r"domain of t\.x.* takes over"):
        pdbsqlite.marginals(db, QUERY, seconds=0.05)


@pytest.mark.parametrize(("rows", "threads"), [(0, 1), (20, 1), (20, 2)])  # tabulated, or run as the chains walk
def test_an_interrupt_reaches_a_factor_that_is_run_in_full(db, rows, threads):
    grow(db, rows)
    pdbsqlite.factor(db, "f", SOME_WORLDS)
    db.execute("INSERT INTO switch VALUES (1)")
    timer = threading.Timer(0.15, db.interrupt)
    timer.start()
    with pytest.raises(apsw.InterruptError):
        pdbsqlite.marginals(db, QUERY, samples=10**6, threads=threads)
    timer.join()


@pytest.mark.soak
def test_seconds_reach_a_slow_factor_that_is_run_in_full(db):
    """A sweep takes 60 runs of the factor, and none of the chains has time for one."""
    runs = []
    db.create_scalar_function("slowly", lambda value: runs.append(time.sleep(0.02)) or value)
    grow(db, 58)
    pdbsqlite.factor(db, "f", "SELECT slowly(max(id * x)) / 60.0 FROM t")
    with pytest.warns(pdbsqlite.ConvergenceWarning):
        pdbsqlite.marginals(db, QUERY, seconds=0.1, sampler="gibbs")
    assert len(runs) < 4 * 60


def test_grounding_that_is_only_large_or_slow_outlasts_seconds(db):
    db.create_scalar_function("slowly", lambda value: time.sleep(0.02) or value)
    db.execute("CREATE TABLE many(n)")
    db.executemany("INSERT INTO many VALUES (?)", zip(range(1000)))
    pdbsqlite.factor(db, "pairs", "SELECT x * (SELECT count(*) FROM many a, many b WHERE a.n + b.n < 0) FROM t")
    pdbsqlite.factor(db, "calls", "SELECT x * slowly(id - id) FROM t")
    assert [row.probability for row in pdbsqlite.marginals(db, QUERY, seconds=0.005)] == [0.5, 0.5]


def test_an_interrupt_is_kept_while_a_progress_callback_runs_sql(db):
    def interrupt_and_go_on(_):
        db.interrupt()
        with pytest.raises(apsw.InterruptError):
            db.execute("SELECT 1").fetchall()

    for ask in (pdbsqlite.marginals, lambda *given, **options: list(pdbsqlite.iter_marginals(*given, **options))):
        with pytest.raises(apsw.InterruptError):
            ask(
                db, QUERY, sampler="gibbs", progress=lambda step: step.stage == "sampling" and interrupt_and_go_on(step)
            )
