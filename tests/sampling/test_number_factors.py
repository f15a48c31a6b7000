"""Numbers under factors, beside linear algebra, quadrature and closed forms."""

import math

import numpy as np
import pytest
from closed_forms import table
from scipy import integrate, stats
from worlds import Z

import pdbsqlite
from benchmarks.workloads.numbers import schools
from pdbsqlite._sampling.numbers.density import Density
from pdbsqlite._sampling.numbers.hamiltonian import Hamiltonian


def numbers(db, distribution, count=1):
    table(db, "t(id INTEGER PRIMARY KEY, x)", ((k, None) for k in range(count)))
    pdbsqlite.uncertain_number(db, "t", "x", distribution)


def assert_means(db, query, truths, **options):
    rows = pdbsqlite.expectations(db, query, **{"tolerance": 0.03} | options)
    assert len(rows) == len(truths)
    for row in rows:
        assert 0 < row.stderr <= 0.031 * row.stddev
        assert abs(row.mean - truths[row.value]) <= Z * row.stderr


def assert_chance(db, query, truth, **options):
    (row,) = pdbsqlite.marginals(db, query, **options)
    assert abs(row.probability - truth) <= Z * row.stderr + 1e-9


def mean_under(weight, low, high, of=lambda x: x):
    return integrate.quad(lambda x: of(x) * weight(x), low, high)[0] / integrate.quad(weight, low, high)[0]


@pytest.mark.parametrize("seed", range(4))
def test_linear_gaussian_models_are_exact(db, seed):
    rng, count = np.random.default_rng(seed), 30
    numbers(db, "normal(id / 10.0, 1 + id % 3)", count)
    pairs = [(*rng.choice(count, 2, replace=False).tolist(), *rng.uniform(0.3, 2, 3).tolist()) for _ in range(40)]
    table(db, "edge(a, b, slope, seen, sd)", pairs)
    spelt = ["pdb_log_density('normal', seen, a.x - slope * b.x, sd)", "-pow((a.x - slope * b.x - seen) / sd, 2) / 2"]
    pdbsqlite.factor(db, "edges", f"SELECT {spelt[seed % 2]} FROM edge JOIN t a ON a.id = a JOIN t b ON b.id = b")
    precision = np.diag(1 / (1 + np.arange(count) % 3) ** 2)
    pull = precision @ np.arange(count) / 10
    for a, b, slope, seen, sd in pairs:
        row = (np.eye(count)[a] - slope * np.eye(count)[b]) / sd
        precision, pull = precision + np.outer(row, row), pull + row * seen / sd
    covariance = np.linalg.inv(precision)
    mean, each = covariance @ pull, sorted(pdbsqlite.expectations(db, "SELECT id, x FROM t"))
    assert [row.stderr for row in each] == [0] * count
    assert [row.mean for row in each] == pytest.approx(mean, abs=1e-9)
    assert [row.stddev for row in each] == pytest.approx(np.sqrt(np.diag(covariance)), abs=1e-9)
    (row,) = pdbsqlite.marginals(db, "SELECT count(*) FROM t HAVING sum(x) > ?", params=[mean.sum() + 1])
    assert row[1:] == pytest.approx((stats.norm.sf(1, 0, math.sqrt(covariance.sum())), 0), abs=1e-9)
    assert_means(
        db, "SELECT a.x * b.x FROM t a, t b WHERE a.id = 0 AND b.id = 1", {(): covariance[0, 1] + mean[0] * mean[1]}
    )
    assert [row.value for row in pdbsqlite.most_likely(db, "SELECT x FROM t ORDER BY id")] == pytest.approx(mean)
    if not seed:
        assert_means(db, "SELECT id, x FROM t", mean, sampler="gibbs")


def test_bounds_that_matter_are_not_taken_for_a_gaussian(db):
    numbers(db, "uniform(0, 3)")
    pdbsqlite.factor(db, "seen", "SELECT -x * x / 2 FROM t")
    assert_means(db, "SELECT x FROM t", {(): stats.truncnorm(0, 3).mean()})


@pytest.mark.parametrize("how", ["constraint", "given"])
def test_a_bound_on_one_number_is_exact_however_rare(db, how):
    numbers(db, "normal(0, 1)")
    given = "SELECT 1 FROM t WHERE x > 7" if how == "given" else None
    if how == "constraint":
        pdbsqlite.constraint(db, "far", "SELECT 1 FROM t WHERE x <= 7")
    (row,) = pdbsqlite.marginals(db, "SELECT 1 FROM t WHERE x > 7.1", given=given)
    assert row[1:] == pytest.approx((stats.norm.sf(7.1) / stats.norm.sf(7), 0))


