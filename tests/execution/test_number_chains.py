"""The chains over uncertain numbers, on threads and executors."""

import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import apsw
import numpy as np
import pytest
from closed_forms import table
from scipy import stats
from worlds import Z

import pdbsqlite
from benchmarks.workloads.numbers import one_rate, rates
from pdbsqlite._execution import workers
from pdbsqlite._sampling.numbers import shards
from pdbsqlite._sampling.numbers.density import Density

EACH = "SELECT id, x FROM t"


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr(shards, "_LEAST_WORK", 150)
    monkeypatch.setattr(shards, "_CHAINS", ((np.inf, 32),))


@pytest.fixture
def movers(monkeypatch):
    """The threads of this process that have evaluated a density."""
    found, terms = set(), Density.terms
    monkeypatch.setattr(Density, "terms", lambda *own: found.add(threading.current_thread().name) or terms(*own))
    return found


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


def assert_near(rows, truths):
    assert len(rows) == len(truths)
    assert all(abs(row.mean - truths[row.value]) <= Z * row.stderr for row in rows)


@pytest.mark.parametrize("model", [rates, one_rate])
def test_workers_move_the_chains_and_change_no_row(db, small_shards, movers, processes, model):
    law, found = stats.gamma(*model(db, 50)), []
    with ThreadPoolExecutor(2, "own") as pool:
        for options, names in [
            ({"threads": 1}, {"MainThread"}),
            ({"executor": pool}, {"own_0", "own_1"}),
            ({"executor": processes}, set()),
            ({"threads": 2}, {"pdbsqlite_0", "pdbsqlite_1"}),
        ]:
            movers.clear()
            found.append(list(pdbsqlite.expectations(db, EACH, samples=2000, **options)))
            assert movers - ({"MainThread"} - names if "threads" in options else set()) == names
    assert all(own == found[0] for own in found)
    assert_near(found[0], law.mean())


@pytest.mark.parametrize(("model", "count"), [(rates, 1600), (one_rate, 3000)])
def test_a_model_that_is_large_enough_to_divide(db, movers, model, count):
    law = stats.gamma(*model(db, count))
    query = "SELECT id % 8, avg(x) FROM t GROUP BY 1"
    rows = pdbsqlite.expectations(db, query, samples=1024, threads=2)
    assert {"pdbsqlite_0", "pdbsqlite_1"} <= movers
    assert_near(rows, [law.mean()[k::8].mean() for k in range(len(rows))])
    for row in rows:  # shards that shared their random numbers would spread it more
        variances = law.var()[row.value :: 8]
        assert row.stddev == pytest.approx(variances.sum() ** 0.5 / len(variances), rel=Z / (2 * row.ess) ** 0.5)


def test_tied_labels_go_with_their_numbers(db, small_shards, processes):
    """Each pair of rows has at most one fault, which ties labels that are far apart in their table."""
    seen = np.linspace(0, 3, 40)
    table(db, "t(id INTEGER PRIMARY KEY, seen, x, faulty)", ((*row, None, 0) for row in enumerate(seen.tolist())))
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 1)")
    pdbsqlite.uncertain_column(db, "t", "faulty", [0, 1])
    pdbsqlite.factor(db, "seen", "SELECT pdb_log_density('normal', seen, x + 2 * faulty, 1) FROM t")
    pdbsqlite.constraint(db, "one", "SELECT 1 FROM t a JOIN t b ON b.id = a.id + 20 WHERE a.faulty AND b.faulty")
    odds = stats.norm.pdf(seen, 2, 2**0.5) / stats.norm.pdf(seen, 0, 2**0.5)
    truth = odds / (1 + odds + np.roll(odds, 20))
    rows = pdbsqlite.marginals(db, "SELECT id FROM t WHERE faulty", samples=4096, executor=processes)
    assert len(rows) == 40 and all(abs(row.probability - truth[row.value]) <= Z * row.stderr for row in rows)


def test_the_likeliest_numbers_and_sampled_worlds(db, small_shards, movers, processes):
    law = stats.gamma(*rates(db, 30))
    best, drawn = (ask(db, EACH, executor=processes) for ask in (pdbsqlite.most_likely, pdbsqlite.worlds))
    assert not movers
    assert [x for _, x in best] == pytest.approx(law.mean() - 1 / 2, abs=1e-4)
    assert list(drawn) == list(pdbsqlite.worlds(db, EACH, threads=1))


