"""A view of a count or a sum over a whole table, and views of nested queries."""

import math

import pytest
from view_checks import assert_matches_fresh, stored
from worlds import Z

import pdbsqlite

WRITES = [
    "INSERT INTO item(box, size, x) VALUES (1, 4, 0), (9, -2, 0), (NULL, 1, 0)",
    "UPDATE item SET size = NULL WHERE id = 1",
    "DELETE FROM item WHERE box = 0",
    "UPDATE item SET box = 2 WHERE box = 1",
]


def items(db, is_tied, count=6):
    db.execute("CREATE TABLE item(id INTEGER PRIMARY KEY, box INT, size INT, x)")
    db.executemany("INSERT INTO item VALUES (?1, ?1 / 2, ?1 % 3, 0)", zip(range(count)))
    pdbsqlite.uncertain_column(db, "item", "x", [0, 1])
    if is_tied:
        pdbsqlite.factor(db, "alike", "SELECT a.x = b.x FROM item a JOIN item b USING (box) WHERE a.id < b.id")


@pytest.mark.parametrize("is_tied", [False, True])
@pytest.mark.parametrize(
    "query",
    [
        "SELECT count(*) FROM item WHERE x",
        "SELECT count(size) FILTER (WHERE x) FROM item",
        "SELECT sum(size) FROM item WHERE x",
        "SELECT sum(size * x) FROM item",
        "SELECT count(*) FROM item a JOIN item b USING (box) WHERE a.x > b.x",
    ],
)
@pytest.mark.every(2)
def test_a_total_is_refreshed_by_the_partitions_that_changed(db, query, is_tied):
    items(db, is_tied)
    pdbsqlite.materialize(db, "total", query)
    assert_matches_fresh(db, "total", query)
    for write in WRITES:
        assert db.execute("SELECT stale FROM pdb_views").get == 0
        db.execute(write)
        summary = pdbsqlite.refresh(db, "total")
        assert (summary["method"], summary["reason"]) == ("incremental", None)
        assert summary["grounded"] < db.execute("SELECT count(*) FROM item").get
        assert_matches_fresh(db, "total", query)
    db.execute("DELETE FROM item")
    pdbsqlite.refresh(db, "total")
    assert_matches_fresh(db, "total", query)


@pytest.mark.parametrize("size", [0.1, 10**12, "'3 boxes'"])
def test_a_sum_that_cannot_be_convolved_is_recomputed(db, size):
    items(db, True)
    query = "SELECT sum(size) FROM item WHERE x"
    pdbsqlite.materialize(db, "total", query)
    for value, methods in ((size, "recomputed"), (2, "recomputed"), (3, "incremental")):
        db.execute(f"UPDATE item SET size = {value} WHERE id = 1")
        assert pdbsqlite.refresh(db, "total")["method"] == methods
        assert_matches_fresh(db, "total", query)


def test_a_count_of_many_rows_is_the_binomial(db):
    items(db, False, 3000)
    pdbsqlite.materialize(db, "total", "SELECT count(*) FROM item WHERE x")
    db.execute("INSERT INTO item(x) VALUES (0)")
    assert pdbsqlite.refresh(db, "total")["estimated"] == 1
    found = stored(db, "total")
    assert sum(p for p, _ in found.values()) == pytest.approx(1)
    assert all(own == (pytest.approx(math.comb(3001, k) / 2**3001), 0) for (k,), own in found.items())


def test_sampled_partitions_give_a_total_within_its_error(db):
    items(db, True, 60)
    query = "SELECT count(*) FROM item WHERE x"
    pdbsqlite.materialize(db, "total", query, sampler="gibbs")
    db.execute("INSERT INTO item(box, x) VALUES (50, 0), (50, 0)")
    assert pdbsqlite.refresh(db, "total")["estimated"] == 2
    found = stored(db, "total")
    for row in (row for row in pdbsqlite.marginals(db, query) if row.probability > 1e-6):
        probability, stderr = found[row.value,]
        assert row.stderr == 0
        assert abs(probability - row.probability) <= Z * stderr <= Z * 0.01


def test_a_nested_view_is_estimated_by_layers(db):
    items(db, True, 400)
    query = "SELECT box FROM item GROUP BY box HAVING max(x) > min(x)"
    pdbsqlite.materialize(db, "mixed", query)
    db.execute("INSERT INTO item(box, x) SELECT 1000 + box, 0 FROM item WHERE id < 40")
    assert pdbsqlite.refresh(db, "mixed")["estimated"] == 40
    found = stored(db, "mixed")
    assert len(found) == 220
    assert all(abs(p - 1 / (1 + math.e)) <= Z * stderr + 1e-9 and stderr <= 0.01 for p, stderr in found.values())
