"""Factors that read both clusters and uncertain numbers, or that tie clusters to what numbers bear on."""

import math

import numpy as np
import pytest
from close_values import PAIRS, TOGETHER, assert_chances, assert_means, declare, truth
from closed_forms import table
from scipy import stats
from worlds import Model

import pdbsqlite
from pdbsqlite._kinds.clusters import pulls

READINGS = [0.0, 0.8, 2.5, 10.0, 10.3]
LOG_ODDS = {(0, 1): 2.0, (0, 2): 1.0, (1, 2): 0.5, (3, 4): 1.0}
BLOCKS = [[0, 1, 2], [3, 4]]

SETUP = """CREATE TABLE r(id INTEGER PRIMARY KEY, p, source, x, entity, kind);
           INSERT INTO r(id, p, source, x) VALUES (2, 0.2, 1, 1), (3, 0.7, 1, 1), (5, 0.5, 2, 1), (8, 0.4, 3, 1)"""
CLOSE = ("factor", f"SELECT 0.8 - abs(a.x - b.x) {PAIRS}")
QUERY = "SELECT id, entity, x > 0 FROM r"


def listed(*factors, **parts):
    numbers = [("r", "x", "binomial(2, p)", "id < 8")]
    return Model(SETUP, clusters=[("r", "entity")], numbers=numbers, factors=list(factors), **parts)


def test_records_of_one_entity_have_close_values(db):
    declare(db, READINGS, LOG_ODDS)
    chances, means, best = truth(READINGS, LOG_ODDS, BLOCKS)
    assert_chances(db, TOGETHER, chances)
    assert_means(db, "SELECT id, x FROM r", means)
    found = [own for row in pdbsqlite.most_likely(db, "SELECT entity, x FROM r ORDER BY id") for own in row.value]
    assert found == pytest.approx([own for row in sorted(best) for own in best[row]], abs=1e-3)
    assert "slow:" not in pdbsqlite.explain(db, TOGETHER)


@pytest.mark.parametrize(
    "more",
    [
        [("constraint", f"SELECT 1 {PAIRS} AND a.x > b.x")],
        [("factor", "SELECT -0.7 * (max(x) - min(x)) + 0.3 * entity * (count(*) > 1) FROM r GROUP BY entity")],
        [CLOSE, ("constraint", "SELECT 1 FROM r a, r b WHERE a.id = 3 AND b.id = 8 AND a.entity <> b.entity")],
        [CLOSE, ("factor", "SELECT -0.4 * count(*) * count(*) FROM r GROUP BY entity")],
        [CLOSE, ("constraint", f"SELECT 1 {PAIRS} AND a.source = b.source")],
        [CLOSE, ("factor", "SELECT -pow(count(DISTINCT entity) - 3, 2) FROM r")],
        [CLOSE, ("factor", "SELECT 0.9 * count(DISTINCT entity) FROM r")],
        [CLOSE, ("factor", "SELECT -count(DISTINCT source) * sum(p) FROM r GROUP BY entity")],
        [CLOSE, ("constraint", f"SELECT 1 {PAIRS} AND (a.p > 0.45) <> (b.p > 0.45)")],
        [
            ("factor", "SELECT length(group_concat(nullif(x, 0))) / 4.0 FROM r GROUP BY entity")
        ],  # only SQLite can run it
    ],
)
@pytest.mark.every(3)
def test_beside_listed_worlds(more):
    model = listed(*more)
    assert_chances(model.connect(), QUERY, model.truth(QUERY))


def test_evidence_on_both():
    given = "SELECT 1 FROM r a, r b WHERE a.id = 3 AND b.id = 5 AND a.entity = b.entity AND a.x < b.x"
    model = listed(("factor", f"SELECT -0.5 {PAIRS}"))
    db = model.connect()
    assert_chances(db, QUERY, model.truth(QUERY, given), given=given)
    query = "SELECT id, entity FROM r"
    assert {row.stderr for row in pdbsqlite.marginals(db, query)} == {0}


def test_a_feature_on_both():
    model = listed(("feature", f"SELECT a.x = b.x {PAIRS}"), weights=[(0, "[0]", -1.0), (0, "[1]", 1.2)])
    assert_chances(model.connect(), QUERY, model.truth(QUERY))


@pytest.mark.parametrize("query", ["SELECT id, entity FROM r", "SELECT id, x FROM r"])
def test_a_spanning_factor_carries_news_between_clusters_and_numbers(query):
    model = listed(
        ("factor", f"SELECT 2.5 * (a.kind = 1) * (b.kind = 1) - 1 {PAIRS}"),
        ("factor", "SELECT 1.5 * kind * (x - 1.5) FROM r"),
        columns=[("r", "kind", "[0, 1]", "id < 8")],
    )
    assert_chances(model.connect(), query, model.truth(query))


def test_a_spanning_factor_beside_other_variables_that_are_tied_to_numbers():
    model = Model(
        f"""{SETUP}; DELETE FROM r WHERE id = 8;
            CREATE TABLE s(id INTEGER PRIMARY KEY, y, on_); INSERT INTO s(id) VALUES (1)""",
        clusters=[("r", "entity")],
        columns=[("r", "kind", "[0, 1]", None), ("s", "on_", "[0, 1]", None)],
        numbers=[("s", "y", "binomial(3, 0.5)", None)],
        factors=[("factor", f"SELECT 1.5 * (a.kind = b.kind) - 1 {PAIRS}"), ("factor", "SELECT on_ * (y - 1) FROM s")],
    )
    query = "SELECT count(DISTINCT entity), on_ FROM r, s"
    assert_chances(model.connect(), query, model.truth(query), tolerance=0.03)


