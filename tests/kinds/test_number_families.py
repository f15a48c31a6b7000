"""Each family's density, tails, moments and draws, beside scipy.stats."""

import math

import numpy as np
import pytest
from scipy import stats
from worlds import Z

import pdbsqlite
from pdbsqlite._graph.families import FAMILIES

LAWS = {
    "normal(2, 3)": stats.norm(2, 3),
    "lognormal(0.5, 0.4)": stats.lognorm(0.4, scale=math.exp(0.5)),
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "triangular(1, 2, 5)": stats.triang(0.25, 1, 4),
    "triangular(1, 1, 5)": stats.triang(0, 1, 4),
    "triangular(1, 5, 5)": stats.triang(1, 1, 4),
    "exponential(0.5)": stats.expon(scale=2),
    "gamma(2.5, 4)": stats.gamma(2.5, scale=0.25),
    "gamma(0.4, 1)": stats.gamma(0.4),
    "beta(2, 5)": stats.beta(2, 5),
    "beta(0.5, 0.7)": stats.beta(0.5, 0.7),
    "student_t(9, 1, 2)": stats.t(9, 1, 2),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "poisson(3.5)": stats.poisson(3.5),
    "poisson(1e6)": stats.poisson(1e6),
    "binomial(12, 0.3)": stats.binom(12, 0.3),
}
each_law = pytest.mark.parametrize("call", LAWS)


def declared(db, call, rows=1):
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, x)")
    db.executemany("INSERT INTO t VALUES (?, NULL)", zip(range(rows)))
    pdbsqlite.uncertain_number(db, "t", "x", call)
    return LAWS.get(call)


def chance(db, condition, **options):
    rows = pdbsqlite.marginals(db, f"SELECT 1 FROM t WHERE {condition}", **options)
    assert all(row.stderr == 0 for row in rows)
    return sum(row.probability for row in rows)


def test_every_family_is_tried():
    assert {call.partition("(")[0] for call in LAWS} == {family.name for family in FAMILIES}


@each_law
def test_densities(db, call):
    law, (name, _, rest) = LAWS[call], call.partition("(")
    for x in [-7, -0.5, 0.25, 2.5, 3, 40, *law.ppf([0.01, 0.5, 0.99]).tolist()]:
        truth = (law.logpmf if hasattr(law, "pmf") else law.logpdf)(x)
        assert db.execute(f"SELECT pdb_log_density('{name}', ?, {rest}", (x,)).get == pytest.approx(truth, rel=1e-8)


@each_law
def test_tails_and_intervals_are_exact(db, call):
    law = declared(db, call)
    low, middle, high, far = (*law.ppf([0.05, 0.4, 0.9]).tolist(), float(law.isf(1e-12)))
    at = law.pmf if hasattr(law, "pmf") else lambda _: 0
    assert chance(db, f"x <= {low!r}") == pytest.approx(law.cdf(low), abs=1e-9)
    assert chance(db, f"x < {middle!r}") == pytest.approx(law.cdf(middle) - at(middle), abs=1e-9)
    assert chance(db, f"3 - 2 * x < {3 - 2 * high!r}") == pytest.approx(law.sf(high), abs=1e-9)
    between = law.cdf(high) - law.cdf(middle) + at(middle)
    assert chance(db, f"x BETWEEN {middle!r} AND {high!r}") == pytest.approx(between, abs=1e-9)
    assert chance(db, f"x NOT BETWEEN {middle!r} AND {high!r}") == pytest.approx(1 - between, abs=1e-9)
    if law.support()[1] == math.inf:
        assert chance(db, f"x > {far!r}") == pytest.approx(law.sf(far), rel=1e-6, abs=0)


@pytest.mark.parametrize("call", [call for call in LAWS if "cauchy" not in call])
def test_moments_and_quantiles_are_exact(db, call):
    law = declared(db, call)
    (row,) = pdbsqlite.expectations(db, "SELECT x FROM t", level=0.9)
    assert row.stderr == 0
    assert [row.mean, row.stddev, row.low, row.high] == pytest.approx([law.mean(), law.std(), *law.ppf([0.05, 0.95])])


@each_law
@pytest.mark.every(3)
def test_draws(db, call):
    """Worlds' shares below seven quantiles, within the Dvoretzky-Kiefer-Wolfowitz bound."""
    law, samples = declared(db, call), 100_000
    edges = law.ppf([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
    query = "SELECT key FROM t, json_each(?) WHERE x <= value"
    found = pdbsqlite.marginals(db, query, params=[str(edges.tolist())], sampler="gibbs", samples=samples)
    shares = np.bincount([row.value for row in found], [row.probability for row in found], len(edges))
    assert all(row.stderr > 0 for row in found)
    assert abs(shares - law.cdf(edges)).max() <= math.sqrt(math.log(2 / 1e-8) / (2 * samples))


@pytest.mark.parametrize("call", [call for call in LAWS if "1e6" not in call])
@pytest.mark.every(7)
def test_a_density_in_a_factor_gives_its_family(db, call):
    """The chains read it as gates, and its derivative too."""
    law, (name, _, rest) = LAWS[call], call.partition("(")
    is_whole, middle = hasattr(law, "pmf"), float(law.ppf(0.4))
    declared(db, prior := "poisson(4)" if is_whole else "cauchy(1, 3)")
    own = prior.replace("(", "', x, ")
    pdbsqlite.factor(db, "law", f"SELECT pdb_log_density('{name}', x, {rest} - pdb_log_density('{own} FROM t")
    (row,) = pdbsqlite.marginals(db, "SELECT 1 FROM t WHERE x <= ?", params=[middle])
    assert abs(row.probability - law.cdf(middle)) <= Z * row.stderr


@pytest.mark.parametrize("call", ["cauchy(1, 2)", "student_t(1, 0, 1)"])
@pytest.mark.parametrize("query", ["SELECT x FROM t", "SELECT avg(x) FROM t", "SELECT abs(x) FROM t"])
def test_a_mean_that_does_not_exist_is_not_settled(db, call, query):
    declared(db, call)
    with pytest.warns(pdbsqlite.ConvergenceWarning):
        (row,) = pdbsqlite.expectations(db, query, seconds=0.3)
    assert row.stderr != 0