@pytest.mark.parametrize(
    ("factor", "weight"),
    [
        ("-abs(x - 1) * 3", lambda x: -abs(x - 1) * 3),
        ("sin(3 * x) + sqrt(x * x + 1)", lambda x: math.sin(3 * x) + math.hypot(x, 1)),
        ("CASE WHEN x > 1 THEN 2 ELSE -exp(x) END", lambda x: 2 if x > 1 else -math.exp(x)),
        ("2 * pdb_ln(max(x, 0))", lambda x: 2 * math.log(x) if x > 0 else -math.inf),
        ("length(printf('%d', x))", lambda x: len(str(int(x)))),  # only SQLite can run it
    ],
)
@pytest.mark.every(2)
def test_factors_beside_quadrature(db, factor, weight):
    numbers(db, "normal(0, 1)")
    pdbsqlite.factor(db, "own", f"SELECT {factor} FROM t")
    edges = np.linspace(-9, 9, 36_001)
    grid = (edges[1:] + edges[:-1]) / 2
    mass = np.exp([weight(x) - x * x / 2 for x in grid])
    assert ("slow:" in pdbsqlite.explain(db, "SELECT 1 FROM t WHERE x > 0")) == ("printf" in factor)
    assert_chance(db, "SELECT 1 FROM t WHERE x > 0.5", mass[grid > 0.5].sum() / mass.sum(), tolerance=0.02)


def test_gradients_are_those_of_the_terms(db, monkeypatch):
    numbers(db, "gamma(3, 2)", 2)
    factors = [
        "a.x * b.x / (1 + a.x)",
        "-pow(a.x, b.x) - abs(a.x - b.x)",
        "ln(a.x) * exp(-b.x) + sqrt(a.x + b.x)",
        "sin(a.x) * cos(b.x) + atan(a.x) + tanh(b.x)",
        "min(a.x, b.x) - max(a.x, 2 * b.x, 1)",
        "pdb_log_density('student_t', 1, a.x, b.x, a.x) + pdb_log_density('beta', 0.3, a.x, b.x)",
        "(SELECT avg(x) - max(x) FROM t)",
    ]
    for k, own in enumerate(factors):
        pdbsqlite.factor(db, f"f{k}", f"SELECT {own} FROM t a, t b WHERE a.id < b.id")
    assert "slow:" not in pdbsqlite.explain(db, "SELECT 1 FROM t WHERE x > 1")
    densities, terms = [], Density.terms
    monkeypatch.setattr(Density, "terms", lambda self, state: densities.append((self, state)) or terms(self, state))
    with pytest.warns(pdbsqlite.ConvergenceWarning):
        pdbsqlite.expectations(db, "SELECT id, x FROM t", seconds=0.01)
    (density, start), step = densities[0], 1e-7
    state = np.random.default_rng(0).uniform(0.2, 3, start.shape)
    found = density.gradient(state)
    for k, change in enumerate(np.eye(2)[:, :, None] * step):
        slope = (density.terms(state + change).sum(0) - density.terms(state - change).sum(0)) / (2 * step)
        assert found[k] == pytest.approx(slope, abs=1e-5)
    db.executemany("UPDATE t SET x = ? WHERE id = ?", zip(state[:, 0].tolist(), range(2)))
    first = [db.execute(f"SELECT {own} FROM t a, t b WHERE a.id < b.id").get for own in factors]
    assert density.terms(state)[:, 0].sum() == pytest.approx(
        sum(first) + stats.gamma.logpdf(state[:, 0], 3, 0, 0.5).sum()
    )


def test_eight_schools(db):
    """With the effects integrated out, mu is normal for each tau."""
    schools(db)
    y, sd = np.array(db.execute("SELECT y, sd FROM school").fetchall()).T

    def weight(tau):
        return stats.cauchy.pdf(tau, 0, 5) * stats.multivariate_normal.pdf(y, None, np.diag(sd**2 + tau**2) + 25) * 1e14

    mu = mean_under(weight, 0, 200, lambda tau: (y / (sd**2 + tau**2)).sum() / ((1 / (sd**2 + tau**2)).sum() + 1 / 25))
    truths = {"mu": mu, "tau": mean_under(weight, 0, 200)}
    assert list(truths.values()) == pytest.approx([4.41, 3.60], abs=0.03)
    assert_means(db, "SELECT 'mu', mu FROM district UNION ALL SELECT 'tau', tau FROM district", truths)


@pytest.mark.parametrize("distribution", ["student_t(5, 0, 1)", "exponential(1)"])
@pytest.mark.every(2)
def test_numbers_that_are_all_but_equal(db, distribution):
    numbers(db, distribution, 2)
    pdbsqlite.factor(db, "tie", "SELECT -pow((a.x - b.x) * 1e4, 2) FROM t a, t b WHERE a.id < b.id")
    law = stats.t(5) if "t(5" in distribution else stats.expon()
    truth = mean_under(lambda x: law.pdf(x) ** 2, max(law.support()[0], -40), 40, abs)
    assert_means(db, "SELECT abs(x) FROM t WHERE id = 0", {(): truth})


@pytest.mark.soak
def test_ordered_numbers_are_order_statistics(db):
    numbers(db, "uniform(0, 1)", 8)
    pdbsqlite.constraint(db, "order", "SELECT 1 FROM t a JOIN t b ON b.id = a.id + 1 WHERE a.x > b.x")
    assert_means(db, "SELECT id, x FROM t", (np.arange(8) + 1) / 9)


