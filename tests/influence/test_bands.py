"""The influences of uncertain numbers, beside SciPy's distributions and beside sampling."""

import json
import math

import numpy as np
import pytest
from closed_forms import table
from scipy import integrate, stats
from worlds import Z

import pdbsqlite

LAWS = {
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(0.5, 0.7)": stats.lognorm(0.7, scale=math.exp(0.5)),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "triangular(-1, 1, 3)": stats.triang(0.5, -1, 4),
    "triangular(0, 0, 3)": stats.triang(0, 0, 3),
    "triangular(0, 3, 3)": stats.triang(1, 0, 3),
    "exponential(0.5)": stats.expon(scale=2),
    "gamma(2.5, 2)": stats.gamma(2.5, scale=0.5),
    "beta(2, 3)": stats.beta(2, 3),
    "student_t(3, 1, 2)": stats.t(3, 1, 2),
    "poisson(0.6)": stats.poisson(0.6),
    "poisson(7)": stats.poisson(7),
    "binomial(9, 0.3)": stats.binom(9, 0.3),
    "binomial(1, 0.6)": stats.binom(1, 0.6),
}


def numbers(db, law, count=1):
    table(db, "t(id INTEGER PRIMARY KEY, x)", ((k + 1, 0) for k in range(count)))
    pdbsqlite.uncertain_number(db, "t", "x", law)


def band(row):
    return [sign * math.inf if end is None else end for sign, end in zip((-1, 1), json.loads(row.setting))]


def over(law, function, low, high):
    """E[function(X); low < X <= high]."""
    if hasattr(law.dist, "pmf"):
        return sum(function(x) * law.pmf(x) for x in range(80) if low < x <= high)
    low, high = np.clip([low, high], *law.support())
    return integrate.quad(lambda x: function(x) * law.pdf(x), low, high, epsabs=0, epsrel=1e-10)[0]


@pytest.mark.parametrize("name", LAWS)
def test_each_family(db, name):
    numbers(db, name)
    law = LAWS[name]
    means = pdbsqlite.influences(db, "SELECT 3 * x FROM t", measures=1)
    within = pdbsqlite.influences(db, "SELECT 1 FROM t WHERE x >= 0.5 AND -2 * x > -4")
    assert sum(row.chance for row in means) == sum(row.chance for row in within) == pytest.approx(1)
    for mean, row in zip(means, within):
        low, high = band(row)
        chance = law.cdf(high) - law.cdf(low)
        assert (mean.chance, mean.conditional) == pytest.approx((chance, 3 * over(law, float, low, high) / chance))
        inside = max(law.cdf(min(high, 2 - 1e-12)) - law.cdf(max(low, 0.5)), 0)
        assert (row.conditional, row.stderr) == pytest.approx((inside / chance, 0), abs=1e-9)


@pytest.mark.parametrize("limit", [-1, 0.3, 4, 20])
@pytest.mark.parametrize("weight", [0.001, -1, 30])
def test_a_sum_of_normals_against_a_limit(db, limit, weight):
    numbers(db, "normal(0, 1)", 2)
    spread = math.hypot(1, weight) / 2
    query = f"SELECT 1 FROM t a, t b WHERE a.id = 1 AND b.id = 2 AND a.x + {weight} * b.x > {limit * spread}"
    found = pdbsqlite.influences(db, query)
    assert len(found) == 8
    likeliest = max(row.conditional for row in found)
    for row in found:
        own, other = (1, weight) if row.key == 1 else (weight, 1)
        low, high = np.clip(band(row), -40, 40)
        steep = limit * spread / own + abs(other / own) * np.array([-8, 0, 8])
        true = (
            4
            * integrate.quad(
                lambda x, own=own, other=other: (
                    stats.norm.pdf(x) * stats.norm.sf((limit * spread - own * x) / abs(other))
                ),
                low,
                high,
                points=steep[(steep > low) & (steep < high)],
                epsabs=0,
                epsrel=1e-10,
                limit=200,
            )[0]
        )
        assert row.conditional == pytest.approx(true, abs=1e-8 * likeliest)


