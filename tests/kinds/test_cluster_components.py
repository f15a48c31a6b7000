"""Clusters that fall into independent components, and rules that keep rows apart."""

import itertools
import math
import random

import numpy as np
import pytest
from families import table
from worlds import Model, Z, assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._grounding import tabulating
from pdbsqlite._kinds.clusters import chain, listing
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
    factors = [("factor", f"SELECT w + {charge} {LISTED}"), ("factor", f"SELECT -{charge} {TOGETHER}")]
    if seed % 3 == 0:
        setup += "UPDATE r SET source = 5 + id, label = NULL WHERE id IN (4, 7);"
        factors += [("constraint", "SELECT 1 FROM r x, r y WHERE x.id = 4 AND y.id = 7 AND x.c <> y.c")]
    return Model(setup, clusters=[("r", "c")], factors=factors + [("constraint", rule)] * bool(rule))


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.every(5)
def test_components_against_listed_worlds(seed, monkeypatch):
    monkeypatch.setattr(tabulating, "_MOST_LISTED_WHOLE", 0)
    model = random_model(seed, [*RULES, None][seed // 3], 45)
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
@pytest.mark.every(7)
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


def test_a_large_component_holds_up_only_questions_about_it(db, monkeypatch):
    monkeypatch.setattr(listing, "MOST_GROUPINGS", 10)
    twos(db, 40)
    db.execute("DELETE FROM pair WHERE a < 10; INSERT INTO pair SELECT id, id + 1, 0 FROM r WHERE id < 9")
    assert "exact" in pdbsqlite.explain(db, f"{PAIRS} WHERE x.id >= 10 AND y.id >= 10")
    found = estimates(db, PAIRS, tolerance=0.03)
    assert found[0, 1][1] > 0 and abs(found[0, 1][0] - 34 / 89) <= Z * found[0, 1][1]  # matchings of a path: Fibonacci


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