@pytest.mark.parametrize(
    "pull",
    [
        {"factor": f"SELECT 45.5 * (a.id = 0 AND b.id = 3) - 0 * abs(a.x) {PAIRS}"},
        {"factor": "SELECT iif(a.entity = b.entity, 45.5, 0 * a.x) FROM r a, r b WHERE a.id = 0 AND b.id = 3"},
        {"factor": "SELECT 45.5 + 0 * x FROM r WHERE id = 3 AND entity = 0"},
        {"given": "SELECT 1 FROM r a, r b WHERE a.id = 0 AND b.id = 3 AND (a.entity = b.entity OR a.x > 1e9)"},
    ],
)
@pytest.mark.every(2)
def test_strangers_whom_a_factor_on_numbers_pulls_together(db, pull):
    readings, log_odds = [0.0, 0.8, 5.0, 0.5], {(0, 1): -1.0}
    declare(db, readings, log_odds)
    if "factor" in pull:
        pdbsqlite.factor(db, "pull", pull["factor"])
    chances = truth(readings, log_odds | {(0, 3): 0.5 if "factor" in pull else 25}, [[0, 1, 3]])[0]
    assert chances[0, 3] > 0.2
    assert_chances(db, TOGETHER, chances, given=pull.get("given"))


@pytest.mark.parametrize(
    "weight",
    [
        "pdb_log_density('normal', a.x, b.x, a.scale)",
        "pdb_log_density('student_t', a.x, 3, b.x, b.u)",
        "2 - 3 * (a.x - b.x) * (a.x - b.x) / a.scale",
        "a.scale - abs(a.x - b.x) - pow(a.x, 2)",
        "CASE WHEN a.x > b.x THEN -a.u ELSE 4 * b.u END",
        "min(a.x, 3) + exp(-abs(b.x)) - sqrt(a.u)",
        "(a.x < b.x) / b.u - ln(a.u)",
        "-(a.u - 3) * max(-b.u, -1) * iif(a.x > 0, -2, NULL)",
    ],
)
def test_no_world_gives_a_pair_more_than_its_ceiling(db, monkeypatch, weight):
    table(db, "r(id INTEGER PRIMARY KEY, scale, x, u, entity)", ((k, 0.01 * 10**k, 0, 1, 0) for k in range(2)))
    pdbsqlite.uncertain_number(db, "r", "x", "normal(0, 1)")
    pdbsqlite.uncertain_number(db, "r", "u", "uniform(0.1, 2)")
    pdbsqlite.uncertain_clusters(db, "r", "entity")
    pdbsqlite.factor(db, "strangers", f"SELECT -45 {PAIRS}")
    pdbsqlite.factor(db, "own", f"SELECT {weight} {PAIRS}")
    found = []
    monkeypatch.setattr("pdbsqlite._kinds.clusters.space.pulls_of", lambda *own: found.append(pulls.pulls_of(*own)))
    pdbsqlite.explain(db, TOGETHER)
    ceiling, rng, seen = found[0].each_pair / 2 + found[0].most.sum(), np.random.default_rng(0), []
    for _ in range(400):
        values = zip(rng.choice([-4, 0, 0.01, 4], 2).tolist(), rng.choice([0.1, 1, 2], 2).tolist(), range(2))
        db.executemany("UPDATE r SET x = ?, u = ? WHERE id = ?", values)
        seen.append(db.execute(f"SELECT {weight} {PAIRS}").get or 0)
    assert max(seen) <= ceiling + 1e-12 < max(seen) + 3


def test_too_many_rows_that_could_be_one_entity_are_refused(db):
    declare(db, [0.0] * 200, {(0, 1): 1.0})
    pdbsqlite.factor(db, "spread", "SELECT min(x) - max(x) FROM r GROUP BY entity")
    with pytest.raises(pdbsqlite.Error, match=r"r\.entity.*200 of its rows could be in one cluster"):
        pdbsqlite.marginals(db, TOGETHER)
    table(db, "other(y)", [(0,)])
    pdbsqlite.uncertain_number(db, "other", "y", "normal(0, 1)")
    assert pdbsqlite.marginals(db, "SELECT 1 FROM other WHERE y > 1")[0][1:] == pytest.approx((stats.norm.sf(1), 0))


def test_a_constraint_makes_blocks_for_any_factor(db):
    readings = np.random.default_rng(0).normal(0, 1, 130).tolist()
    declare(db, readings, log_odds := {(k, k + 1): 1.0 for k in range(0, 130, 2)})
    pdbsqlite.drop(db, "close")
    pdbsqlite.constraint(db, "blocks", f"SELECT 1 {PAIRS} AND a.id / 2 <> b.id / 2")
    close = f"{-math.log(0.5 * math.sqrt(2 * math.pi))} - 2 * pow(max(x) - min(x), 2)"
    pdbsqlite.factor(db, "spread", f"SELECT {close} FROM r GROUP BY entity HAVING count(*) > 1")
    assert_chances(db, TOGETHER, truth(readings, log_odds, list(map(list, log_odds)))[0])
