"""Interrupts, limits, strangers' files, threads and leaks."""

import _thread
import gc
import random
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import apsw
import pytest
from random_models import COMPILED, FACTORS, MAINTAINED, OTHERS, filled, random_model
from worlds import caseless, estimates

import pdbsqlite
from pdbsqlite._analysis.render import render_select
from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._errors import Declined
from pdbsqlite._questions import question
from pdbsqlite._sql.schema import Schema
from pdbsqlite._sql.tokens import tokenize

QUERY = "SELECT id FROM t WHERE x = 1"
FOREVER = "(WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n)"


def chain_of(db, rows):
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, x, truth)")
    with db:
        db.executemany("INSERT INTO t VALUES (?1, 0, ?1 % 2)", zip(range(rows)))
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1])
    pdbsqlite.feature(db, "next", "SELECT a.x, b.x FROM t a JOIN t b ON b.id = a.id + 1")
    return db


ENDLESS = {
    "grounding": lambda db: pdbsqlite.marginals(db, f"{QUERY} AND id < {FOREVER}"),
    "one thread": lambda db: pdbsqlite.marginals(db, QUERY, sampler="gibbs", samples=4, thin=10**15, threads=1),
    "two threads": lambda db: db.execute(
        "SELECT * FROM marginals(?, '{sampler: \"block\", samples: 1e15, threads: 2}')", (QUERY,)
    ).fetchall(),
    "private SQL": lambda db: pdbsqlite.marginals(db, f"{QUERY} AND x < {FOREVER}", evaluator="naive"),
    "training": lambda db: pdbsqlite.train(db, "t", "x", "truth", method="samplerank", steps=10**15),
}


@pytest.mark.parametrize("work", ENDLESS)
@pytest.mark.parametrize("by_signal", [False, True])
def test_endless_work_can_be_stopped(db, work, by_signal):
    chain_of(db, 300)
    done = threading.Event()

    def stop():
        while not done.wait(0.3) and not by_signal:
            db.interrupt()
        if by_signal:
            _thread.interrupt_main()

    stopper = threading.Thread(target=stop)
    stopper.start()
    with pytest.raises(KeyboardInterrupt if by_signal else apsw.InterruptError):
        ENDLESS[work](db)
    done.set()
    stopper.join()
    assert not db.in_transaction
    assert estimates(db, f"{QUERY} AND id = 0") == {(0,): (0.5, 0)}


@pytest.mark.parametrize("options", [{"tolerance": 1e-9}, {"samples": 10**12}, {"samples": 8, "thin": 10**15}])
def test_the_time_limit_returns_what_there_is_with_a_warning(db, options):
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="limit of 0.3 seconds"):
        found = estimates(chain_of(db, 30), QUERY, sampler="metropolis", seconds=0.3, **options)
    assert len(found) == 30
    assert all(0 < p <= 1 and stderr > 0 for p, stderr in found.values())


@pytest.mark.parametrize("evaluator", ["delta", "naive"])
def test_a_query_that_cannot_finish_once_is_refused(db, monkeypatch, evaluator):
    monkeypatch.setattr(question, "LEAST_PATIENCE", 0)
    with pytest.raises(pdbsqlite.Error, match="one run of the query takes over"):
        query = "SELECT 1 FROM t a, t b, t c WHERE a.x + b.x + c.x > 3"
        pdbsqlite.marginals(chain_of(db, 3000), query, evaluator=evaluator, seconds=0.2)


def test_estimates_improve_and_progress_is_reported(db):
    steps, options = [], {"sampler": "metropolis", "seed": 3}
    results = list(pdbsqlite.iter_marginals(chain_of(db, 4), QUERY, progress=steps.append, **options))
    errors = [max(row.stderr for row in result) for result in results]
    assert errors[0] > 2 * errors[-1]
    assert list(results[-1]) == list(pdbsqlite.marginals(db, QUERY, **options))
    assert {"grounding", "sampling"} <= {step.stage for step in steps}


@pytest.mark.parametrize(
    ("factor", "query", "options", "message"),
    [
        (
            "SELECT a.x * b.x * c.x FROM t a, t b, t c",
            QUERY,
            {"max_matches": 10**5},
            "factor 'f': it joins more than 100,000",
        ),
        (
            "SELECT a.x * b.x FROM t a JOIN t b ON b.id = a.id + 2",
            QUERY,
            {"max_table": 3},
            "factor 'f'.*max_table is 3",
        ),
        ("SELECT 1", QUERY, {"max_domain": 1}, "domain of t.x has 2 values"),
        ("SELECT 1", QUERY, {"max_rows": 10}, "query has more than 10 distinct"),
        (
            "SELECT 1",
            "SELECT a.id, b.id, c.id FROM t a, t b, t c WHERE a.x = b.x",
            {"max_matches": 10**5},
            "the query: it joins more than",
        ),
    ],
)
def test_limits_name_what_is_at_fault(db, factor, query, options, message):
    pdbsqlite.factor(chain_of(db, 3000), "f", factor)
    with pytest.raises(pdbsqlite.Error, match=message):
        pdbsqlite.marginals(db, query, **options)


