"""Several measures, the level, and how good the deviations and quantiles are."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from worlds import Z

import pdbsqlite

BOTH = "SELECT shop, count(*) AS sales, sum(amount) AS takings FROM sale GROUP BY shop"


def sales(db, rows):
    """Two shops, whose sales are each there with the chance 0.3."""
    db.execute("CREATE TABLE sale(id INTEGER PRIMARY KEY, shop, amount)")
    db.executemany("INSERT INTO sale VALUES (?1, ?1 % 2, 1.5 + ?1 % 2)", zip(range(2 * rows)))
    pdbsqlite.uncertain_rows(db, "sale", 0.3)


def binomial(rows):
    """Given that it is not 0."""
    masses = np.array([0] + [math.comb(rows, k) * 0.3**k * 0.7 ** (rows - k) for k in range(1, rows + 1)])
    return masses / masses.sum()


def summary(masses, values, level=0.95):
    mean = masses @ values
    ends = values[np.searchsorted(masses.cumsum(), [(1 - level) / 2, (1 + level) / 2])]
    return mean, math.sqrt(masses @ (values - mean) ** 2), *ends


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (4, {}),
        (4, {"evaluator": "naive"}),
        (400, {}),
        (40, {"sampler": "gibbs"}),
        (40, {"sampler": "gibbs", "evaluator": "delta", "tolerance": 0.05}),
    ],
)
def test_each_group_has_a_row_for_each_measure(db, rows, options):
    sales(db, rows)
    found = pdbsqlite.expectations(db, BOTH, measures=2, level=0.8, **options)
    assert sorted((row.value, row.measure) for row in found) == [(k, m) for k in (0, 1) for m in ("sales", "takings")]
    for row in found:
        unit = 1 if row.measure == "sales" else 1.5 + row.value
        mean, stddev, low, high = summary(binomial(rows), unit * np.arange(rows + 1), 0.8)
        assert abs(row.mean - mean) <= Z * row.stderr + 1e-9
        assert row.overall == row.probability * row.mean
        assert abs(row.stddev - stddev) <= Z * row.stderr + 1e-9  # a deviation's error is below its mean's
        assert (row.low, row.high) == pytest.approx((low, high), abs=unit if row.stderr else stddev / 10)


def test_measures_show_in_python_and_are_hidden_in_sql(db):
    sales(db, 2)
    assert pdbsqlite.expectations(db, BOTH, measures=2).columns[:3] == ("shop", "measure", "probability")
    assert "takings" in repr(pdbsqlite.expectations(db, BOTH, measures=2)[:2])
    assert pdbsqlite.expectations(db, "SELECT count(*) FROM sale").columns[0] == "probability"
    assert len(db.execute("SELECT * FROM expectations(?, '{measures: 2}')", (BOTH,)).fetchone()) == 7
    db.execute(f"CREATE VIRTUAL TABLE temp.both USING expectations('{BOTH}', '{{measures: 2}}')")
    found = db.execute("SELECT measure, round(overall, 9) FROM both WHERE shop = 1").fetchall()
    assert found == [("sales", 0.6), ("takings", 1.5)]


def test_a_column_of_the_query_keeps_a_name_that_is_also_a_hidden_one(db):
    sales(db, 2)
    query = "SELECT shop AS measure, 7 AS overall, count(*) FROM sale GROUP BY shop"
    db.execute(f"CREATE VIRTUAL TABLE temp.named USING expectations('{query}')")
    assert db.execute("SELECT measure, overall FROM named").fetchall() == [(0, 7), (1, 7)]


@pytest.mark.parametrize(
    ("call", "options", "cause"),
    [
        (pdbsqlite.expectations, {"measures": 4}, "only 3 columns"),
        (pdbsqlite.expectations, {"measures": 0}, "at least 1"),
        (pdbsqlite.expectations, {"level": 95}, "between 0 and 1"),
        (pdbsqlite.expectations, {"level": 1}, "between 0 and 1"),
        (pdbsqlite.marginals, {"level": 0.5}, "unknown option 'level'"),
    ],
)
def test_bad_options(db, call, options, cause):
    sales(db, 2)
    with pytest.raises(pdbsqlite.Error, match=cause):
        call(db, BOTH, **options)


def test_the_quantiles_of_a_count_are_exact(db):
    sales(db, 900)
    for row in pdbsqlite.expectations(db, "SELECT shop, 1 - 2 * count(*) FROM sale GROUP BY shop"):
        _, _, low, high = summary(binomial(900), np.arange(901))
        assert (row.low, row.high) == (1 - 2 * high, 1 - 2 * low)
    assert "sampler: exact" in pdbsqlite.explain(db, BOTH, measures=2)


def test_the_quantiles_of_a_sum_of_reals_are_within_a_tenth_of_a_deviation(db):
    rng = np.random.default_rng(0)
    cents, chance = (100 * rng.lognormal(0, 1.5, 60)).astype(int), rng.uniform(0, 0.3, 60)
    db.execute("CREATE TABLE claim(amount, p)")
    db.executemany("INSERT INTO claim VALUES (?, ?)", zip((cents / 100).tolist(), chance.tolist()))
    pdbsqlite.uncertain_rows(db, "claim", "p")
    masses = np.ones(1)
    for amount, p in zip(cents, chance):
        masses = np.pad(masses, (0, amount)) * (1 - p) + np.pad(masses, (amount, 0)) * p
    (row,) = pdbsqlite.expectations(db, "SELECT total(amount) FROM claim")
    _, stddev, low, high = summary(masses, np.arange(len(masses)) / 100)
    assert (row.low, row.high) == pytest.approx((low, high), abs=stddev / 10)


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_a_deviation_that_rare_values_decide_is_warned_of(db, sampler):
    sales(db, 10)
    db.execute("UPDATE sale SET amount = 300 WHERE id = 0")
    pdbsqlite.uncertain_rows(db, "sale", "iif(id, 0.3, 0.001)")
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="stddev, low and high are rough for 1 group"):
        pdbsqlite.expectations(db, "SELECT total(amount) * count(*) FROM sale", sampler=sampler, tolerance=0.02)


def test_a_rare_group_does_not_hold_up_the_rest(db):
    sales(db, 10)
    pdbsqlite.uncertain_rows(db, "sale", "iif(shop, 0.3, 0.001)")
    seen = []
    found = pdbsqlite.expectations(
        db, "SELECT shop, sum(id) FROM sale GROUP BY 1", sampler="gibbs", progress=seen.append
    )
    assert all(row.stderr <= 0.01 * row.stddev / math.sqrt(row.probability) for row in found)
    assert seen[-1].samples < 200_000  # at its own tolerance it would take a million


def hidden_chain(db, steps, states, stickiness):
    """Gives each step's marginal, and the distribution of the time in state 0."""
    rng = np.random.default_rng(1)
    fit = rng.uniform(0.1, 1, (steps, states))
    move = np.exp(stickiness * (np.eye(states) - 1))
    db.execute("CREATE TABLE step(t INTEGER PRIMARY KEY, state); CREATE TABLE fit(t, state, p)")
    db.executemany("INSERT INTO step VALUES (?, 0)", zip(range(steps)))
    db.executemany("INSERT INTO fit VALUES (?, ?, ?)", ((*at, float(p)) for at, p in np.ndenumerate(fit)))
    pdbsqlite.uncertain_column(db, "step", "state", "SELECT * FROM fit")
    pdbsqlite.factor(
        db, "stay", f"SELECT -{stickiness} FROM step a JOIN step b ON b.t = a.t + 1 WHERE a.state <> b.state"
    )
    forward = np.zeros((steps + 1, states))
    forward[0] = 1
    for t in range(steps):
        forward = (forward @ move if t else forward) * fit[t]
        forward[:, 0] = np.roll(forward[:, 0], 1)
        forward /= forward.sum()
    return forward.sum(1)


