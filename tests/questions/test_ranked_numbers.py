"""The likeliest worlds of models with numbers, beside a sorted listing."""

import itertools
import math

import numpy as np
import pytest
from closed_forms import table
from scipy import stats

import pdbsqlite
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._questions import ranked

EACH = "SELECT id, x FROM t"


def counts(db, distribution, count):
    table(db, "t(id INTEGER PRIMARY KEY, x, label DEFAULT 0)", ((k, None, 0) for k in range(count)))
    pdbsqlite.uncertain_number(db, "t", "x", distribution)


def check(db, query, most, domains, log_weight):
    """The query's last column holds a world's values, in the order of its first."""
    truth = {world: log_weight(*world) for world in itertools.product(*domains)}
    best = np.array([own for own in sorted(truth.values(), reverse=True)[:most] if own > -math.inf])
    rows = sorted(pdbsqlite.most_likely(db, query, n=most), key=lambda row: (row.rank, row[0]))
    worlds = [list(own) for _, own in itertools.groupby(rows, lambda row: row.rank)]
    found = [tuple(row[1] for row in own) for own in worlds]
    assert len(set(found)) == len(best)
    assert [truth[own] for own in found] == pytest.approx(best, abs=1e-9)
    assert [own[0].log_weight for own in worlds] == pytest.approx(best - best[0], abs=1e-9)


def poisson(x, rate):
    return x * math.log(rate) - math.lgamma(x + 1)


@pytest.mark.parametrize("most", [2, 7, 60])
def test_independent_counts(db, most):
    rates = [0.5, 2, 3.5]  # the second has two modes
    counts(db, "poisson(0.5 + 1.5 * id)", 3)
    check(db, EACH, most, [range(15)] * 3, lambda *x: sum(map(poisson, x, rates)))


def test_fewer_worlds_than_are_asked_for(db):
    counts(db, "binomial(2, id * 0.3)", 3)
    check(db, EACH, 20, [range(3)] * 3, lambda *x: stats.binom.logpmf(x, 2, [0, 0.3, 0.6]).sum())


def test_the_nearest_of_many_counts(db):
    counts(db, "poisson(0.9 - id / 1e5)", 50_000)
    rows = pdbsqlite.most_likely(db, "SELECT total(x * (id + 1)) FROM t", n=4)
    assert [row.value for row in rows] == [0, 1, 2, 3]
    assert [row.log_weight for row in rows] == pytest.approx(np.log([1, 0.9, 0.89999, 0.89998]))


@pytest.mark.parametrize(
    ("kind", "select", "weight"),
    [
        (
            "constraint",
            "SELECT 1 FROM (SELECT sum(x) AS n FROM t) WHERE n <> 9",
            lambda *x: 0 if sum(x) == 9 else -math.inf,
        ),
        (
            "factor",
            "SELECT -abs(a.x - 2 * b.x) FROM t a JOIN t b ON b.id = (a.id + 1) % 3",
            lambda a, b, c: -abs(a - 2 * b) - abs(b - 2 * c) - abs(c - 2 * a),
        ),
        ("factor", "SELECT length(printf('%d', x * x)) FROM t WHERE id = 1", lambda a, b, c: len(str(b * b))),
    ],
)
def test_counts_under_factors(db, kind, select, weight):
    counts(db, "poisson(1.3 + id)", 3)
    getattr(pdbsqlite, kind)(db, "own", select)
    check(db, EACH, 25, [range(16)] * 3, lambda *x: sum(map(poisson, x, [1.3, 2.3, 3.3])) + weight(*x))


def test_a_factor_that_pulls_a_count_far_beyond_its_prior(db):
    counts(db, "poisson(2)", 1)
    pdbsqlite.factor(db, "seen", "SELECT pdb_log_density('normal', 500, x, 3) FROM t")
    check(db, EACH, 300, [range(1000)], lambda x: poisson(x, 2) - (x - 500) ** 2 / 18)