@pytest.mark.soak
def test_rare_evidence_on_a_mean(db):
    numbers(db, "normal(0, 1)", 100)
    given = "SELECT 1 FROM (SELECT avg(x) AS mean FROM t) WHERE mean > 0.4"
    assert_means(db, "SELECT avg(x) FROM t", {(): stats.truncnorm(4, np.inf).mean() / 10}, given=given)


@pytest.mark.soak
def test_poissons_with_a_fixed_sum_are_multinomial(db):
    numbers(db, "poisson(id + 1)", 4)
    given = "SELECT 1 FROM (SELECT sum(x) AS n FROM t) WHERE n = 15"
    assert_means(db, "SELECT id, x FROM t", 1.5 * (np.arange(4) + 1), given=given)


def test_a_feature_weighs_a_number(db):
    numbers(db, "exponential(3)")
    pdbsqlite.feature(db, "size", "SELECT id, x AS pdb_value FROM t")
    db.execute("INSERT INTO pdb_weights VALUES ('size', '[0]', 1)")
    assert_means(db, "SELECT x FROM t", {(): 0.5})


def test_a_label_and_a_number_inform_each_other(db):
    numbers(db, "normal(0, 1)")
    table(db, "state(faulty)", [(0,)])
    pdbsqlite.uncertain_column(db, "state", "faulty", [0, 1])
    pdbsqlite.factor(db, "seen", "SELECT pdb_log_density('normal', 2.5, x + 3 * faulty, 0.5) FROM t, state")
    sound, faulty = stats.norm.pdf(2.5, [0, 3], math.sqrt(1.25))
    share = faulty / (sound + faulty)
    assert_chance(db, "SELECT 1 FROM state WHERE faulty", share, tolerance=0.02)
    assert_means(db, "SELECT x FROM t", {(): (2.5 - 3 * share) / 1.25})
    (best,) = pdbsqlite.most_likely(db, "SELECT faulty, x FROM t, state")
    assert best == pytest.approx((1, -0.4), abs=1e-4)


def test_one_seed_gives_one_answer(db):
    numbers(db, "gamma(2, 1)")
    pdbsqlite.factor(db, "own", "SELECT -x * x FROM t")
    first, second = (list(pdbsqlite.expectations(db, "SELECT x FROM t", samples=1000, threads=k)) for k in (1, 2))
    assert first == second


def test_thin_and_burn_in_count_for_numbers(db, monkeypatch):
    numbers(db, "gamma(2, 1)", 3)
    pdbsqlite.factor(db, "own", "SELECT -x * x FROM t")
    moves, move = [], Hamiltonian.move
    monkeypatch.setattr(Hamiltonian, "move", lambda *own: moves.append(1) or move(*own))

    def count(**options):
        moves.clear()
        pdbsqlite.expectations(db, "SELECT id, x FROM t", samples=512, **options)
        return len(moves)

    assert count(thin=12, burn_in=5) - count() == 4 * (5 + 2) - 2  # four sweeps to each world of 256 chains


def test_chains_in_distant_modes_warn(db):
    numbers(db, "normal(0, 10)", 6)
    pdbsqlite.factor(db, "wells", "SELECT -1e3 * pow(abs(a.x + b.x) - 20, 2) - 1e3 * pow(a.x - b.x, 2) FROM t a, t b")
    pdbsqlite.factor(db, "lean", "SELECT 0.05 * x FROM t")
    with pytest.warns(pdbsqlite.ConvergenceWarning):
        pdbsqlite.marginals(db, "SELECT 1 FROM t WHERE id = 0 AND x > 0", seconds=1)


@pytest.mark.parametrize(
    ("kind", "select", "cause"),
    [
        ("constraint", "SELECT 1 FROM t WHERE x < 1 OR x > 0", "world.*own"),
        ("constraint", "SELECT 1 FROM t WHERE x * x + 1 > 0", "world.*own"),
        ("factor", "SELECT x * x FROM t", "own.*without limit"),
        ("factor", "SELECT pdb_log_density('gauss', x, 0, 1) FROM t", "gauss"),
    ],
)
def test_a_model_without_a_distribution_is_refused(db, kind, select, cause):
    numbers(db, "normal(0, 1)")
    with pytest.raises(pdbsqlite.Error, match=cause):
        getattr(pdbsqlite, kind)(db, "own", select)
        pdbsqlite.expectations(db, "SELECT x FROM t", seconds=0.5)


@pytest.mark.parametrize(
    "value",
    [
        "3 - 2 * x",
        "abs(x) + 1",
        "2 * max(x, 0)",
        "iif(x > 0, x, 0) * id",
        "(SELECT sum(coalesce(nullif(x, 1), 0)) FROM t)",
    ],
)
def test_whole_numbers_beside_unbounded_reals_are_native(db, value):
    numbers(db, "cauchy(0, 1)", 2)
    pdbsqlite.factor(db, "own", f"SELECT -pow({value}, 2) FROM t")
    assert "slow:" not in pdbsqlite.explain(db, "SELECT 1 FROM t WHERE x > 0")
