"""A recursive table's columns compare as they do in SQLite, whatever its first rows and its step are."""

from itertools import product

import pytest
from worlds import Model, assert_exact, estimates

MODEL = Model(
    """CREATE TABLE t(id INTEGER PRIMARY KEY, x TEXT, y INT); INSERT INTO t VALUES (1, '1', 1);
       CREATE TABLE k(whole INT, words TEXT, bare); INSERT INTO k VALUES (2, '2', 2);""",
    columns=[("t", "x", '["1", "2", "02"]', None), ("t", "y", "[1, 2]", None)],
)


@pytest.mark.parametrize("step", ["whole", "words", "bare", "whole + 0", "words || ''"])
def test_an_uncertain_column_is_compared_with_it(step):
    queries = [
        f"WITH RECURSIVE r(n) AS (SELECT {seed} UNION SELECT {step} FROM r, k) "
        f"SELECT n, {column} = n FROM t, r, k WHERE id <= length(n) AND whole > length(n)"
        for seed, column in product(["1", "'1'", "1 + 0", "NULL"], ["x", "y", "+x", "+y"])
    ]
    db = MODEL.connect()
    for query, truth in zip(queries, MODEL.truths(queries)):
        assert_exact(estimates(db, query), truth)
