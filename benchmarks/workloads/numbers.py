"""Numbers with error, and missing ones."""

import math
import random
from functools import partial

import numpy as np

import pdbsqlite
from benchmarks.workloads.registry import add, by_sql, table


def sensors(db, n):
    rng = np.random.default_rng(8)
    reading, sigma = rng.normal(20, 3, n).round(2), rng.uniform(0.5, 2, n).round(2)
    rows = zip(range(n), (k // 100 for k in range(n)), reading.tolist(), sigma.tolist(), reading.tolist())
    table(db, "sensor(id INTEGER PRIMARY KEY, site INT, reading REAL, sigma REAL, actual REAL)", rows)
    pdbsqlite.uncertain_number(db, "sensor", "actual", "normal(reading, sigma)")
    return reading, sigma


def too_hot(_, data):
    return {(i,): math.erfc((25 - mean) / sigma / math.sqrt(2)) / 2 for i, (mean, sigma) in enumerate(zip(*data))}


def drifting(db, n=1000):
    """A random walk seen through noise, with a fifth of the readings missing."""
    rng = np.random.default_rng(9)
    seen = np.where(rng.random(n) < 0.2, np.nan, 20 + 3 * np.sin(np.arange(n) / 30) + rng.normal(size=n))
    table(db, "series(t INTEGER PRIMARY KEY, seen REAL, level REAL)", ((t, v, 20) for t, v in enumerate(seen.tolist())))
    pdbsqlite.uncertain_number(db, "series", "level", "uniform(10, 30)")
    pdbsqlite.factor(db, "noise", "SELECT -0.5 * pow(level - seen, 2) FROM series")
    pdbsqlite.factor(db, "drift", "SELECT -2 * pow(a.level - b.level, 2) FROM series a JOIN series b ON b.t = a.t + 1")
    return seen


def smoothed_levels(_, seen):
    step = np.diff(np.eye(len(seen)), axis=0)
    levels = np.linalg.solve(np.diag(~np.isnan(seen)) + 4 * step.T @ step, np.nan_to_num(seen))
    return {(t,): level for t, level in enumerate(levels)}


def demand(db, products=500, weeks=12):
    """Poisson forecasts. A product runs out if its weeks add up to more than its stock."""
    rng = np.random.default_rng(10)
    rate = rng.uniform(2, 20, (products, weeks))
    stock = (rate.sum(1) * rng.uniform(0.9, 1.3, products)).astype(int)
    table(db, "product(id INTEGER PRIMARY KEY, stock INT)", enumerate(stock.tolist()))
    table(
        db,
        "forecast(product INT, week INT, rate REAL, units INT)",
        ((*at, float(r), 0) for at, r in np.ndenumerate(rate)),
    )
    pdbsqlite.uncertain_number(db, "forecast", "units", "poisson(rate)")
    return rate.sum(1), stock


def runs_out(_, data):
    return {
        (i,): 1 - sum(math.exp(k * math.log(rate) - rate - math.lgamma(k + 1)) for k in range(stock + 1))
        for i, (rate, stock) in enumerate(zip(*data))
    }


def schools(db, is_centred=False):
    """Rubin's (1981) eight schools, with posteriordb's priors."""
    effects = zip((28, 8, -3, 7, -1, 1, 18, 12), (15, 10, 16, 11, 9, 11, 10, 18), [None] * 8)
    table(db, "school(y REAL, sd REAL, theta REAL)", effects)
    table(db, "district(mu REAL, tau REAL)", [(None, None)])
    pdbsqlite.uncertain_number(db, "district", "mu", "normal(0, 5)")
    pdbsqlite.uncertain_number(db, "district", "tau", "cauchy(0, 5)")
    pdbsqlite.constraint(db, "half", "SELECT 1 FROM district WHERE tau < 0")
    pdbsqlite.uncertain_number(db, "school", "theta", "uniform(-500, 500)" if is_centred else "normal(0, 1)")
    effect = "theta" if is_centred else "mu + tau * theta"
    pdbsqlite.factor(db, "seen", f"SELECT pdb_log_density('normal', y, {effect}, sd) FROM school, district")
    if is_centred:
        pdbsqlite.factor(db, "spread", "SELECT pdb_log_density('normal', theta, mu, tau) FROM school, district")


def rates(db, count):
    """Independent ones, each seen through a count. Returns the shapes, location and scale of their gamma posteriors."""
    seen = np.random.default_rng(0).poisson(4, count)
    table(db, "t(id INTEGER PRIMARY KEY, k, x)", ((*row, None) for row in enumerate(seen.tolist())))
    pdbsqlite.uncertain_number(db, "t", "x", "gamma(2, 1)")
    pdbsqlite.factor(db, "seen", "SELECT pdb_log_density('poisson', k, x) FROM t")
    return 2 + seen, 0, 1 / 2


def one_rate(db, count):
    """It is seen through many counts. Returns the same."""
    random = np.random.default_rng(0)
    hours = random.uniform(1, 2, count)
    table(db, "log(hours, k)", zip(hours.tolist(), (seen := random.poisson(3 * hours)).tolist()))
    table(db, "t(id INTEGER PRIMARY KEY, x)", [(0, None)])
    pdbsqlite.uncertain_number(db, "t", "x", "gamma(2, 1)")
    pdbsqlite.factor(db, "seen", "SELECT pdb_log_density('poisson', k, hours * x) FROM t, log")
    return [2 + seen.sum()], 0, 1 / (1 + hours.sum())


def incomes(db, n=20_000):
    """A twentieth of the incomes are missing; each is one of those seen in its region."""
    rng = random.Random(11)
    rows = ((i, i % 100, None if rng.random() < 0.05 else round(rng.lognormvariate(10, 0.5), 2)) for i in range(n))
    table(db, "person(id INTEGER PRIMARY KEY, region INT, income REAL)", rows)
    donors = "SELECT a.id, b.income FROM person a JOIN person b USING (region) WHERE a.income IS NULL AND b.income > 0"
    pdbsqlite.uncertain_column(db, "person", "income", donors, "income IS NULL")


HOT, BY_REGION = "SELECT id FROM sensor WHERE actual > 25", "SELECT region, avg(income) FROM person GROUP BY region"
add("sensor_alarm", partial(sensors, n=10_000), "marginals", HOT, too_hot)
add("sensor_mean", partial(sensors, n=10_000), "expectations", "SELECT site, avg(actual) FROM sensor GROUP BY site",
    by_sql("SELECT site, avg(reading) FROM sensor GROUP BY site"))  # fmt: skip
add("sensor_max", partial(sensors, n=10_000), "expectations", "SELECT site, max(actual) FROM sensor GROUP BY site")
add("sensor_smooth", drifting, "expectations", "SELECT t, level FROM series", smoothed_levels)
add("demand_runs_out", demand, "marginals",
    "SELECT id FROM product JOIN forecast ON product = id GROUP BY id HAVING sum(units) > stock", runs_out)  # fmt: skip
add("missing_income", incomes, "expectations", BY_REGION, by_sql(BY_REGION))
