"""Clusters that fall into independent components, and rules that keep rows apart."""

import itertools
import math
import random
from collections import defaultdict

import numpy as np
import pytest
from closed_forms import table
from worlds import Model, Z, assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._grounding import tabulating
from pdbsqlite._kinds.clusters import chain, factors, listing
from pdbsqlite._questions import approach, choosing

TOGETHER = "FROM r x JOIN r y ON x.c = y.c AND x.id < y.id"
LISTED = "FROM pair JOIN r x ON x.id = a JOIN r y ON y.id = b WHERE x.c = y.c"
PAIRS, COUNT = f"SELECT x.id, y.id {TOGETHER}", "SELECT count(DISTINCT c) FROM r"
QUERIES = [
    PAIRS,
    COUNT,
    "SELECT amount % 2, count(DISTINCT c) FROM r GROUP BY 1",
    "SELECT c, sum(amount) FROM r GROUP BY c",
    "SELECT c FROM r GROUP BY c ORDER BY sum(amount) DESC, c LIMIT 2",
]
RULES = [
    f"SELECT 1 {TOGETHER} WHERE x.source = y.source",
    f"SELECT 1 {TOGETHER} WHERE x.source IS y.source AND x.amount > 2 AND y.amount > 2",
    "SELECT 1 FROM r x JOIN r y USING (c) WHERE x.label <> y.label",
    "SELECT 1 FROM r GROUP BY source, c HAVING count(*) > 1",
    "SELECT c FROM r GROUP BY c HAVING count(DISTINCT label) > 1",
]
NO_RULES = [
    f"SELECT 1 {TOGETHER} WHERE x.source = y.source AND x.amount > 4",
    f"SELECT 1 {TOGETHER} WHERE x.label < y.label",
    f"SELECT 1 {TOGETHER} WHERE x.label <> y.label AND x.source = y.source",
]
SIZES = [
    ("factor", "SELECT ln(count(*)) - 0.1 * count(*) * count(*) FROM r GROUP BY c"),
    ("factor", "SELECT 1.5 * (n = 3) - (n = 2) FROM (SELECT c, count(*) AS n FROM r GROUP BY c)"),
    ("factor", "SELECT 0.7 * count(DISTINCT c) + 2 FROM r"),
    ("factor", "SELECT -1.2 FROM r WHERE c = id"),
    ("factor", "SELECT -sum(0.5) * sum(1) FROM r GROUP BY c"),
    ("constraint", "SELECT 1 FROM r GROUP BY c HAVING count(*) > 2"),
]


def random_model(seed, rule, charge):
    rng, sources = random.Random(seed), ["NULL", 0, 1, "'a'", "'A'"]
    rows = ", ".join(
        f"({3 * k + 1}, {rng.choice(sources)}, {rng.choice(['NULL', 'NULL', 1, 2])}, {k + 1})" for k in range(7)
    )
    near = [(a, b) for a, b in itertools.combinations(range(7), 2) if (a < 4) == (b < 4) or rng.random() < 0.1]
    pairs = ", ".join(f"({3 * a + 1}, {3 * b + 1}, {rng.gauss(0.5, 2)})" for a, b in near if rng.random() < 0.85)
    setup = f"""CREATE TABLE r(id INTEGER PRIMARY KEY, source COLLATE NOCASE, label, amount, c INTEGER);
                CREATE TABLE pair(a, b, w); INSERT INTO pair VALUES {pairs};
                INSERT INTO r(id, source, label, amount) VALUES {rows};"""
    own = [("factor", f"SELECT w + {charge} {LISTED}"), ("factor", f"SELECT -{charge} {TOGETHER}")]
    if seed % 3 == 0:
        setup += "UPDATE r SET source = 5 + id, label = NULL WHERE id IN (4, 7);"
        own += [("constraint", "SELECT 1 FROM r x, r y WHERE x.id = 4 AND y.id = 7 AND x.c <> y.c")]
    return Model(setup, clusters=[("r", "c")], factors=own + [("constraint", rule)] * bool(rule))


