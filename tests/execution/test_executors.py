"""Sampling on other processes gives the rows of a local run."""

import multiprocessing
import os
import pickle
import signal
import tempfile
import threading
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import apsw
import pytest

import pdbsqlite
from pdbsqlite._execution import workers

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


def interrupt_endless_sampling(db, executor, query=ONES, **options):
    """Its tasks would hold every worker for years."""
    reports = []

    def interrupt_soon(step):
        reports.append(step.stage)
        if reports.count("sampling") == 4:
            db.interrupt()

    with pytest.raises(apsw.InterruptError):
        rows(db, query, {"samples": 10**12, "burn_in": 0}, executor=executor, progress=interrupt_soon, **options)


@pytest.mark.every(2)
@pytest.mark.soak
def test_a_process_pool(db, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert rows(db, *CASES[1], executor=pool)
        interrupt_endless_sampling(db, pool)
        for query, options in CASES:
            assert rows(db, query, options, executor=pool) == rows(db, query, options, threads=1)
    assert not list(tmp_path.glob("pdbsqlite-*"))


@pytest.mark.parametrize("evaluator", ["compiled", "naive"])
def test_an_interrupt_frees_a_thread_pool(db, evaluator):
    with ThreadPoolExecutor(1) as pool:
        interrupt_endless_sampling(db, pool, "SELECT x FROM t WHERE id = 1", evaluator=evaluator)
        assert pool.submit(int).result(60) == 0


@pytest.mark.parametrize("options", [{}, {"samples": 10**9}, {"evaluator": "naive"}])
def test_seconds_end_the_wait_for_an_executor_that_starts_nothing(db, monkeypatch, options):
    monkeypatch.setattr(workers, "GRACE", 0.05)
    release = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        occupant = pool.submit(release.wait, 60)
        with pytest.warns(pdbsqlite.ConvergenceWarning, match="executor did not finish"):
            found = rows(db, "SELECT x FROM t WHERE id = 1", options, seconds=0.1, executor=pool)
        assert not occupant.done()
        release.set()
    assert found and all(row.stderr > 0 for row in found)


def test_an_executors_failures_are_errors_that_name_it(db):
    class Cancelling(ThreadPoolExecutor):
        def submit(self, *_):
            (future := Future()).cancel()
            return future

    class Failing(ThreadPoolExecutor):
        def submit(self, *_):
            (future := Future()).set_exception(BrokenExecutor("a worker died"))
            return future

    (shut := ThreadPoolExecutor(1)).shutdown()
    for pool, cause in ((shut, "after shutdown"), (Cancelling(), "cancelled"), (Failing(), "a worker died")):
        with pytest.raises(pdbsqlite.Error, match=f"the executor failed.*{cause}"):
            rows(db, *CASES[1], executor=pool)


def test_a_proposals_own_exception_comes_through_an_executor(db):
    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError):
        pdbsqlite.marginals(db, "SELECT x FROM t WHERE id = 1", proposal=lambda *_: 1 / 0, executor=pool)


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


@pytest.mark.soak
def test_a_dask_cluster_that_loses_a_worker(db):
    import distributed

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        local, victims = rows(db, *CASES[0]), list(client.run(os.getpid).values())[:1]
        interrupt_endless_sampling(db, client)
        assert rows(db, *CASES[0], executor=client) == local

        def kill_one(step):
            if step.stage == "sampling" and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        assert rows(db, *CASES[0], executor=client, progress=kill_one) == local
        assert not victims
