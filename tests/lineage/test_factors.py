"""Factors with MIN, MAX, DISTINCT and LIMIT, at sizes where their gates are too wide for tables."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
from worlds import Z

import pdbsqlite

ROWS = 12
# Of ROWS dice with three faces: the chance that the greatest is k, and that k different faces show.
GREATEST = {k: (k / 3) ** ROWS - ((k - 1) / 3) ** ROWS for k in (1, 2, 3)}
DIFFERENT = {1: 3 / 3**ROWS, 2: 3 * (2**ROWS - 2) / 3**ROWS}
DIFFERENT[3] = 1 - sum(DIFFERENT.values())


@pytest.fixture
def dice(db):
    db.execute("CREATE TABLE die(id INTEGER PRIMARY KEY, cup, face)")
    db.executemany("INSERT INTO die VALUES (?1, ?1 / ?2, 1)", ((k, ROWS) for k in range(3 * ROWS)))
    pdbsqlite.uncertain_column(db, "die", "face", [1, 2, 3])
    return db


def assert_distribution(db, aggregate, weights, **options):
    query = f"SELECT {aggregate} FROM die WHERE cup = 1"
    assert "slow:" not in pdbsqlite.explain(db, query, **options)
    found = {row.value: row for row in pdbsqlite.marginals(db, query, tolerance=0.02, **options)}
    truth = {value: weight / sum(weights.values()) for value, weight in weights.items() if weight}
    assert {value for value, p in truth.items() if p > 0.02} <= set(found) <= set(truth)
    assert all(abs(row.probability - truth[value]) <= Z * row.stderr + 1e-9 for value, row in found.items())


@pytest.mark.parametrize(
    "factor",
    [
        "SELECT -5 * max(face) FROM die GROUP BY cup",
        "SELECT ln(pow(exp(-5), max(face))) FROM die GROUP BY cup",
        "SELECT -5 * face FROM (SELECT face FROM die WHERE cup = 1 ORDER BY face DESC, id LIMIT 1)",
    ],
)
@pytest.mark.every(3)
def test_a_penalty_on_the_greatest(dice, factor):
    pdbsqlite.factor(dice, "low", factor)
    assert_distribution(dice, "max(face)", {k: p * math.exp(-5 * k) for k, p in GREATEST.items()})


@pytest.mark.parametrize(
    "factor",
    ["SELECT -4 * count(DISTINCT face) FROM die GROUP BY cup", "SELECT -4 FROM (SELECT DISTINCT cup, face FROM die)"],
)
def test_a_penalty_on_variety(dice, factor):
    pdbsqlite.factor(dice, "few", factor)
    assert_distribution(dice, "count(DISTINCT face)", {k: p * math.exp(-4 * k) for k, p in DIFFERENT.items()})


def test_a_constraint_and_evidence(dice):
    given = "SELECT max(face) FROM die WHERE cup = 1 HAVING max(face) < 3"
    assert_distribution(dice, "max(face)", GREATEST | {3: 0}, given=given)
    pdbsqlite.constraint(dice, "varied", "SELECT cup FROM die GROUP BY cup HAVING count(DISTINCT face) < 3")
    counts = {k: math.comb(ROWS, k) * (2 ** (ROWS - k) - 2) for k in range(1, ROWS - 1)}
    assert_distribution(dice, "sum(face = 1)", counts)


def test_small_groups_become_tables_and_are_exact(db):
    db.execute("CREATE TABLE die(id INTEGER PRIMARY KEY, cup, face)")
    db.executemany("INSERT INTO die VALUES (?1, ?1 / 2, 1)", zip(range(2000)))
    pdbsqlite.uncertain_column(db, "die", "face", [1, 2])
    pdbsqlite.factor(db, "low", "SELECT -min(face) FROM die GROUP BY cup")
    found = pdbsqlite.marginals(db, "SELECT id FROM die WHERE face = 1")
    assert [(row.probability, row.stderr) for row in found] == [(pytest.approx(2 / (3 + math.exp(-1))), 0)] * 2000


def test_a_wide_gate_travels_to_other_processes(dice):
    class Pickling(ThreadPoolExecutor):
        def submit(self, function, task):
            return super().submit(function, pickle.loads(pickle.dumps(task)))

    pdbsqlite.factor(dice, "low", "SELECT -5 * max(face) FROM die GROUP BY cup")
    query = "SELECT id FROM die WHERE face = 3"
    with Pickling(2) as pool:
        found = list(pdbsqlite.marginals(dice, query, tolerance=0.05, executor=pool))
    assert found == list(pdbsqlite.marginals(dice, query, tolerance=0.05))