def test_labels_counts_rows_and_real_numbers_together(db):
    counts(db, "poisson(1.5)", 2)
    pdbsqlite.uncertain_column(db, "t", "label", [0, 1, 2])
    pdbsqlite.factor(db, "own", "SELECT 0.3 * label - abs(x - 2.1 * label) FROM t WHERE id = 0")
    pdbsqlite.factor(db, "lean", "SELECT -0.7 * label FROM t WHERE id = 1")
    table(db, "s(p)", [(0.6,)])
    pdbsqlite.uncertain_rows(db, "s", "p")
    table(db, "u(y, z)", [(None, None)])
    pdbsqlite.uncertain_number(db, "u", "y", "normal(4, 1)")
    pdbsqlite.uncertain_number(db, "u", "z", "gamma(3, 1)")
    pdbsqlite.factor(db, "seen", "SELECT -z FROM u")
    query = f"""{EACH} UNION ALL SELECT id + 2, label FROM t UNION ALL SELECT 4, count(*) FROM s
        UNION ALL SELECT 5, round(y + z, 3) FROM u"""

    def weight(a, b, one, other, rows, _):
        tied = poisson(a, 1.5) + 0.3 * one - abs(a - 2.1 * one)
        return tied + poisson(b, 1.5) - 0.7 * other + rows * math.log(1.5)

    check(db, query, 40, [range(12), range(12), range(3), range(3), range(2), [5]], weight)


def test_labels_under_a_count_that_are_tied_to_numbers(db):
    counts(db, "binomial(1, 0.4)", 4)
    pdbsqlite.uncertain_column(db, "t", "label", [0, 1, 2, 3])
    pdbsqlite.constraint(db, "apart", "SELECT 1 FROM t a JOIN t b USING (label) WHERE a.id < b.id")
    pdbsqlite.factor(db, "own", "SELECT x * label * (id + 1) / 7.0 FROM t")

    def weight(*world):
        gains = [x * (label * (k + 1) / 7 + math.log(0.4 / 0.6)) for k, (x, label) in enumerate(zip(world, world[4:]))]
        return sum(gains) if len(set(world[4:])) == 4 else -math.inf

    check(db, f"{EACH} UNION ALL SELECT id + 4, label FROM t", 30, [range(2)] * 4 + [range(4)] * 4, weight)


def test_clusters_beside_counts(db):
    counts(db, "poisson(1.5)", 1)
    table(db, "m(id INTEGER PRIMARY KEY, c)", [(1, None), (2, None)])
    pdbsqlite.uncertain_clusters(db, "m", "c")
    pdbsqlite.factor(db, "alike", "SELECT 0.8 FROM m a JOIN m b USING (c) WHERE a.id < b.id")
    query = f"{EACH} UNION ALL SELECT 1, count(DISTINCT c) FROM m"
    check(db, query, 9, [range(12), [1, 2]], lambda x, clusters: poisson(x, 1.5) - 0.8 * clusters)


def test_a_search_that_runs_out_of_time_gives_the_best_world(db, monkeypatch):
    counts(db, "poisson(3.5)", 2)
    pdbsqlite.factor(db, "own", "SELECT -abs(x - id) * 5 FROM t")
    monkeypatch.setattr(ranked, "budget_for", lambda *_: Budget(1e9, 1e9, 1e9, deadline=0))
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="likeliest 1 of 5 worlds"):
        assert [row[:3] for row in pdbsqlite.most_likely(db, EACH, n=5)] == [(0, 0, 1), (1, 1, 1)]


@pytest.mark.parametrize(
    ("distribution", "factor", "cause"),
    [
        ("normal(0, 1)", None, "no second likeliest value; nothing else"),
        ("normal(0, 1)", "SELECT x * label FROM t", "no second likeliest value; factors tie.*marginals"),
        ("poisson(30)", "SELECT -abs(sum(x) - 100) FROM t", "needs an exact search.*too many settings"),
    ],
)
def test_what_cannot_be_ranked(db, distribution, factor, cause):
    counts(db, distribution, 5)
    pdbsqlite.uncertain_column(db, "t", "label", [0, 1])
    if factor:
        pdbsqlite.factor(db, "own", factor)
    with pytest.raises(pdbsqlite.Error, match=cause):
        pdbsqlite.most_likely(db, EACH, n=2)