@pytest.mark.parametrize(("states", "stickiness"), [(2, 1), (30, 4), (3, 800)])
def test_a_chain_has_exact_means_and_independent_worlds(db, states, stickiness):
    """The last is so sticky that elimination works with logarithms."""
    masses = hidden_chain(db, 200, states, stickiness)
    mean, stddev, *_ = summary(masses, np.arange(201))
    (row,) = pdbsqlite.expectations(db, "SELECT count(*) FROM step WHERE state = 0", samples=100)
    assert (row.mean, row.stderr) == (pytest.approx(mean), 0)
    query = f"SELECT 1 FROM step WHERE state = 0 HAVING count(*) > {mean + stddev / 2}"
    query = query.replace("SELECT 1", "SELECT count(*) > 0")
    assert "sampler: independent" in pdbsqlite.explain(db, query)
    truth, found = masses[np.arange(201) > mean + stddev / 2].sum(), pdbsqlite.marginals(db, query, samples=40_000)
    assert (
        abs(sum(row.probability for row in found) - truth)
        <= Z * math.sqrt(truth * (1 - truth) / 40_000) + Z**2 / 120_000
    )


@pytest.mark.soak
def test_a_group_that_is_all_but_sure_has_an_exact_overall_mean(db):
    masses = hidden_chain(db, 3000, 30, 2)
    found = pdbsqlite.expectations(db, "SELECT state, count(*) FROM step GROUP BY state", samples=500)
    assert next(row.overall for row in found if row.value == 0) == pytest.approx(masses @ np.arange(3001), rel=1e-9)


def test_wide_cliques_are_drawn_as_a_chain_would_draw_them(db):
    """A variable of the grid has more contexts than a bundle has worlds."""
    db.execute("CREATE TABLE site(id INTEGER PRIMARY KEY, x)")
    db.executemany("INSERT INTO site VALUES (?, 0)", zip(range(49)))
    pdbsqlite.uncertain_column(db, "site", "x", [0, 1, 2])
    near = "b.id IN (a.id + 1, a.id + 7)"
    pdbsqlite.factor(db, "near", f"SELECT 0.5 * (a.x = b.x) + 0.1 * a.x * sin(a.id) FROM site a JOIN site b ON {near}")
    pairs = f"FROM site a JOIN site b ON {near} WHERE a.x = b.x AND a.id < 9"
    truth = sum(row.probability for row in pdbsqlite.marginals(db, f"SELECT a.id, b.id {pairs}"))
    query = f"SELECT count(*) * (SELECT max(x) >= 0 FROM site) {pairs}"
    assert "sampler: independent" in pdbsqlite.explain(db, query, measures=1)
    (row,) = pdbsqlite.expectations(db, query)
    assert abs(row.mean - truth) <= Z * row.stderr


def test_an_executor_draws_the_same_worlds(db):
    hidden_chain(db, 100, 3, 1)
    query = "SELECT state, avg(t) FROM step GROUP BY state"
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert list(pdbsqlite.expectations(db, query, executor=pool)) == list(pdbsqlite.expectations(db, query))


def test_an_uncertain_column_as_the_number(db):
    masses = hidden_chain(db, 100, 2, 1)
    found = pdbsqlite.expectations(db, "SELECT t, state FROM step")
    assert {row.stderr for row in found} == {0}
    assert sum(1 - row.mean for row in found) == pytest.approx(masses @ np.arange(101))
