"""PEP 249 beside the sqlite3 module: each step has the same outcome under both."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import pdbsqlite
from pdbsqlite import dbapi

STEPS = [
    "CREATE TABLE t(id INTEGER PRIMARY KEY, name TEXT UNIQUE, share fraction)",
    ("/* first */ insert INTO t(name) VALUES (?)", ["a"]),
    ("INSERT INTO t(name) VALUES (:name)", {"name": "b", "unused": object}),
    "INSERT INTO t(name) VALUES ('a')",
    "INSERT INTO t(id) VALUES ('x')",
    "SELECT * FROM t WHERE 0",
    lambda db: db.commit(),
    lambda db: db.executemany("INSERT INTO t(name, share) VALUES (?, ?)", ((k, Fraction(k, 3)) for k in range(3))),
    lambda db: db.executemany("SELECT ?", [(1,)]),
    lambda db: db.executemany("DELETE FROM t WHERE id = ?", []),
    'SELECT share, share + 0 AS "as text [fraction]" FROM t WHERE id > 3',
    "UPDATE t SET name = name || '!' WHERE id < 3 RETURNING name",
    "WITH k AS (SELECT 1) DELETE FROM t WHERE id IN k",
    lambda db: db.rollback(),
    "ALTER TABLE t ADD COLUMN more",
    "SELECT * FROM t WHERE 0",
    "SELECT 1; SELECT 2",
    "SELECT 1; -- only a comment",
    "SELEC 1",
    ("SELECT ?, ?", [1]),
    ("SELECT :a", {}),
    ("SELECT ?", [Decimal(1)]),
    ("SELECT ?", [2**63]),
    ("SELECT ?, ?, ?", [True, memoryview(b"x"), None]),
    "DELETE FROM t",
    lambda db: db.executescript("INSERT INTO t(name) VALUES ('c'); SELECT 1; INSERT INTO t(name) VALUES ('d');"),
    lambda db: db.create_function("inverse", 1, lambda x: 1 / x),
    "SELECT inverse(2)",
    "SELECT inverse(0)",
    lambda db: db.create_aggregate("joined", 1, Joined),
    "SELECT joined(name), joined(name) FILTER (WHERE 0) FROM t",
    lambda db: db.create_window_function("running", 1, Joined),
    "SELECT running(name) OVER (ORDER BY id ROWS 0 PRECEDING) FROM t",
    lambda db: db.create_collation("backwards", lambda a, b: (a < b) - (a > b)),
    lambda db: db.execute("SELECT name FROM t ORDER BY name COLLATE backwards").fetchmany(1),
    lambda db: setattr(db, "row_factory", sqlite3.Row),
    lambda db: [(dict(row), row["NAME"], type(row)) for row in db.execute("SELECT id, name FROM t")],
    lambda db: setattr(db, "row_factory", lambda cursor, row: dict(zip([own[0] for own in cursor.description], row))),
    lambda db: setattr(db, "text_factory", bytes),
    "SELECT name FROM t",
    lambda db: [setattr(db, "row_factory", None), setattr(db, "text_factory", str), *db.iterdump()],
    lambda db: failing_block(db),
    "SELECT count(*) FROM t",
    "DELETE FROM t WHERE id = 1",
    lambda db: setattr(db, "isolation_level", None),
    "DELETE FROM t",
    lambda db: setattr(db, "isolation_level", "sometimes"),
    lambda db: ThreadPoolExecutor(1).submit(db.execute, "SELECT 1").result(),
    lambda db: [(cursor := db.cursor()).close(), cursor.execute("SELECT 1")],
]


class Joined:
    text = ""

    def step(self, value):
        self.text += value

    def inverse(self, value):
        self.text = self.text.removeprefix(value)

    def finalize(self):
        return self.text

    value = finalize


def failing_block(db):
    with db:
        db.execute("DELETE FROM t")
        raise KeyError


def outcome(db, step):
    try:
        found = step(db) if callable(step) else db.execute(*([step] if isinstance(step, str) else step))
        if hasattr(found, "fetchall"):
            found = found.fetchall(), found.description, found.rowcount, found.lastrowid
    except Exception as error:
        found = type(error), getattr(error, "sqlite_errorname", None) if "UNIQUE" in str(error) else None
    return found, db.in_transaction, db.total_changes


@pytest.mark.parametrize("level", ["", "IMMEDIATE", None])
def test_each_step_has_the_standard_outcome(monkeypatch, level):
    monkeypatch.setitem(sqlite3.adapters, (Fraction, sqlite3.PrepareProtocol), str)
    monkeypatch.setitem(sqlite3.converters, "FRACTION", lambda raw: Fraction(raw.decode()))
    both = [
        module.connect(":memory:", 1, module.PARSE_DECLTYPES | module.PARSE_COLNAMES, level)
        for module in (sqlite3, dbapi)
    ]
    for number, step in enumerate(STEPS):
        assert outcome(both[1], step) == outcome(both[0], step), (number, step)
    both[1].close()
    with pytest.raises(dbapi.ProgrammingError, match="closed database"):
        both[1].execute("SELECT 1")


def test_the_last_row_ends_a_statement_s_lock(tmp_path):
    with closing(dbapi.connect(tmp_path / "db")) as one, closing(dbapi.connect(tmp_path / "db", timeout=0)) as other:
        one.executescript("CREATE TABLE t(x); INSERT INTO t VALUES (1), (2)")
        cursor = one.execute("SELECT x FROM t")
        cursor.fetchone()
        with pytest.raises(dbapi.OperationalError, match="locked") as caught, other:
            other.execute("DELETE FROM t")
        assert caught.value.sqlite_errorcode == dbapi.SQLITE_BUSY
        cursor.fetchone()
        with other:
            other.execute("DELETE FROM t")
        one.backup(copy := dbapi.connect(":memory:"))
        assert copy.execute("SELECT count(*) FROM t").fetchall() == [(0,)]


def test_without_autocommit_a_declaration_waits_for_the_commit():
    db = dbapi.connect(":memory:", autocommit=False)
    db.execute("CREATE TABLE t(p)")
    db.commit()
    db.execute("SELECT pdb_uncertain_rows('t', 'p')").fetchall()
    assert pdbsqlite.factor(db, "f", "SELECT 1 FROM t") == "f"
    db.rollback()
    assert db.in_transaction
    assert db.execute("SELECT name FROM sqlite_master").fetchall() == [("t",)]


def test_a_refusal_is_an_error_of_both_kinds():
    for kind in (sqlite3.OperationalError, pdbsqlite.Error):
        with pytest.raises(kind, match="no such table"):
            dbapi.connect(":memory:").execute("SELECT * FROM marginals('SELECT * FROM nest')")


def test_a_standard_connection_is_pointed_here():
    with closing(sqlite3.connect(":memory:")) as db, pytest.raises(pdbsqlite.Error, match=r"pdbsqlite\.dbapi\.connect"):
        pdbsqlite.marginals(db, "SELECT 1")


@pytest.mark.filterwarnings("error")
def test_pandas_takes_it_for_sqlite(tmp_path):
    with closing(dbapi.connect(tmp_path / "db")) as db, closing(dbapi.connect(tmp_path / "db")) as other:
        other.execute("PRAGMA journal_mode = WAL")
        pd.DataFrame({"bird": ["wren", "owl"], "p": np.float32([0.5, 0.25])}).to_sql("s", db, index=False)
        pdbsqlite.uncertain_rows(db, "s", "p")
        ask = "SELECT value, round(probability, 9) AS probability FROM marginals(?)"
        assert pd.read_sql(ask, other, params=["SELECT bird FROM s"]).values.tolist() == [["wren", 0.5], ["owl", 0.25]]
        assert list(pd.read_sql(ask, db, params=["SELECT 1 WHERE 0"])) == ["value", "probability"]


@pytest.mark.parametrize("connect", [dbapi.connect, pdbsqlite.connect])
def test_numpy_s_scalars_are_not_blobs(connect):
    db = connect(":memory:")
    given = [
        np.int64(1),
        np.uint8(2),
        np.float32(0.5),
        np.True_,
        np.str_("a"),
        np.datetime64("2020-01-02"),
        np.array(3),
        pd.NA,
    ]
    db.execute("CREATE TABLE t(x)")
    db.executemany("INSERT INTO t VALUES (?)", zip(given))
    db.executemany("INSERT INTO t VALUES (?)", np.array([[4], [5]]))
    db.execute("INSERT INTO t VALUES (:x), (:vector)", {"x": np.int32(6), "vector": np.uint8([7])})
    stored = [1, 2, 0.5, 1, "a", "2020-01-02", 3, None, 4, 5, 6, b"\7"]
    assert [(x, type(x)) for (x,) in db.execute("SELECT x FROM t")] == [(x, type(x)) for x in stored]
    pdbsqlite.uncertain_rows(db, "t", np.float32(0.25))
    (row,) = pdbsqlite.marginals(db, "SELECT x FROM t WHERE x = ?", params=np.array([4]), seed=np.int64(1))
    assert row == pytest.approx((4, 0.25, 0))