def test_a_task_carries_only_its_shard(db, small_shards):
    class Measuring(ThreadPoolExecutor):
        def submit(self, function, task):
            sizes.append(len(pickle.dumps(task)))
            return super().submit(function, task)

    rates(db, 200)
    largest = []
    with Measuring(1) as pool:
        for query in ("SELECT id, x FROM t WHERE id < 12", EACH):
            sizes = []
            pdbsqlite.expectations(db, query, samples=32, executor=pool)
            largest.append(max(sizes))
    assert largest[1] < 2 * largest[0]


def test_a_factor_in_sql_travels_unless_it_calls_the_users_function(db, small_shards, processes):
    rates(db, 30)
    pdbsqlite.factor(db, "own", "SELECT length(printf('%d', x)) FROM t WHERE id = 0")
    first, second = (list(pdbsqlite.expectations(db, EACH, samples=256, executor=own)) for own in (None, processes))
    assert first == second
    callers = set()
    db.create_scalar_function("own", lambda x: callers.add(threading.get_ident()) or -x, deterministic=True)
    pdbsqlite.factor(db, "own", "SELECT own(x) FROM t WHERE id = 0")
    pdbsqlite.expectations(db, EACH, samples=256, threads=2)
    assert callers == {threading.get_ident()}
    with pytest.raises(pdbsqlite.Error, match="only on this connection"):
        pdbsqlite.expectations(db, EACH, executor=processes)


def test_an_impossible_shard_is_blamed_from_another_process(db, small_shards, processes):
    rates(db, 30)
    pdbsqlite.constraint(db, "never", "SELECT 1 FROM t WHERE id = 29 AND x * x + 1 > 0")
    with pytest.raises(pdbsqlite.Error, match=r"no possible world.*never"):
        pdbsqlite.expectations(db, EACH, executor=processes)


@pytest.mark.parametrize("where", ["caller", "threads", "processes"])
def test_progress_can_interrupt_endless_work(db, small_shards, processes, where):
    """The burn-in is one task for each shard, which would take years."""
    rates(db, 30)
    options = {"executor": processes} if where == "processes" else {"threads": 1 + (where == "threads")}
    callers = []

    def interrupt_soon(step):
        callers.append(threading.get_ident())
        if step.seconds > 1:
            db.interrupt()

    with pytest.raises(apsw.InterruptError):
        pdbsqlite.expectations(db, EACH, samples=1, burn_in=10**12, progress=interrupt_soon, **options)
    assert set(callers) == {threading.get_ident()}
    assert len(pdbsqlite.expectations(db, EACH, samples=32, **options)) == 30


@pytest.mark.parametrize("options", [{}, {"burn_in": 10**12}, {"thin": 10**15}])
@pytest.mark.parametrize("ask", [pdbsqlite.expectations, pdbsqlite.worlds])
def test_seconds_end_the_work_with_a_warning(db, small_shards, ask, options):
    rates(db, 30)
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="Try more seconds"):
        rows = ask(db, EACH, samples=10**9, seconds=0.2, threads=2, **options)
    if ask is pdbsqlite.worlds:  # chains that stood still give no world twice
        assert len(rows) >= 30 * 32 and (not options or len({row[2] for row in rows}) == len(rows))
    else:
        assert len(rows) == 30 and all(row.stderr > 0 for row in rows)


def test_an_executor_that_starts_nothing_is_given_up(db, small_shards, monkeypatch):
    rates(db, 30)
    monkeypatch.setattr(workers, "GRACE", 0.05)
    release = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(release.wait, 60)
        with pytest.warns(pdbsqlite.ConvergenceWarning) as caught:
            rows = pdbsqlite.expectations(db, EACH, seconds=0.1, executor=pool)
        release.set()
    assert len(rows) == 30
    assert "executor did not finish" in str(caught[0].message) and "not come to agree" in str(caught[-1].message)


def test_the_chains_of_other_variables_use_threads(db, monkeypatch):
    table(db, "t(id INTEGER PRIMARY KEY, label, x)", ((k, 0, None) for k in range(1200)))
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 1)")
    pdbsqlite.uncertain_column(db, "t", "label", [0, 1])
    pools, on_threads = [], workers.Workers._on_threads
    monkeypatch.setattr(workers.Workers, "_on_threads", lambda *own: pools.append(1) or on_threads(*own))
    query = "SELECT count(*) FROM t WHERE label AND x > 0"
    one, two = (list(pdbsqlite.expectations(db, query, sampler="gibbs", samples=512, threads=k)) for k in (1, 2))
    assert pools and one == two
    assert_near(one, {(): 300})
