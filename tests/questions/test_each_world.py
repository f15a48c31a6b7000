"""The likeliest worlds beside a sorted listing, and sampled worlds beside their chances."""

import math
from collections import Counter, defaultdict

import numpy as np
import pytest
from closed_forms import rooms, table
from random_constraints import as_if_large, random_constraints
from random_models import random_model
from worlds import Model, Z

import pdbsqlite

pytestmark = pytest.mark.filterwarnings("ignore::pdbsqlite.ModelWarning")
EVERYTHING = "SELECT id, x, y FROM t UNION ALL SELECT -id, 0, 0 FROM e"


def by_world(result, name):
    worlds = defaultdict(list)
    for row in result:
        worlds[getattr(row, name)].append(row)
    return list(worlds.values())


def check_ranking(model, query, most):
    truth = {frozenset(rows): chance for chance, (rows,) in model.worlds([query])}
    if truth:
        worlds = by_world(pdbsqlite.most_likely(model.connect(), query, n=most), "rank")
        best = np.log(sorted(truth.values(), reverse=True)[:most])
        found = [frozenset(row[:-2] for row in rows) for rows in worlds]
        assert len(set(found)) == len(best)
        assert [rows[0].log_weight for rows in worlds] == pytest.approx(best - best[0], abs=1e-9)
        assert np.log([truth[rows] for rows in found]) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("seed", range(32))
@pytest.mark.every(8)
def test_the_likeliest_worlds(seed):
    check_ranking(random_model(seed)[0], EVERYTHING, [2, 12, 40][seed % 3])


@pytest.mark.parametrize("seed", range(32))
@pytest.mark.every(8)
def test_the_likeliest_worlds_under_counts(seed):
    model = random_constraints(seed)[0]
    with as_if_large():
        check_ranking(model, f"SELECT t.* FROM (SELECT 1) LEFT JOIN {(model.columns or model.rows)[0][0]} t", 7)


def test_the_likeliest_groupings():
    factors = [("factor", "SELECT 2.1 - abs(a.id - b.id) FROM t a JOIN t b USING (c) WHERE a.id < b.id")]
    setup = "CREATE TABLE t(id INTEGER PRIMARY KEY, c); INSERT INTO t(id) VALUES (1), (2), (4), (8)"
    check_ranking(Model(setup, clusters=[("t", "c")], factors=factors), "SELECT * FROM t", 20)


def test_the_five_best_taggings(db):
    """Beside a Viterbi search that keeps five paths into each state."""
    rng = np.random.default_rng(0)
    emission, transition = rng.normal(size=(25, 9)), rng.normal(size=(9, 9))
    table(db, "tok(id INTEGER PRIMARY KEY, label)", ((k, 0) for k in range(25)))
    table(db, "step(a, b, w)", ((*at, float(w)) for at, w in np.ndenumerate(transition)))
    pdbsqlite.uncertain_column(db, "tok", "label", list(range(9)), probabilities=np.exp(emission))
    pdbsqlite.factor(
        db, "next", "SELECT w FROM tok x JOIN tok y ON y.id = x.id + 1 JOIN step ON a = x.label AND b = y.label"
    )
    paths = [(emission[0, label], [label]) for label in range(9)]
    for scores in emission[1:]:
        longer = ([(w + transition[path[-1], k] + scores[k], [*path, k]) for w, path in paths] for k in range(9))
        paths = [path for into in longer for path in sorted(into)[-5:]]
    best = sorted(paths, reverse=True)[:5]
    asked = "SELECT value ->> 1, log_weight FROM most_likely(?, '{n: 5}') ORDER BY rank"
    labels, weights = zip(*db.execute(asked, ["SELECT id, label FROM tok ORDER BY id"]))
    assert np.reshape(labels, (5, 25)).tolist() == [path for _, path in best]
    assert weights[::25] == pytest.approx([w - best[0][0] for w, _ in best])


def test_the_likeliest_of_many_independent_rows(db):
    table(db, "s(id INTEGER PRIMARY KEY, p)", ((k, 0.499 - k / 50_000) for k in range(20_000)))
    pdbsqlite.uncertain_rows(db, "s", "p")
    assert [row.value for row in pdbsqlite.most_likely(db, "SELECT total(id + 1) FROM s", n=4)] == [0, 1, 2, 3]
    assert db.execute("SELECT *, rank, log_weight FROM most_likely('SELECT count(*) FROM s')").fetchall() == [(0, 1, 0)]


@pytest.mark.parametrize("options", [{}, {"sampler": "gibbs"}])
def test_sampled_worlds_have_their_chances(db, options):
    counts, samples = rooms(db, 2, 8, -2.8, 0.8), 1000
    found = pdbsqlite.worlds(db, "SELECT room FROM lamp WHERE lit UNION ALL SELECT -1", samples=samples, **options)
    worlds = by_world(found, "world")
    assert (found.columns, [rows[0].world for rows in worlds]) == (("world", "room"), list(range(1, samples + 1)))
    seen = Counter(sum(row.value == 0 for row in rows) for rows in worlds)
    shares = np.cumsum([seen[k] for k in range(9)]) / samples
    assert abs(shares - np.cumsum(counts)).max() <= math.sqrt(math.log(2 / 1e-8) / (2 * samples))


def test_sampled_numbers(db):
    table(db, "t(x)", [(None,)])
    pdbsqlite.uncertain_number(db, "t", "x", "gamma(2, 1)")
    pdbsqlite.factor(db, "small", "SELECT -3 * x FROM t")
    count, mean = db.execute("SELECT count(DISTINCT world), avg(value) FROM worlds('SELECT x FROM t')").get
    assert count == 100
    assert abs(mean - 0.5) <= Z * math.sqrt(2 / 16 / 100)
    with pytest.raises(pdbsqlite.Error, match="uncertain numbers"):
        pdbsqlite.most_likely(db, "SELECT x FROM t", n=2)
