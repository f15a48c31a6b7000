"""The moves of clusters that are tied to numbers."""

import itertools

import numpy as np
import pytest
from close_values import PAIRS, TOGETHER, assert_chances, assert_means, declare, truth
from view_checks import stored
from worlds import Model, Z

import pdbsqlite
from pdbsqlite._sampling.numbers.jumps import Jumps


@pytest.fixture
def only_regrouping(monkeypatch):
    monkeypatch.setattr(Jumps, "_of_graph", lambda self, variables, old, random: (old, 0 * old))


@pytest.mark.parametrize(
    "more",
    [
        [],
        [("constraint", "SELECT 1 FROM r a, r b WHERE a.id = 2 AND b.id = 5 AND a.entity <> b.entity")],
        [("constraint", "SELECT count(*) FROM r HAVING count(DISTINCT entity) <> 2")],
    ],
)
@pytest.mark.every(3)
def test_they_are_right_by_themselves(only_regrouping, more):
    model = Model(
        """CREATE TABLE r(id INTEGER PRIMARY KEY, x, entity);
           INSERT INTO r(id, x) VALUES (1, 0), (2, 0), (3, 1), (4, 0), (5, 1)""",
        clusters=[("r", "entity")],
        numbers=[("r", "x", "binomial(1, 0.5)", "id < 3")],
        factors=[
            ("factor", f"SELECT -abs(a.x - b.x) {PAIRS}"),
            ("factor", f"SELECT 1.5 - a.id * b.id / 8.0 {PAIRS}"),
            *more,
        ],
    )
    query = "SELECT id, entity, (SELECT count(*) FROM r b WHERE b.entity = a.entity) FROM r a"
    assert_chances(model.connect(), query, model.truth(query), tolerance=0.01)


@pytest.mark.soak
def test_two_tight_entities_merge_and_split(db):
    readings, log_odds = [0.0, 0.1, 0.2, 0.5, 0.6, 0.7], dict.fromkeys(itertools.combinations(range(6), 2), 0.95)
    log_odds |= {pair: 20.0 for own in ((0, 1, 2), (3, 4, 5)) for pair in itertools.combinations(own, 2)}
    declare(db, readings, log_odds, spread=0.8)
    chances = truth(readings, log_odds, [range(6)], spread=0.8)[0]
    assert 0.2 < chances[0, 5] < 0.8
    assert_chances(db, TOGETHER, chances)


@pytest.mark.soak
def test_hundreds_of_records(db):
    rng = np.random.default_rng(0)
    blocks = [own.tolist() for own in np.split(rng.permutation(300), np.cumsum([1, 2, 3, 4, 5] * 20)[:-1])]
    blocks, readings = list(map(sorted, blocks)), rng.normal(0, 0.7, 300).tolist()
    log_odds = {pair: rng.normal(1, 1.5) for own in blocks for pair in itertools.combinations(own, 2)}
    declare(db, readings, log_odds)
    chances, means, best = truth(readings, log_odds, blocks)
    assert_chances(db, TOGETHER, chances)
    assert_means(db, "SELECT id, x FROM r", means)
    found = pdbsqlite.most_likely(db, "SELECT id, entity FROM r")
    assert dict(row.value for row in found) == {row: entity for row, (entity, _) in best.items()}


def test_a_large_block_that_no_number_bears_on(db):
    """Its two halves are all but certain, and they are one entity by the odds of their 36 pairs."""
    halves = [range(6), range(6, 12)]
    log_odds = dict.fromkeys(itertools.product(*halves), 0.02) | {(12, 13): 1.0}
    declare(db, [0.0] * 14, log_odds | {pair: 20.0 for own in halves for pair in itertools.combinations(own, 2)})
    pdbsqlite.factor(db, "close", f"SELECT -abs(a.x - b.x) {PAIRS} AND a.id = 12")
    assert_chances(db, f"{TOGETHER} WHERE a.id = 0 AND b.id = 11", {(0, 11): 1 / (1 + np.exp(-0.72))})


def test_the_likeliest_world_is_stored_and_a_view_is_kept(db):
    readings, log_odds = [0.0, 0.8, 4.5], {(0, 1): 2.0, (1, 2): 0.5}
    declare(db, readings, log_odds)
    pdbsqlite.materialize(db, "same", TOGETHER)
    readings[2] = 2.0
    db.execute("UPDATE r SET reading = 2 WHERE id = 2")
    pdbsqlite.refresh(db, "same")
    chances, _, best = truth(readings, log_odds, [range(3)])
    probability, stderr = stored(db, "same")[0, 1]
    assert abs(probability - chances[0, 1]) <= Z * stderr <= Z * 0.011
    assert pdbsqlite.store_world(db) == 3
    found = db.execute("SELECT entity, x FROM r ORDER BY id").fetchall()
    assert np.array(found) == pytest.approx(np.array([best[row] for row in range(3)]), abs=1e-3)


def test_a_python_factor_is_not_said_to_be_sql(db):
    declare(db, [0.0, 1.0], {(0, 1): 1.0})
    assert "slow:" not in pdbsqlite.explain(db, TOGETHER, factors=[([("r.x", 0)], lambda x: -abs(x))])
