"""Sampling on other processes gives the rows of a local run."""

import multiprocessing
import os
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import pdbsqlite

pytestmark = pytest.mark.filterwarnings("ignore::pdbsqlite.ConvergenceWarning")
ONES = "SELECT id % 50 FROM t WHERE x = 2 AND id % 7 = 0"
CASES = [
    (ONES, {"tolerance": 0.05}),
    (ONES, {"samples": 40}),
    ("SELECT doc % 3, count(*) FROM t WHERE x = 2 GROUP BY doc", {"tolerance": 0.1}),
    ("SELECT max(x), min(x) FROM t WHERE id < 3", {"samples": 300}),
    ("SELECT x FROM t WHERE id < 9 ORDER BY x LIMIT 1 OFFSET 4", {"samples": 100}),
]


@pytest.fixture(scope="module")
def db():
    db = pdbsqlite.connect()  # in memory, so no worker can read it
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, doc, x)")
    db.executemany("INSERT INTO t VALUES (?1, ?1 / 20, 0)", zip(range(19_000)))
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1, 2])
    pdbsqlite.factor(db, "next", "SELECT (a.x = b.x) - 2 * a.x FROM t a JOIN t b ON b.id = a.id + 1 AND a.doc = b.doc")
    return db


def rows(db, query, options, **more):
    return list(pdbsqlite.marginals(db, query, sampler="block", seed=5, **options, **more))


def test_a_process_pool(db):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for query, options in CASES:
            assert rows(db, query, options, executor=pool) == rows(db, query, options, threads=1)


def test_workers_get_only_their_share(db):
    class Measuring(ThreadPoolExecutor):
        def submit(self, function, task):
            sizes.append(len(pickle.loads(pickle.dumps(task)).kernel.graph))
            return super().submit(function, task)

    sizes = []
    with Measuring(1) as pool:
        rows(db, *CASES[0], executor=pool)
    assert 0 < max(sizes) < 9000


def test_what_exists_only_on_the_connection_cannot_be_shipped(db):
    db.create_scalar_function("own", abs)
    with ThreadPoolExecutor(1) as pool, pytest.raises(pdbsqlite.Error, match="only on this connection"):
        rows(db, "SELECT own(x) FROM t WHERE id = 1", {"evaluator": "naive"}, executor=pool)


def test_a_dask_cluster_that_loses_a_worker(db):
    import distributed

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        local, victims = rows(db, *CASES[0]), list(client.run(os.getpid).values())[:1]
        assert rows(db, *CASES[0], executor=client) == local

        def kill_one(step):
            if step.stage == "sampling" and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        assert rows(db, *CASES[0], executor=client, progress=kill_one) == local
        assert not victims
