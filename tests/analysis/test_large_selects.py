"""Whatever SQLite can run within its limits can be asked, stored and weighed."""

import math

import pytest

import pdbsqlite

WIDEST = ", ".join(f"x + {k}" for k in range(2000))
SELECTS = {
    "2,000 columns": f"SELECT {WIDEST} FROM s",
    "2,000 columns of a group": f"SELECT max(x), {WIDEST.partition(',')[2]} FROM s GROUP BY x",
    "500 terms of UNION ALL": " UNION ALL ".join(f"SELECT x FROM s WHERE x = {k}" for k in range(500)),
    "500 terms of UNION": " UNION ".join(f"SELECT x FROM s WHERE x = {k}" for k in range(500)),
    "300 subqueries": "SELECT * FROM (" * 300 + "SELECT x FROM s" + ")" * 300,
    "120 subqueries with DISTINCT": "SELECT DISTINCT * FROM (" * 120 + "SELECT x FROM s" + ")" * 120,
    "990 conditions": "SELECT x FROM s WHERE " + " AND ".join(f"x > -{k}" for k in range(990)),
    "990 alternatives": "SELECT x FROM s WHERE " + " OR ".join(f"x = {k}" for k in range(990)),
    "400 parentheses": "SELECT " + "(" * 400 + "x" + ")" * 400 + " FROM s",
    "64 tables": "SELECT s.x FROM s, " + ", ".join(f"one t{k}" for k in range(63)),
    "64 uncertain tables": "SELECT s.x FROM s, " + ", ".join(f"s t{k}" for k in range(63)),
    "300 common tables": "WITH t0 AS (SELECT x FROM s), "
    + ", ".join(f"t{k + 1} AS (SELECT x FROM t{k})" for k in range(300))
    + " SELECT x FROM t300",
}
QUICK = ("2,000 columns", "500 terms of UNION ALL", "300 subqueries", "400 parentheses", "64 tables")


@pytest.fixture
def db(db):
    db.execute("CREATE TABLE s(x, p); INSERT INTO s VALUES (1, 0.5); CREATE TABLE one AS SELECT 1 AS y")
    pdbsqlite.uncertain_rows(db, "s", "p")
    return db


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.soak] * (name not in QUICK)) for name in SELECTS]
)
def test_as_a_query(db, name):
    (row,) = db.execute(SELECTS[name])
    assert list(map(tuple, pdbsqlite.marginals(db, SELECTS[name]))) == [(*row, 0.5, 0)]


@pytest.mark.soak
@pytest.mark.parametrize("name", [name for name in SELECTS if "columns" not in name])
def test_as_a_factor_and_a_view(db, name):
    pdbsqlite.factor(db, "f", SELECTS[name])
    pdbsqlite.materialize(db, "v", SELECTS[name])
    assert db.execute("SELECT x, probability FROM v").get == (1, pytest.approx(1 / (1 + math.exp(-1))))


@pytest.mark.parametrize("columns", [1001, pytest.param(1998, marks=pytest.mark.soak)])
def test_a_wide_view(db, columns):
    pdbsqlite.materialize(db, "v", f"SELECT {WIDEST.rsplit(',', 2000 - columns)[0]} FROM s")
    db.execute("UPDATE s SET p = 0.25")
    pdbsqlite.refresh(db, "v")
    assert db.execute("SELECT probability FROM v").get == pytest.approx(0.25)


def test_a_wide_table(db):
    db.execute(f"CREATE TABLE wide(p, {', '.join(f'c{k}' for k in range(1998))}); INSERT INTO wide(p) VALUES (0.25)")
    pdbsqlite.uncertain_rows(db, "wide", "p")
    for query in ("SELECT * FROM wide", "SELECT max(p) FROM wide HAVING count(*)"):
        assert [row.probability for row in pdbsqlite.marginals(db, query)] == [pytest.approx(0.25)]
