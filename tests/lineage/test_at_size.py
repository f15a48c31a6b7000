"""Layered lineage on thousands of rows, against closed forms."""

import math
import warnings
from statistics import NormalDist

import numpy as np
import pytest
from closed_forms import REACHED, ladder
from worlds import Z

import pdbsqlite

ROWS = 3000


@pytest.fixture
def sales(db):
    """Thirty shops. Gives each sale's chance and amount."""
    rng = np.random.default_rng(0)
    chance, amount = rng.uniform(0.05, 0.95, ROWS), rng.lognormal(3, 1, ROWS)
    db.execute("CREATE TABLE sale(id INTEGER PRIMARY KEY, shop INT, amount REAL, p REAL)")
    db.executemany(
        "INSERT INTO sale VALUES (?, ?, ?, ?)", zip(range(ROWS), [*range(30)] * 100, amount.tolist(), chance.tolist())
    )
    pdbsqlite.uncertain_rows(db, "sale", "p")
    return chance, amount


def test_a_sum_has_an_exact_mean_and_deviation(db, sales):
    chance, amount = sales
    (row,) = pdbsqlite.expectations(db, "SELECT sum(amount) / 4 + 1 FROM sale")
    assert (row.probability, row.stderr) == (1, 0)
    assert row.mean == pytest.approx(chance @ amount / 4 + 1, rel=1e-12)
    assert row.stddev == pytest.approx(math.sqrt(chance * (1 - chance) @ amount**2) / 4, rel=1e-12)


def test_quantiles_are_those_of_the_binomial(db):
    db.execute("CREATE TABLE coin(x)")
    db.executemany("INSERT INTO coin VALUES (?)", [(1,)] * 20_000)
    pdbsqlite.uncertain_rows(db, "coin", 0.5)
    (row,) = pdbsqlite.expectations(db, "SELECT count(*) FROM coin")
    normal = NormalDist(10_000, math.sqrt(5000))
    error = math.sqrt(0.025 * 0.975 / 4096) / normal.pdf(normal.inv_cdf(0.025))
    assert abs(row.low - normal.inv_cdf(0.025)) <= Z * error + 1
    assert abs(row.high - normal.inv_cdf(0.975)) <= Z * error + 1


def test_a_mean_is_over_the_worlds_that_have_its_group(db, sales):
    chance, amount = sales
    found = pdbsqlite.expectations(db, "SELECT shop, sum(amount) FROM sale WHERE id < 450 GROUP BY shop")
    db.execute("UPDATE sale SET p = p * 1e-30")
    rare = pdbsqlite.expectations(db, "SELECT shop, sum(amount) FROM sale WHERE id < 450 GROUP BY shop")
    assert len(found) == 30
    for row in found:
        p, x = chance[row.value : 450 : 30], amount[row.value : 450 : 30]
        assert row.probability == pytest.approx(1 - np.prod(1 - p), rel=1e-12)
        assert row.mean == pytest.approx(p @ x / row.probability, rel=1e-12)
    assert len(rare) == 30
    for row in rare:  # never drawn, and then just one sale is there
        p, x = chance[row.value : 450 : 30], amount[row.value : 450 : 30]
        assert row.probability / 1e-30 == pytest.approx(p.sum(), rel=1e-9)
        assert row.mean == pytest.approx(p @ x / p.sum(), rel=1e-9)
        assert row.stddev == pytest.approx(math.sqrt(p @ (x - row.mean) ** 2 / p.sum()), rel=1e-9)
        order = np.argsort(x)
        ends = x[order][np.searchsorted(p[order].cumsum() / p.sum(), [0.025, 0.975])]
        assert (row.stderr, [row.low, row.high]) == (0, pytest.approx(ends, abs=row.stddev / 10))


