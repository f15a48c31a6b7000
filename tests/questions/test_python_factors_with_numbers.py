"""Factors written in Python, in models with uncertain numbers."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from close_values import assert_chances, assert_means
from closed_forms import table
from scipy import stats
from worlds import Model, assert_exact, estimates

import pdbsqlite

SETUP = "CREATE TABLE t(id INTEGER PRIMARY KEY, x, label, entity); INSERT INTO t(id, x) VALUES (1, 0), (2, 0), (4, 2)"
PARTS = {"columns": [("t", "label", "[0, 1]", None)], "numbers": [("t", "x", "binomial(2, 0.4)", "id < 4")]}
QUERY = "SELECT id, label, x FROM t"


def normals(db, count):
    table(db, "t(id INTEGER PRIMARY KEY, x)", ((k, None) for k in range(count)))
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 1)")


def test_a_function_of_a_number(db):
    normals(db, 2)
    threads = set()

    def seen(x):
        threads.add(threading.get_ident())
        return -2 * (x - 1) ** 2

    factors = [([("t.x", 0)], seen)]
    assert_means(db, "SELECT x FROM t WHERE id = 0", {(): 0.8}, factors=factors, threads=2)
    law, given = stats.norm(0.8, 0.2**0.5), "SELECT 1 FROM t WHERE id = 0 AND x > 0.5"
    query = "SELECT 1 FROM t WHERE id = 0 AND x > 1"
    assert_chances(db, query, {(1,): law.sf(1) / law.sf(0.5)}, factors=factors, given=given)
    best = pdbsqlite.most_likely(db, "SELECT x FROM t ORDER BY id", factors=factors)
    assert [row.value for row in best] == pytest.approx([0.8, 0], abs=1e-3)
    assert threads == {threading.get_ident()}
    assert_exact(estimates(db, "SELECT 1 FROM t WHERE id = 1 AND x > 1", factors=factors), {(1,): stats.norm.sf(1)})
    assert_exact(estimates(db, query), {(1,): stats.norm.sf(1)})
    with ThreadPoolExecutor(1) as pool, pytest.raises(pdbsqlite.Error, match="executor"):
        pdbsqlite.marginals(db, query, factors=factors, executor=pool)


@pytest.mark.soak
def test_a_chain_of_functions_beside_linear_algebra(db):
    normals(db, count := 20)
    pdbsqlite.factor(db, "seen", "SELECT -pow(x - id % 5, 2) / 2 FROM t")
    factors = [([("t.x", k), ("t.x", k + 1)], lambda a, b: -((a - b) ** 2) / 2) for k in range(count - 1)]
    steps = np.diff(np.eye(count), axis=0)
    means = np.linalg.solve(2 * np.eye(count) + steps.T @ steps, np.arange(count) % 5)
    assert_means(db, "SELECT id, x FROM t", means, factors=factors)


def test_a_function_of_labels_alone_is_still_exact():
    same = ("factor", "SELECT 1.5 * (a.label < b.label) * b.x FROM t a, t b WHERE a.id = 1 AND b.id = 4")
    factors = [([("t.label", 1), ("t.label", 4), ("t.x", 4)], lambda a, b, x: 1.5 * (a < b) * x)]
    query = "SELECT id, label FROM t WHERE x > 0"
    found = estimates(Model(SETUP, **PARTS).connect(), query, factors=factors)
    assert_exact(found, Model(SETUP, factors=[same], **PARTS).truth(query))


@pytest.mark.parametrize("query", [QUERY, "SELECT id, label FROM t"])
def test_a_function_of_numbers_and_labels(query):
    same = ("factor", "SELECT iif(a.x > b.x, -9e999, a.label * b.x) FROM t a, t b WHERE a.id = 1 AND b.id = 2")

    def weigh(b, label, a, again):
        assert (type(a), again) == (int, b)
        return -math.inf if a > b else label * b

    factors = [([("t.x", 2), ("t.label", 1), ("t.x", 1), ("t.x", 2)], weigh)]
    assert_chances(
        Model(SETUP, **PARTS).connect(), query, Model(SETUP, factors=[same], **PARTS).truth(query), factors=factors
    )


def test_a_function_of_numbers_and_clusters():
    parts = {"clusters": [("t", "entity")], "numbers": PARTS["numbers"]}
    same = ("factor", "SELECT (a.entity = 2) + a.x - 1 FROM t a JOIN t b USING (entity) WHERE a.id = 2 AND b.id = 4")
    factors = [([("t.entity", 4), ("t.entity", 2), ("t.x", 2)], lambda b, a, x: (a == b) * ((a == 2) + x - 1))]
    query = "SELECT id, entity, x FROM t"
    assert_chances(
        Model(SETUP, **parts).connect(), query, Model(SETUP, factors=[same], **parts).truth(query), factors=factors
    )


def test_a_function_too_large_to_tabulate_hears_of_the_numbers(db):
    """The query reads neither the number nor the label that is tied to it."""
    table(db, "t(id INTEGER PRIMARY KEY, label)", ((k, 0) for k in range(13)))
    table(db, "s(x, label)", [(0, 0)])
    pdbsqlite.uncertain_column(db, "t", "label", [0, 1])
    pdbsqlite.uncertain_column(db, "s", "label", [0, 1])
    pdbsqlite.uncertain_number(db, "s", "x", "normal(0, 1)")
    pdbsqlite.factor(db, "tie", "SELECT 2 * label * x FROM s")
    named = [("s.label", 1), *(("t.label", k) for k in range(13))]
    factors = [(named, lambda own, first, *_: 2.0 * (own == first))]
    lit, follows = 1 / (1 + math.exp(-2)), 1 / (1 + math.exp(-2))
    chance = lit * follows + (1 - lit) * (1 - follows)
    assert_chances(db, "SELECT 1 FROM t WHERE id = 0 AND label", {(1,): chance}, factors=factors)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x: -math.inf, pdbsqlite.Error, "world.*the functions in option factors"),
        (lambda x: math.nan, pdbsqlite.Error, "must be a number"),
        (lambda x: x / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_bad_function_of_a_number(db, function, error, message):
    normals(db, 1)
    with pytest.raises(error, match=message):
        pdbsqlite.expectations(db, "SELECT x FROM t", factors=[([("t.x", 0)], function)], seconds=0.3)
    assert pdbsqlite.expectations(db, "SELECT x FROM t")[0][1:4] == (0, 1, 0)