@pytest.mark.parametrize("groupings", [listing.MOST_GROUPINGS, 2])
@pytest.mark.parametrize("seed", range(45))
@pytest.mark.every(14)
def test_components_against_listed_worlds(seed, groupings, monkeypatch):
    monkeypatch.setattr(tabulating, "_MOST_LISTED_WHOLE", 0)
    monkeypatch.setattr(listing, "MOST_GROUPINGS", groupings)
    monkeypatch.setattr(factors, "FEW_PAIRS", 1000 * (seed % 2))
    monkeypatch.setattr(factors, "PAIRS_FOR_EACH_ROW", 0)
    model = random_model(seed, [*RULES, None, *NO_RULES, *[None] * 6][seed // 3], 45)
    model.factors += [SIZES[seed // 3 - 9]] if seed >= 27 else []
    db = model.connect()
    assert "compiled" in pdbsqlite.explain(db, PAIRS, evaluator="compiled")
    for query, truth in zip(QUERIES, model.truths(QUERIES)):
        found = estimates(db, query)
        assert {row: found.get(row, (0, 0)) for row in truth | found} == {
            row: (pytest.approx(truth.get(row, 0), abs=1e-9), 0) for row in truth | found
        }
    worlds = model.worlds(["SELECT id, c FROM r"])
    best = sorted(pdbsqlite.most_likely(db, "SELECT id, c FROM r"))
    assert math.isclose(next(p for p, (rows,) in worlds if rows == best), max(worlds)[0])


@pytest.mark.parametrize("rule", RULES + NO_RULES)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.every(14)
def test_rules_and_swaps_against_listed_worlds(seed, rule, monkeypatch):
    monkeypatch.setattr(chain, "SPLIT_MERGE", 0.9)
    model = random_model(seed, rule, 0.5)
    db, truth = model.connect(), model.truth(PAIRS)
    assert_exact(estimates(db, PAIRS), truth)
    assert_close(estimates(db, PAIRS, sampler="block", samples=2000, thin=100), truth, 2000)


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.every(6)
def test_layers_read_each_component_s_grouping(seed, monkeypatch):
    monkeypatch.setattr(tabulating, "_MOST_LISTED_WHOLE", 0)
    for module in (choosing, approach):
        monkeypatch.setattr(module, "MOST_WORLDS", 0)
    model = random_model(seed, [*RULES, None][seed // 3], 45)
    db, truths = model.connect(), model.truths(QUERIES[1:])
    for query, truth in zip(QUERIES[1:], truths):
        assert_close(estimates(db, query), truth, 2500)
    for query, truth in zip(QUERIES[1:4], truths):
        for *group, probability, mean, stddev in (row[:-3] for row in pdbsqlite.expectations(db, query)):
            values, chances = np.array([(row[-1], p) for row, p in truth.items() if [*row[:-1]] == group]).T
            if probability > 1e-6:
                assert (probability, mean) == pytest.approx((chances.sum(), values @ chances / chances.sum()))
                assert stddev**2 == pytest.approx((values - mean) ** 2 @ chances / probability, abs=1e-6)


def twos(db, records, charge=50):
    """Records 2k and 2k + 1 are one entity with a chance that depends on k."""
    chance = np.linspace(0.1, 0.9, records // 2)
    table(
        db,
        "r(id INTEGER PRIMARY KEY, source, amount, c INTEGER)",
        ((k, k % 2, 1.5 + k % 5, None) for k in range(records)),
    )
    table(
        db, "pair(a INTEGER, b INTEGER, w)", ((2 * k, 2 * k + 1, math.log(p / (1 - p))) for k, p in enumerate(chance))
    )
    pdbsqlite.uncertain_clusters(db, "r", "c")
    pdbsqlite.factor(db, "strangers", f"SELECT -{charge} {TOGETHER}")
    pdbsqlite.factor(db, "candidates", f"SELECT w + {charge} {LISTED}")
    return chance


def test_thousands_of_components_are_exact(db):
    chance = twos(db, 4000)
    pdbsqlite.constraint(db, "one each", RULES[0])
    (row,) = pdbsqlite.expectations(db, COUNT)
    assert (row.mean, row.stderr) == (pytest.approx(4000 - chance.sum()), 0)
    assert row.stddev == pytest.approx(math.sqrt(chance @ (1 - chance)))
    assert_exact(estimates(db, PAIRS), {(2 * k, 2 * k + 1): p for k, p in enumerate(chance)})
    assert pdbsqlite.store_world(db) == 4000
    assert db.execute(COUNT).get == 4000 - (chance > 0.5).sum()


def test_the_chance_of_strangers_is_in_the_error(db):
    chance = twos(db, 100, charge=20)
    for row in pdbsqlite.marginals(db, PAIRS):
        assert 4899 * math.exp(-20) <= row.stderr < 1e-4
        assert row.probability == pytest.approx(chance[row.value[0] // 2])
    assert "split-merge" in pdbsqlite.explain(db, PAIRS, tolerance=1e-4)


def test_only_a_dense_component_is_sampled(db):
    chance = twos(db, 400)
    db.execute("DELETE FROM pair WHERE a < 12")
    db.execute("INSERT INTO pair SELECT x.id, y.id, 0 FROM r x, r y WHERE x.id < y.id AND y.id < 12")
    assert "exact" in pdbsqlite.explain(db, f"{PAIRS} WHERE x.id >= 12 AND y.id >= 12")
    assert "12 rows are moved by a chain" in pdbsqlite.explain(db, PAIRS)
    found, bell = estimates(db, PAIRS, tolerance=0.03), (678570, 4213597, 27644437)
    assert_exact(
        {row: own for row, own in found.items() if row[0] >= 12}, {(2 * k, 2 * k + 1): chance[k] for k in range(6, 200)}
    )
    assert found[0, 1][1] > 0 and abs(found[0, 1][0] - bell[0] / bell[1]) <= Z * found[0, 1][1]
    (row,) = pdbsqlite.expectations(db, COUNT, tolerance=0.03)
    assert abs(row.mean - (bell[2] / bell[1] - 1 + 388 - chance[6:].sum())) <= Z * row.stderr < 1.3


@pytest.mark.parametrize("seed", range(45))
@pytest.mark.every(33)
def test_sampled_components_against_listed_worlds(seed, monkeypatch):
    monkeypatch.setattr(tabulating, "_MOST_LISTED_WHOLE", 0)
    monkeypatch.setattr(listing, "MOST_GROUPINGS", 5)
    monkeypatch.setattr(listing, "MOST_CLUSTERS", 2)
    model = random_model(seed, [*RULES, None, *NO_RULES, *[None] * 6][seed // 3], 45)
    model.factors += [SIZES[seed // 3 - 9]] if seed >= 27 else []
    db = model.connect()
    for query, truth in zip(QUERIES, model.truths(QUERIES)):
        assert_close(estimates(db, query), truth, 2500)


def test_a_component_that_mixes_slowly_is_left_to_the_chains(db):
    """Two rival groupings, each far likelier than any between them."""
    twos(db, 60, charge=200)
    db.execute("DELETE FROM pair WHERE a < 36")
    weight = "iif(x.id / 6 = y.id / 6, 5, 0) + iif(x.id % 6 = y.id % 6, 5, 0) - 2.5"
    db.execute(f"INSERT INTO pair SELECT x.id, y.id, {weight} FROM r x, r y WHERE x.id < y.id AND y.id < 36")
    assert "split-merge" in pdbsqlite.explain(db, PAIRS, seconds=1)


@pytest.mark.parametrize(
    "factor",
    [
        ("factor", "SELECT 500 * (count(*) = 5) FROM r GROUP BY c"),
        ("factor", "SELECT 100 * (count(DISTINCT c) = 4) FROM r"),
        ("constraint", "SELECT 1 FROM r GROUP BY c HAVING count(*) = 1"),
        ("constraint", "SELECT 1 FROM r GROUP BY c HAVING sum(amount) < 2"),
    ],
)
def test_factors_that_may_join_strangers_are_not_split(db, factor):
    twos(db, 40)
    getattr(pdbsqlite, factor[0])(db, "joins", factor[1])
    assert "split-merge" in pdbsqlite.explain(db, PAIRS)


def band(db, records, scale):
    """Each record may match the next two. Returns the chances of neighbours, and the greatest log weight."""
    near, far = np.random.default_rng(0).normal(scale, scale, (2, records))
    twos(db, records, charge=100)
    db.execute("DELETE FROM pair")
    for gap, weights in ((1, near), (2, far - 2 * scale)):
        db.executemany("INSERT INTO pair VALUES (?, ?, ?)", zip(range(records), range(gap, records), weights.tolist()))
    # After the records before k are placed, record k + 1 may already be taken.
    steps = [
        (state, following, weight, np.array(pairs, int))
        for k in range(records)
        for state, following, weight, pairs in [
            ((k, 0), (k + 1, 0), 0, []),
            ((k, 0), (k + 2, 0), near[k], [k]),
            ((k, 0), (k + 3, 0), near[k] + near[(k + 1) % records] + far[k] - 2 * scale, [k, k + 1]),
            ((k, 0), (k + 1, 1), far[k] - 2 * scale, []),
            ((k, 1), (k + 2, 0), 0, []),
            ((k, 1), (k + 3, 0), far[k] - 2 * scale, []),
        ]
    ]
    before, after, best = (defaultdict(lambda: -math.inf, {start: 0}) for start in ((0, 0), (records, 0), (0, 0)))
    for state, following, weight, _ in steps:
        before[following] = np.logaddexp(before[following], before[state] + weight)
        best[following] = max(best[following], best[state] + weight)
    chance = np.zeros(records + 1)
    for state, following, weight, pairs in reversed(steps):
        after[state] = np.logaddexp(after[state], after[following] + weight)
        chance[pairs] += math.exp(before[state] + weight + after[following] - before[records, 0])
    return chance[: records - 1], best[records, 0]


@pytest.mark.parametrize(("records", "scale"), [(60, 1), (1500, 1), (1500, 6)])
@pytest.mark.every(3)
def test_a_long_component_is_eliminated(db, records, scale):
    chance, best = band(db, records, scale)
    neighbours = "FROM r x JOIN r y ON y.id = x.id + 1 WHERE x.c = y.c"
    (row,) = pdbsqlite.expectations(db, f"SELECT count(*) {neighbours}")
    assert abs(row.mean - chance.sum()) <= Z * row.stderr + 1e-6
    found = estimates(db, f"SELECT x.id {neighbours}")
    for k, truth in enumerate(chance):
        p, stderr = found.get((k,), (0, 0))
        assert abs(p - truth) <= (Z * stderr + 1e-9 if p else 0.002)  # 2,500 samples all miss that once in 150
    pdbsqlite.store_world(db)
    assert db.execute(f"SELECT sum(w) {LISTED}").get == pytest.approx(best)


def test_a_sure_clique_is_listed_however_large(db):
    twos(db, 200)
    db.execute("DELETE FROM pair WHERE a < 100")
    db.execute("INSERT INTO pair SELECT x.id, y.id, 6 FROM r x, r y WHERE x.id < y.id AND y.id < 100")
    assert estimates(db, "SELECT count(*) FROM r WHERE c = 0") == {(100,): (pytest.approx(1), 0)}


def test_rivals_for_one_place_swap(db):
    """Neither can leave, or join beside the other, so only a swap moves them."""
    table(db, "r(id INTEGER PRIMARY KEY, source, c INTEGER)", ((k, k % 3 > 0, None) for k in range(30)))
    table(db, "pair(a, b, w)", ((k - k % 3, k, 70 + k % 3) for k in range(30) if k % 3))
    pdbsqlite.uncertain_clusters(db, "r", "c")
    pdbsqlite.factor(db, "strangers", f"SELECT -30 {TOGETHER}")
    pdbsqlite.factor(db, "candidates", f"SELECT w {LISTED}")
    pdbsqlite.constraint(db, "one each", RULES[0])
    found = estimates(db, PAIRS, sampler="block", tolerance=0.03, thin=300)
    assert len(found) == 20
    for (_, b), (p, stderr) in found.items():
        assert abs(p - 1 / (1 + math.exp(3 - 2 * (b % 3)))) <= Z * stderr


def test_a_view_keeps_the_components_that_did_not_change(db):
    chance = twos(db, 200)
    pdbsqlite.materialize(db, "same", f"SELECT x.id AS a, y.id AS b {TOGETHER}")
    db.execute("INSERT INTO r(id) VALUES (200); INSERT INTO pair VALUES (199, 200, 0)")
    summary = pdbsqlite.refresh(db, "same")
    assert (summary["method"], summary["written"]) == ("incremental", 2)
    chance[-1] = 9 / 11
    found = db.execute("SELECT probability FROM same ORDER BY a").get
    assert found == pytest.approx([*chance, 1 / 11])


def test_training_sees_the_moves_that_rules_forbid():
    db = pdbsqlite.connect()
    table(db, "r(id INTEGER PRIMARY KEY, source, truth, c INTEGER)", ((k, k % 2, k // 2, None) for k in range(20)))
    pdbsqlite.uncertain_clusters(db, "r", "c")
    pdbsqlite.constraint(db, "one each", RULES[0])
    pdbsqlite.feature(db, "near", f"SELECT y.id - x.id = 1 AND x.source = 0, x.source = y.source {TOGETHER}")
    pdbsqlite.train(db, "r", "c", "truth", method="samplerank", steps=300)
    weights = {key.replace(" ", ""): weight for key, weight in db.execute("SELECT key, weight FROM pdb_weights")}
    assert weights["[1,0]"] > 0 and weights.get("[0,1]", 0) == 0