def test_the_top_ten_and_the_greatest_are_exact(db, sales):
    chance, amount = sales
    ahead, truth, greatest = np.eye(10)[0], {}, 0
    for k in np.argsort(-amount).tolist():
        truth[k], greatest = chance[k] * ahead.sum(), greatest + chance[k] * ahead[0] * amount[k]
        ahead = ahead * (1 - chance[k]) + np.append(0, ahead[:-1]) * chance[k]
    top = pdbsqlite.marginals(db, "SELECT id FROM sale ORDER BY amount DESC LIMIT 10")
    assert sum(row.probability for row in top) == pytest.approx(10)
    assert all(row.stderr == 0 and row.probability == pytest.approx(truth[row.value]) for row in top)
    (row,) = pdbsqlite.expectations(db, "SELECT max(amount) FROM sale")
    assert (row.mean, row.stderr) == (pytest.approx(greatest), 0)


def test_a_running_total_has_an_exact_mean(db, sales):
    found = pdbsqlite.expectations(db, "SELECT shop, sum(sum(amount)) OVER (ORDER BY shop) FROM sale GROUP BY shop")
    truth = (sales[0] * sales[1]).reshape(100, 30).sum(0).cumsum()
    assert len(found) == 30
    assert all(row.stderr == 0 and row.mean == pytest.approx(truth[row.value]) for row in found)


@pytest.mark.parametrize(
    ("operator", "truth"),
    [("UNION ALL", 2e-20), ("UNION", 2e-20), ("EXCEPT", 1e-20), ("INTERSECT", 1e-40)],
)
def test_set_operations_are_exact_however_rare_their_rows(db, operator, truth):
    for table in ("north", "south"):
        db.execute(f"CREATE TABLE {table}(part)")
        db.executemany(f"INSERT INTO {table} VALUES (?)", zip(range(500)))
        pdbsqlite.uncertain_rows(db, table, "1e-20")
    found = pdbsqlite.marginals(db, f"SELECT part FROM north {operator} SELECT part FROM south")
    assert [(row.probability / truth, row.stderr) for row in found] == [(pytest.approx(1), 0)] * 500


def test_reachability_along_a_ladder(db):
    truth = ladder(db) | {0: 1}
    found = pdbsqlite.marginals(db, REACHED)
    assert len(found) == 61
    assert all(abs(row.probability - truth[row.value]) <= Z * row.stderr <= Z * 0.01 for row in found)


def test_sums_of_reals_compare_as_sqlite_s_do(db):
    """Added in turn, ten times 0.1 falls short of 1."""
    db.execute("CREATE TABLE tip(jar, amount)")
    db.executemany("INSERT INTO tip VALUES (?, 0.1)", zip([*range(2000)] * 10))
    query = "SELECT jar FROM (SELECT jar, sum(amount) AS total FROM tip GROUP BY jar) WHERE total >= 1"
    assert len(db.execute(query).fetchall()) == 2000
    pdbsqlite.uncertain_rows(db, "tip", 0.9)
    found = pdbsqlite.marginals(db, query)
    assert len(found) == 2000
    assert all(abs(row.probability - 0.9**10) <= Z * row.stderr for row in found)


def test_a_sampled_mean_allows_for_a_rare_value_that_no_world_held(db, sales):
    db.execute("INSERT INTO sale VALUES (-1, 0, 1e12, 1e-7)")
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="limit of 0.3 seconds"):
        (row,) = pdbsqlite.expectations(db, "SELECT avg(amount) FROM sale", seconds=0.3)
    assert row.stderr > 1e12 * 1e-7 / sales[0].sum() / 2


NESTED = "SELECT shop, avg(amount) FROM sale WHERE amount > (SELECT avg(amount) FROM sale) GROUP BY shop"


def test_threads_and_processors_change_nothing(db, sales, monkeypatch):
    first = list(pdbsqlite.expectations(db, NESTED, samples=1000, threads=1))
    assert max(row.ess for row in first) == 1000
    assert list(pdbsqlite.expectations(db, NESTED, samples=1000, threads=3)) == first
    assert list(pdbsqlite.expectations(db, NESTED, samples=1000, seed=1)) != first
    monkeypatch.setenv("PDBSQLITE_PORTABLE", "1")
    assert list(pdbsqlite.expectations(db, NESTED, samples=1000)) == first