@pytest.mark.parametrize(("test", "values"), [("> 9", range(10, 80)), ("= 4", [4]), ("BETWEEN 2 AND 5.5", range(2, 6))])
def test_a_sum_of_poissons(db, test, values):
    numbers(db, "poisson(id)", 3)
    found = pdbsqlite.influences(db, f"SELECT 1 FROM (SELECT sum(x) AS total FROM t) WHERE total {test}")
    assert {row.key for row in found} == {1, 2, 3}
    for row in found:
        rest = stats.poisson(6 - row.key)
        true = over(stats.poisson(row.key), lambda x, rest=rest: rest.pmf(np.array(values) - x).sum(), *band(row))
        assert row.conditional == pytest.approx(true / row.chance, abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"sampler": "block"}])
def test_a_number_bears_through_a_factor(db, options):
    numbers(db, "normal(0, 1)", 3)
    pdbsqlite.factor(db, "near", "SELECT -pow(a.x - b.x, 2) FROM t a, t b WHERE a.id = 1 AND b.id = 2")
    found, sd = pdbsqlite.influences(db, "SELECT x FROM t WHERE id = 1", measures=1, **options), math.sqrt(3 / 5)
    assert [(row.key, row.stderr > 0) for row in found] == [(key, bool(options)) for key in (1, 2) for _ in range(4)]
    for row in found:
        true = (1 if row.key == 1 else 2 / 3) * sd * stats.truncnorm(*np.divide(band(row), sd)).mean()
        assert abs(row.conditional - true) <= Z * row.stderr + 1e-9


@pytest.mark.parametrize(
    ("query", "measures"),
    [
        ("SELECT id FROM t WHERE x > 0.3 OR x < -1", None),
        ("SELECT id % 2 FROM t JOIN r USING (id) WHERE x BETWEEN 0 AND 1 AND id > 1", None),
        ("SELECT id FROM t WHERE x < 0.5 AND id > 1 ORDER BY id LIMIT 2", None),
        ("SELECT 1 FROM t GROUP BY id > 0 HAVING avg(x) BETWEEN 0.2 AND 0.8", None),
        ("SELECT count(*) FROM t WHERE x > 1", 1),
        ("SELECT sum(id * x + 1) FROM t JOIN r USING (id)", 1),
        ("SELECT id, 2 * x + 5 FROM t JOIN r USING (id)", 1),
    ],
)
def test_exact_and_sampled_agree(db, query, measures):
    numbers(db, "normal(id / 4.0, 1)", 4)
    pdbsqlite.factor(db, "near", "SELECT -pow(a.x + b.x, 2) FROM t a, t b WHERE a.id = 1 AND b.id = 2")
    table(db, "r(id INTEGER PRIMARY KEY)", zip(range(1, 5)))
    pdbsqlite.uncertain_rows(db, "r", 0.6)
    exact = pdbsqlite.influences(db, query, measures=measures, top=20)
    assert all(row.stderr == 0 for row in exact)
    exact = {row[:-4]: row for row in exact}
    sampled = pdbsqlite.influences(db, query, measures=measures, top=20, evaluator="naive", samples=8192)
    assert len(sampled) >= len(exact) / 2 > 0
    for row in sampled:
        assert row.stderr > 0 and abs(row.conditional - exact[row[:-4]].conditional) <= Z * row.stderr


def test_a_row_without_a_closed_form_is_sampled_alone(db):
    numbers(db, "gamma(2, 1)", 2)
    found = pdbsqlite.influences(
        db, "SELECT 'one' FROM t WHERE id = 1 AND x > 2 UNION SELECT 'both' FROM t GROUP BY id > 0 HAVING sum(x) > 4"
    )
    assert {(row.value, row.key, row.stderr > 0) for row in found} == {
        ("one", 1, False),
        ("both", 1, True),
        ("both", 2, True),
    }
    assert len({row.setting for row in found}) == 4
