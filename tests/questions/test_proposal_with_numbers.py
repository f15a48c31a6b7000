"""A proposal written in Python, in models with uncertain numbers."""

import math

import pytest
from close_values import TOGETHER, assert_chances, assert_means, declare, truth
from closed_forms import table
from scipy import stats
from worlds import Model

import pdbsqlite

SETUP = "CREATE TABLE t(id INTEGER PRIMARY KEY, x, label); INSERT INTO t VALUES (1, 0, 'a'), (2, 0, 'b'), (4, 2, 'c')"
TIE = ("factor", "SELECT (label = 'a') * (x - 1.2) + 0.5 * (label = 'b') * id FROM t")
QUERY = "SELECT id, label, x FROM t"
ODDS = {"a": 0.6, "b": 0.3, "c": 0.1}


def model(*factors):
    columns, numbers = [("t", "label", '["a", "b", "c"]', None)], [("t", "x", "binomial(2, 0.4)", "id < 4")]
    return Model(SETUP, columns=columns, numbers=numbers, factors=list(factors))


def lopsided(world, rng):
    """It reads a number, and prefers other labels where that is 0."""
    key = rng.choice(world.keys("t.label"))
    odds = ODDS if world["t.x", key] else dict(zip("cba", ODDS.values()))
    label = rng.choices(list(odds), list(odds.values()))[0]
    return {("t.label", key): label}, math.log(odds[world["t.label", key]] / odds[label])


def exchange(world, rng):
    one, other = (("t.label", key) for key in rng.sample(world.keys("t.label"), 2))
    return {one: world[other], other: world[one]}, 0


@pytest.mark.parametrize("given", [None, "SELECT 1 FROM t WHERE label = 'c' AND x = 1"])
def test_a_lopsided_proposal_is_corrected_by_its_ratio(given):
    assert_chances(model(TIE).connect(), QUERY, model(TIE).truth(QUERY, given), proposal=lopsided, given=given)


def test_nothing_else_moves_the_labels():
    distinct = ("constraint", "SELECT 1 FROM t a JOIN t b USING (label) WHERE a.id < b.id")
    assert_chances(model(TIE).connect(), QUERY, model(TIE, distinct).truth(QUERY), proposal=exchange)


def test_numbers_without_a_bearing_stay_out_of_the_chain():
    def propose(world, rng):
        return ({("t.x", 1): rng.randrange(3)}, 0) if rng.random() < 0.2 else lopsided(world, rng)

    own, query = model(("factor", "SELECT 0.5 * (label = 'b') * id FROM t")), "SELECT id, label FROM t"
    assert_chances(own.connect(), query, own.truth(query), proposal=propose)
    assert "Hamiltonian" not in pdbsqlite.explain(own.connect(), query, proposal=propose)


def test_a_proposal_carries_numbers_between_distant_modes(db):
    table(db, "t(id INTEGER PRIMARY KEY, x)", ((k, None) for k in range(6)))
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 10)")
    pdbsqlite.factor(db, "wells", "SELECT -pow(abs(a.x + b.x) - 20, 2) - pow(a.x - b.x, 2) FROM t a, t b")
    pdbsqlite.factor(db, "lean", "SELECT 0.2 * (x > 0) FROM t")

    def mirror(world, rng):
        return ({("t.x", key): -world["t.x", key] for key in range(6)}, 0) if rng.random() < 0.5 else None

    assert_chances(db, "SELECT 1 FROM t WHERE id = 0 AND x > 0", {(1,): 1 / (1 + math.exp(-1.2))}, proposal=mirror)


def test_a_number_that_is_proposed_outside_its_bounds_is_refused(db):
    table(db, "t(x)", [(None,)])
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 1)")
    pdbsqlite.constraint(db, "positive", "SELECT 1 FROM t WHERE x < 0")

    def step(world, rng):
        return {("t.x", 1): world["t.x", 1] + rng.gauss(0, 2)}, 0

    assert_means(db, "SELECT x FROM t", {(): stats.halfnorm.mean()}, proposal=step)


@pytest.mark.soak
def test_a_proposal_moves_clusters_that_are_tied_to_numbers(db):
    readings, log_odds = [0.0, 0.8, 2.5, 10.0, 10.3], {(0, 1): 2.0, (0, 2): 1.0, (1, 2): 0.5, (3, 4): 1.0}
    declare(db, readings, log_odds)

    def propose(world, rng):
        row = rng.choice(world.domain("r.entity", 0))
        places = {world["r.entity", key]: key for key in world.keys("r.entity") if key != row}
        return {("r.entity", row): rng.choice([None, *places.values()])}, 0

    chances, _, best = truth(readings, log_odds, [[0, 1, 2], [3, 4]])
    assert_chances(db, TOGETHER, chances, proposal=propose)
    found = pdbsqlite.most_likely(db, "SELECT id, entity FROM r", proposal=propose)
    assert dict(row.value for row in found) == {row: entity for row, (entity, _) in best.items()}


@pytest.mark.soak
def test_a_proposal_over_many_labels_and_numbers(db):
    seen = [k % 7 / 2 for k in range(40)]
    table(db, "t(id INTEGER PRIMARY KEY, seen, x, faulty)", ((k, own, None, 0) for k, own in enumerate(seen)))
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 1)")
    pdbsqlite.uncertain_column(db, "t", "faulty", [0, 1])
    pdbsqlite.factor(db, "seen", "SELECT pdb_log_density('normal', seen, x + 2 * faulty, 1) FROM t")

    def flip(world, rng):
        key = rng.choice(world.keys("t.faulty"))
        return {("t.faulty", key): 1 - world["t.faulty", key]}, 0

    chances = {(k,): 1 / (1 + math.exp(1 - own)) for k, own in enumerate(seen)}
    assert_chances(db, "SELECT id FROM t WHERE faulty", chances, proposal=flip)


def test_a_proposal_that_leaves_a_label_alone_is_warned_of():
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="one start"):
        pdbsqlite.marginals(model(TIE).connect(), QUERY, proposal=lambda *_: None, tolerance=0.05)


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (lambda *_: ({("t.x", 1): 0.5}, 0), "0.5, which is not in its domain"),
        (lambda *_: ({("t.x", 1): math.nan}, 0), "not in its domain"),
        (lambda *_: ({("t.x", 4): 1}, 0), "not in its domain"),
        (lambda world, _: world.domain("t.x", 1), "uncertain number, whose values cannot be listed"),
    ],
)
def test_a_bad_proposal_is_named(proposal, message):
    with pytest.raises(pdbsqlite.Error, match=message):
        pdbsqlite.marginals(model(TIE).connect(), QUERY, proposal=proposal)