@pytest.mark.parametrize(
    "stored",
    [
        "UPDATE pdb_declarations SET definition = json_object('select', 'SELECT touch()') WHERE name = 'next'",
        "UPDATE pdb_declarations SET definition = json_object('select', 'DELETE FROM t RETURNING 1')",
        "UPDATE pdb_declarations SET definition = json_set(definition, '$.where', '1); DELETE FROM t; SELECT (1')",
        "UPDATE pdb_declarations SET definition = json_set(definition, '$.domain', 'SELECT * FROM pragma_optimize')",
        "UPDATE pdb_declarations SET definition = '[1]'",
        "UPDATE pdb_declarations SET kind = 'other'",
    ],
)
def test_what_a_file_stores_can_only_read(tmp_path, stored):
    chain_of(pdbsqlite.connect(tmp_path / "their.db"), 3).execute(stored)
    db, statements, touched = apsw.Connection(str(tmp_path / "their.db")), [], []
    db.create_scalar_function("touch", lambda: touched.append(1), flags=apsw.SQLITE_DIRECTONLY)
    db.trace_v2(apsw.SQLITE_TRACE_STMT, statements.append)
    pdbsqlite.register(db)
    assert not statements
    with pytest.raises(pdbsqlite.Error):
        pdbsqlite.marginals(db, QUERY)
    assert not touched
    assert db.total_changes() == 0


def test_separate_connections_work_from_separate_threads(tmp_path):
    chain_of(pdbsqlite.connect(tmp_path / "shared.db"), 20)

    def work(evaluator):
        return estimates(
            pdbsqlite.connect(tmp_path / "shared.db"), QUERY, sampler="block", samples=600, evaluator=evaluator
        )

    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(work, ["compiled", "delta", "naive"] * 2))
    assert found == [found[0]] * 6


@pytest.mark.filterwarnings("ignore::pdbsqlite.ConvergenceWarning")
@pytest.mark.soak
def test_a_thousand_queries_leak_nothing():
    db = chain_of(pdbsqlite.connect(), 3)

    def held(queries):
        for k in range(queries):
            options = (
                f"{{evaluator: '{['compiled', 'delta', 'naive'][k % 3]}', sampler: 'block', samples: 1, burn_in: 0}}"
            )
            db.execute(
                "SELECT * FROM marginals(?, ?)", (f"SELECT count(*) + {k % 5} FROM t WHERE x", options)
            ).fetchall()
        gc.collect()
        return sys.getallocatedblocks(), apsw.memory_used(), threading.active_count()

    blocks, sqlite, threads = held(105)
    after = held(1005)
    # One object, or one SQLite allocation, lost in each query would show.
    assert after[0] - blocks < 500
    assert after[1] - sqlite < 16_000
    assert after[2] == threads
    connection = weakref.ref(db)
    db = None
    gc.collect()
    assert connection() is None


def test_importing_loads_no_extra():
    heavy = {
        "pandas",
        "matplotlib",
        "distributed",
        "rapidfuzz",
        "tqdm",
        "scipy",
        "sqlglot",
        "pdbsqlite._analysis.parser",
    }
    code = f"import pdbsqlite, sys; pdbsqlite.connect(); print(sorted({heavy!r} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_fuzzed_sql_is_read_as_sqlite_reads_it():
    """Queries with tokens swapped, dropped and added: whatever SQLite accepts is declined or means the same."""
    rng, db = random.Random(0), random_model(5, rows=7)[0].connect()
    texts = [
        [token.text for token in tokenize(filled(rng, template))]
        for template in COMPILED + MAINTAINED + OTHERS + FACTORS
    ]
    words = [word for text in texts for word in text] + [
        "NOT",
        "-",
        "COLLATE NOCASE",
        "ISNULL",
        "TRUE",
        '"x"',
        '"no"',
        "rowid",
        "NATURAL",
        "1",
    ] * 20
    compared = 0
    for _ in range(12_000):
        text = list(rng.choice(texts))
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choices(words, k=rng.randint(0, 2))
        sql = " ".join(text)
        try:
            if "RECURSIVE" in sql or text[0] not in ("SELECT", "WITH"):
                continue
            expected = db.execute(sql).fetchall()
            written = render_select(resolve(sql, Schema(db)))
        except (apsw.SQLError, apsw.MismatchError, Declined):
            continue
        assert sorted(map(repr, map(caseless, db.execute(written)))) == sorted(map(repr, map(caseless, expected))), sql
        compared += 1
    assert compared > 400