@pytest.mark.soak
def test_a_nested_query_agrees_with_running_it_in_every_world(db, sales):
    naive = {
        row.value: row for row in pdbsqlite.expectations(db, NESTED, samples=200, evaluator="naive", sampler="gibbs")
    }
    found = pdbsqlite.expectations(db, NESTED)
    assert len(found) == 30
    for row in found:
        assert row.stderr <= 0.01 * row.stddev
        assert abs(row.mean - naive[row.value].mean) <= Z * math.hypot(row.stderr, naive[row.value].stderr)


def test_explain_says_what_is_exact_and_why_layers_do_not_serve(db, sales):
    assert "sampler: exact" in pdbsqlite.explain(db, "SELECT id FROM sale ORDER BY amount LIMIT 3")
    assert "sampler: independent" in pdbsqlite.explain(
        db, "SELECT id FROM sale WHERE amount > (SELECT avg(amount) FROM sale)"
    )
    tied = "SELECT a.id FROM sale a JOIN sale b ON b.id = a.id + 1 ORDER BY a.shop LIMIT 3"
    assert "leaves tied" in pdbsqlite.explain(db, tied)


def test_estimates_improve_and_limits_hold(db, sales):
    query = "SELECT id FROM sale WHERE amount > (SELECT avg(amount) FROM sale)"
    errors = [max(row.stderr for row in found) for found in pdbsqlite.iter_marginals(db, query)]
    assert len(errors) > 1
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] <= 0.01
    with pytest.raises(pdbsqlite.Error, match="max_rows"):
        pdbsqlite.marginals(db, query, max_rows=5)


@pytest.mark.parametrize("amounts", [[0.1] * 50, [1e9, 0.1, -1e9] * 25, [1e40, 0.3, -1e40, 0.1] * 10 + [0.7] * 3])
def test_a_long_sum_of_reals_compares_as_in_sqlite(db, amounts):
    """Plain addition would round each of these to another number."""
    db.execute("CREATE TABLE line(amount REAL, p REAL)")
    db.executemany("INSERT INTO line VALUES (?, 1 - 1e-9)", zip(amounts))
    pdbsqlite.uncertain_rows(db, "line", "p")
    total = db.execute("SELECT sum(amount) FROM line").get
    assert np.cumsum(amounts)[-1] != total
    query = "SELECT (SELECT sum(amount) FROM line) = ? AND (SELECT max(amount) FROM line)"
    (row,) = pdbsqlite.marginals(db, query, params=[total], samples=256)
    assert (row.value, row.probability) == (1, 1)


def test_a_filtered_join_grounds_only_the_rows_that_match(db):
    for name in "abc":
        db.execute(f"CREATE TABLE {name}(id INTEGER PRIMARY KEY, parent INT, p REAL)")
        db.executemany(f"INSERT INTO {name} VALUES (?1, ?1 / 2, 0.5)", zip(range(2000)))
        pdbsqlite.uncertain_rows(db, name, "p")
    query = "SELECT a.id FROM a JOIN b ON b.parent = a.id JOIN c ON c.parent = b.id WHERE a.id = 7"
    assert "7 grounded (only part" in pdbsqlite.explain(db, query)
    (row,) = pdbsqlite.marginals(db, query)
    assert row.probability == pytest.approx(0.5 * (1 - (1 - 0.5 * 0.75) ** 2))


@pytest.mark.parametrize("shops", [1, 7, 30, 400])
def test_counts_and_their_listed_values_are_those_of_each_world(db, sales, shops):
    sizes = f"SELECT count(*) - 5 AS n FROM sale GROUP BY id % {shops}"
    query, options = f"SELECT n, count(*) FROM ({sizes}) GROUP BY n", {"sampler": "gibbs", "samples": 24, "burn_in": 1}
    with warnings.catch_warnings(action="ignore"):
        layered, naive = (
            {row.value: row.probability for row in pdbsqlite.marginals(db, query, evaluator=name, **options)}
            for name in ("compiled", "naive")
        )
    assert layered == pytest.approx(naive)
