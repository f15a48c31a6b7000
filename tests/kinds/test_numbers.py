"""Uncertain numbers without factors: closed forms, bad input, and the rest of the product."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats
from view_checks import dump, stored
from worlds import Z, assert_exact, estimates

import pdbsqlite
from benchmarks.bench_answers import largest_error
from benchmarks.workloads import WORKLOADS

READINGS = np.array([20.0, 22.5, 19.0, 24.0])
SIGMAS = np.array([1.0, 2.0, 0.5, 1.5])


@pytest.fixture
def sensors(db):
    db.execute("CREATE TABLE sensor(id INTEGER PRIMARY KEY, site, reading, sigma, actual REAL, p DEFAULT 0.75)")
    rows = zip(range(4), [0, 0, 1, 1], READINGS.tolist(), SIGMAS.tolist())
    db.executemany("INSERT INTO sensor(id, site, reading, sigma) VALUES (?, ?, ?, ?)", rows)
    assert (
        db.execute("SELECT pdb_uncertain_number('sensor', 'actual', 'normal(reading, sigma)')").get == "sensor.actual"
    )
    return db


def hot(threshold=22):
    return stats.norm.sf(threshold, READINGS, SIGMAS)


@pytest.mark.parametrize("name", ["sensor_alarm", "sensor_mean", "sensor_smooth", "demand_runs_out"])
def test_ordinary_work_is_exact(db, name):
    workload = WORKLOADS[name]
    data = workload.setup(db)
    result = getattr(pdbsqlite, workload.kind)(db, workload.query)
    assert {row.stderr for row in result} == {0}
    assert largest_error(workload, result, workload.truth(db, data)) < 1e-9


def test_linear_sums_of_normals(sensors):
    (row,) = pdbsqlite.expectations(sensors, "SELECT sum((id - 1) * actual) / 2 + 1 FROM sensor")
    weights = (np.arange(4) - 1) / 2
    law = stats.norm(weights @ READINGS + 1, math.hypot(*weights * SIGMAS))
    assert row[:] == pytest.approx((1, law.mean(), law.std(), 0, *law.ppf([0.025, 0.975])))
    query = "SELECT a.id, b.id FROM sensor a, sensor b WHERE a.id < b.id AND a.actual > b.actual"
    pairs = [(a, b) for b in range(4) for a in range(b)]
    truth = {(a, b): stats.norm.sf(0, READINGS[a] - READINGS[b], math.hypot(*SIGMAS[[a, b]])) for a, b in pairs}
    assert_exact(estimates(sensors, query), truth)


def test_one_number_read_twice_is_one_number(sensors):
    query = "SELECT a.actual - b.actual FROM sensor a JOIN sensor b USING (id) WHERE id = 1"
    assert pdbsqlite.expectations(sensors, query)[0][1:3] == pytest.approx((0, 0))
    query = "SELECT 1 FROM sensor a JOIN sensor b USING (id) WHERE id = 1 AND a.actual > 22 AND b.actual > 23"
    assert_exact(estimates(sensors, query), {(1,): hot(23)[1]})


def test_with_uncertain_rows(sensors):
    pdbsqlite.uncertain_rows(sensors, "sensor", "p")
    truth = 1 - (1 - 0.75 * hot()).reshape(2, 2).prod(1)
    assert_exact(estimates(sensors, "SELECT site FROM sensor WHERE actual > 22"), {(0,): truth[0], (1,): truth[1]})
    (row,) = pdbsqlite.expectations(sensors, "SELECT total(actual) FROM sensor")
    variance = (0.75 * SIGMAS**2 + 0.75 * 0.25 * READINGS**2).sum()
    assert (row.mean, row.stderr) == pytest.approx((0.75 * READINGS.sum(), 0))
    assert row.stddev == pytest.approx(math.sqrt(variance), rel=0.03)


def test_with_clusters(sensors):
    sensors.execute("CREATE TABLE probe(id INTEGER PRIMARY KEY, unit); INSERT INTO probe(id) VALUES (0), (1)")
    pdbsqlite.uncertain_clusters(sensors, "probe", "unit")
    query = "SELECT 1 FROM probe JOIN sensor USING (id) WHERE id = 1 AND unit = 0 AND actual > 22"
    (row,) = pdbsqlite.marginals(sensors, query)
    assert abs(row.probability - hot()[1] / 2) <= Z * row.stderr + 1e-12


def test_a_maximum(sensors):
    mean = integrate.quad(lambda x: 1 - stats.norm.cdf(x, READINGS, SIGMAS).prod(), 0, 50)[0]
    (row,) = pdbsqlite.expectations(sensors, "SELECT max(actual) FROM sensor")
    assert abs(row.mean - mean) <= Z * row.stderr <= Z * 0.0101 * row.stddev


@pytest.mark.parametrize("evaluator", ["auto", "naive"])
def test_rounded_values_are_rows(sensors, evaluator):
    found = estimates(sensors, "SELECT round(actual) FROM sensor WHERE id = 0", evaluator=evaluator, tolerance=0.03)
    for k in (19, 20, 21):
        probability, stderr = found[k,]
        assert abs(probability - np.diff(stats.norm.cdf([k - 0.5, k + 0.5], 20))[0]) <= Z * stderr + 1e-12


def test_sql_without_a_lineage(sensors):
    found = estimates(sensors, "SELECT group_concat(id) FROM sensor WHERE actual > 22 AND site = 0", tolerance=0.03)
    probability, stderr = found["1",]
    assert abs(probability - hot()[1] * (1 - hot()[0])) <= Z * stderr


def test_a_row_that_fails_where_keeps_its_value(sensors):
    sensors.execute("UPDATE sensor SET actual = 30, sigma = NULL WHERE id = 2; INSERT INTO sensor(id) VALUES (4)")
    pdbsqlite.uncertain_number(sensors, "sensor", "actual", "normal(reading, sigma)", "sigma NOT NULL")
    truth = {(k,): p for k, p in enumerate(hot())} | {(2,): 1}
    assert_exact(estimates(sensors, "SELECT id FROM sensor WHERE actual > 22"), truth)
    assert_exact(estimates(sensors, "SELECT id FROM sensor WHERE actual IS NULL"), {(4,): 1})


@pytest.mark.parametrize("evaluator", ["auto", "naive"])
def test_a_real_value_has_no_marginal(sensors, evaluator):
    with pytest.raises(pdbsqlite.Error, match=r"probability 0.*expectations.*round\("):
        pdbsqlite.marginals(sensors, "SELECT id, 2 * actual FROM sensor", evaluator=evaluator)


@pytest.mark.parametrize(
    ("distribution", "cause"),
    [
        ("normal(reading, sigma - 1)", r"the row 0 has normal\(20.0, 0.0\).*sd > 0"),
        ("normal(nullif(reading, 19), 1)", r"the row 2 has normal\(NULL, 1\)"),
        ("poisson('many')", "the row 0 has poisson"),
        ("binomial(2.5, 0.5)", "the row 0 has binomial"),
        ("uniform(reading, 22)", "the row 1 has uniform"),
        ("normal(9e999, 1)", "the row 0 has normal"),
        ("gaussian(0, 1)", "gaussian"),
        ("normal(0)", r"normal\(mean, sd\)"),
        ("normal(0, 1) + 1", "one call"),
        ("normal(0, 1); DROP TABLE sensor; SELECT (1)", "one call"),
        ("normal(missing, 1)", "no such column"),
        ("normal(random(), 1)", "random"),
        (None, "must be text"),
    ],
)
def test_a_bad_distribution_changes_nothing(sensors, distribution, cause):
    before = dump(sensors)
    with pytest.raises(pdbsqlite.Error, match=cause):
        pdbsqlite.uncertain_number(sensors, "sensor", "actual", distribution)
    assert dump(sensors) == before


def test_a_parameter_that_goes_bad_later_names_its_row(sensors):
    sensors.execute("UPDATE sensor SET sigma = -1 WHERE id = 3")
    with pytest.raises(pdbsqlite.Error, match="the row 3 has normal"):
        pdbsqlite.marginals(sensors, "SELECT id FROM sensor WHERE actual > 22")


def test_the_likeliest_world_has_the_modes(sensors):
    assert [row.value for row in pdbsqlite.most_likely(sensors, "SELECT actual FROM sensor")] == READINGS.tolist()
    assert pdbsqlite.store_world(sensors) == 4
    assert sensors.execute("SELECT actual FROM sensor").get == READINGS.tolist()
    assert pdbsqlite.store_world(sensors) == 0


def test_a_view_refreshes_what_was_written(sensors):
    pdbsqlite.materialize(sensors, "hot", "SELECT site FROM sensor WHERE actual > 22")
    sensors.execute("UPDATE sensor SET reading = 22, sigma = 1 WHERE id = 0")
    summary = pdbsqlite.refresh(sensors, "hot")
    assert (summary["method"], summary["grounded"]) == ("incremental", 1)
    assert_exact(stored(sensors, "hot"), {(0,): 1 - 0.5 * (1 - hot()[1]), (1,): 1 - (1 - hot()[2:]).prod()})


def test_a_sampled_view(sensors):
    query = "SELECT site FROM sensor GROUP BY site HAVING max(actual) - min(actual) > 2"
    pdbsqlite.materialize(sensors, "uneven", query)
    sensors.execute("UPDATE sensor SET reading = 20 WHERE id = 1")
    assert pdbsqlite.refresh(sensors, "uneven")["method"] == "incremental"
    probability, stderr = stored(sensors, "uneven")[0,]
    assert abs(probability - 2 * stats.norm.sf(2, 0, math.sqrt(5))) <= Z * stderr <= Z * 0.01


def test_threads_and_executors_give_the_same_rows(db):
    db.execute("CREATE TABLE t(g, x)")
    db.executemany("INSERT INTO t VALUES (?, 0)", ((k % 3,) for k in range(6000)))
    pdbsqlite.uncertain_number(db, "t", "x", "exponential(1 + g)")
    with ThreadPoolExecutor(2) as pool:
        found = [
            list(pdbsqlite.expectations(db, "SELECT g, max(x) FROM t GROUP BY g", samples=1024, **options))
            for options in ({"threads": 1}, {"threads": 2}, {"executor": pool})
        ]
    assert found[0] == found[1] == found[2]
    harmonic = (1 / np.arange(1, 2001)).sum()
    assert all(abs(row.mean - harmonic / (1 + row.value)) <= Z * row.stderr for row in found[0])


def test_a_plot_and_an_explanation(sensors):
    from matplotlib.figure import Figure

    ax = pdbsqlite.expectations(sensors, "SELECT id, actual FROM sensor").plot(Figure().subplots())
    assert ax.lines[0].get_xdata() == pytest.approx(READINGS)
    assert "sampler: exact" in pdbsqlite.explain(sensors, "SELECT id FROM sensor WHERE actual > 22")
    assert "sampler: independent" in pdbsqlite.explain(sensors, "SELECT max(actual) FROM sensor", measures=1)
