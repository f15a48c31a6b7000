"""Factors and proposals written in Python."""

import math

import pytest
from worlds import Model, assert_close, assert_exact, estimates

import pdbsqlite

SETUP = """CREATE TABLE t(id INTEGER PRIMARY KEY, x TEXT, c); INSERT INTO t(id, x) VALUES (1, 'a'), (2, 'a'), (4, 'a');
           CREATE TABLE e(id INTEGER PRIMARY KEY, g, p); INSERT INTO e VALUES (1, 1, 0.2), (2, 1, 0.5), (3, 2, 0.6)"""
CHAIN = ("factor", "SELECT 0.8 * (a.x = b.x) + 0.3 * (a.x = 'b') FROM t a JOIN t b ON b.id = 2 * a.id")
QUERY = "SELECT id, x FROM t"


def model(*more, **parts):
    return Model(SETUP, columns=[("t", "x", '["a", "b", "c"]', None)], factors=[CHAIN, *more], **parts)


def test_a_function_is_a_factor():
    same = (
        "factor",
        "SELECT 1.5 * (a.x < b.x) * (SELECT count(*) FROM e WHERE id = 2) FROM t a, t b WHERE a.id = 1 AND b.id = 4",
    )
    rows = [("e", "p", "g")]
    factors = [([("t.x", 1), ("t.x", 4), ("e", 2)], lambda a, b, exists: 1.5 * (a < b) * exists)]
    db, truth = model(rows=rows).connect(), model(same, rows=rows).truth(QUERY)
    assert_exact(estimates(db, QUERY, factors=factors), truth)
    assert_close(estimates(db, QUERY, factors=factors, sampler="gibbs", samples=20_000), truth, 20_000)
    assert_exact(estimates(db, QUERY), model(rows=rows).truth(QUERY))


@pytest.mark.soak
def test_a_function_over_clusters():
    same = ("factor", "SELECT 2 * (a.c = b.c AND a.x = 'c') FROM t a, t b WHERE a.id = 1 AND b.id = 4")
    factors = [([("t.c", 1), ("t.c", 4), ("t.x", 1)], lambda a, b, x: 2 * (a == b and x == "c"))]
    db, truth = model(clusters=[("t", "c")]).connect(), model(same, clusters=[("t", "c")]).truth(QUERY)
    assert_exact(estimates(db, QUERY, factors=factors), truth)
    assert_close(estimates(db, QUERY, factors=factors, sampler="block", samples=1500, thin=20), truth, 1500)


@pytest.mark.soak
def test_a_lopsided_proposal_is_corrected_by_its_ratio():
    odds = {"a": 0.6, "b": 0.3, "c": 0.1}

    def propose(world, rng):
        keys = rng.sample(world.keys("t.x"), 2)
        changes = {("t.x", key): rng.choices(list(odds), list(odds.values()))[0] for key in keys}
        return changes, sum(math.log(odds[world[name]] / odds[value]) for name, value in changes.items())

    assert_close(
        estimates(model().connect(), QUERY, proposal=propose, samples=3000, thin=8), model().truth(QUERY), 3000
    )


@pytest.mark.soak
def test_a_proposal_moves_rows_and_clusters():
    both = Model(SETUP, rows=[("e", "p", "g")], clusters=[("t", "c")])
    both.factors = [("factor", "SELECT 0.7 FROM t a, t b WHERE a.c = b.c AND a.id = b.id - 1")]

    def propose(world, rng):
        if rng.random() < 0.5:
            winner = rng.choice([None, 1, 2])
            return {("e", 1): winner == 1, ("e", 2): winner == 2, ("e", 3): rng.random() < 0.5}, 0
        row = rng.choice(world.keys("t.c"))
        places = {world["t.c", key]: key for key in world.keys("t.c") if key != row}
        return {("t.c", row): rng.choice([None, *places.values()])}, 0

    query = "SELECT (SELECT count(DISTINCT c) FROM t), id FROM e"
    assert_close(estimates(both.connect(), query, proposal=propose, samples=2000, thin=8), both.truth(query), 2000)


@pytest.mark.parametrize("threads", [1, 2])
def test_an_exception_ends_the_query_cleanly(threads):
    def fail(*_):
        raise ZeroDivisionError("mine")

    db = model().connect()
    for hook in ({"proposal": fail}, {"factors": [([("t.x", 1)], fail)]}):
        with pytest.raises(ZeroDivisionError, match="mine"):
            pdbsqlite.marginals(db, QUERY, threads=threads, thin=5, **hook)
    assert_exact(estimates(db, QUERY), model().truth(QUERY))


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        ({"proposal": lambda *_: ({("t.x", 1): "z"}, 0)}, "not in its domain"),
        ({"proposal": lambda *_: ({("t.x", 3): "a"}, 0)}, "no row with the key 3"),
        ({"proposal": lambda *_: ({("t.y", 1): "a"}, 0)}, "nothing uncertain is named 't.y'"),
        ({"proposal": lambda *_: ({}, math.nan)}, "log ratio"),
        ({"proposal": lambda *_: 5}, "must return"),
        ({"factors": [([("t.x", 1)], lambda x: x)]}, "must be a number"),
        ({"factors": [([("t.x", 1)], lambda x: -math.inf)]}, "no world is possible: the functions"),
        ({"factors": [print]}, "pairs"),
    ],
)
def test_bad_hooks_are_named(hook, message):
    with pytest.raises(pdbsqlite.Error, match=message):
        pdbsqlite.marginals(model().connect(), QUERY, **hook)
