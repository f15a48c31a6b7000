"""Data frames and arrays go in as they are."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from view_checks import dump

import pdbsqlite

WHEN = datetime.datetime(2020, 1, 2, 3, 4, 5)
COLUMNS = {
    "id": [2**60 + 1, None],
    'the "name"': ["a'b", None],
    "p": [0.5, None],
    "ok": [True, False],
    "at": [WHEN, None],
}
ROWS = [(2**60 + 1, "a'b", 0.5, 1, "2020-01-02 03:04:05"), (None, None, None, 0, None)]
FRAMES = {
    "dictionary": lambda: COLUMNS,
    "pandas": lambda: pd.DataFrame(COLUMNS | {"id": pd.array(COLUMNS["id"], "Int64")}, index=[7, 3]),
    "pandas on Arrow": lambda: pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    "named index": lambda: FRAMES["pandas"]().astype({'the "name"': "category"}).set_index("id"),
    "polars": lambda: pl.DataFrame(COLUMNS).cast({'the "name"': pl.Categorical}),
    "Arrow": lambda: pa.table(COLUMNS),
    "Arrow stream": lambda: pa.table(COLUMNS).to_reader(1),
    "arrays": lambda: COLUMNS | {"p": np.float32([0.5, np.nan]), "at": np.array([WHEN, "NaT"], "datetime64[s]")},
}


def described(db):
    return db.execute("SELECT name, type FROM pragma_table_info('t')").fetchall(), db.execute(
        "SELECT * FROM t"
    ).fetchall()


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_same_table(db, kind):
    assert pdbsqlite.load(db, "t", FRAMES[kind]()) == 2
    assert described(db) == (list(zip(COLUMNS, ["INTEGER", "TEXT", "REAL", "INTEGER", "TEXT"])), ROWS)


def test_arrays(db):
    pdbsqlite.load(db, "t", np.arange(4).reshape(2, 2))
    pdbsqlite.load(db, "t", np.array([(5, 4)], [("column_2", int), ("column_1", int)]), append=True)
    assert described(db) == ([("column_1", "INTEGER"), ("column_2", "INTEGER")], [(0, 1), (2, 3), (4, 5)])


def test_no_digit_is_lost(db):
    long = Decimal("0.12345678901234567890")
    values = [np.uint64(2**64 - 1), long, Decimal("1.50"), 2**53 + 1, [1, {"a": None}], b"\0", "007"]
    pdbsqlite.load(db, "t", {"x": values})
    assert db.execute("SELECT x FROM t").get == [
        str(2**64 - 1),
        str(long),
        1.5,
        2**53 + 1,
        '[1,{"a":null}]',
        b"\0",
        "007",
    ]


@pytest.mark.parametrize(
    ("table", "frame", "cause"),
    [
        ("t", {"x": [1, object()]}, "column 'x' holds .* not an SQL value"),
        ("t", {"x": [1], "X": [2]}, "two columns"),
        ("t", {"x": [1], "y": [1, 2]}, "'y' has 2 values"),
        ("t", {"x": "text"}, "sequence"),
        ("t", {"x": ["\ud800"]}, "Unicode"),
        ("t", [1, 2], "not list"),
        ("t", {}, "no columns"),
        ("pdb_t", {"x": [1]}, "reserved"),
        ("s", {"id": [2, 3], "p": [0.5, 1.5]}, "1.5"),
        ("s", {"id": [2, 1], "p": [0.5, 0.5]}, "new row 2 .*UNIQUE"),
        ("s", {"id": [2], "q": [0.5]}, "no column 'q'"),
        ("s", {"p": ["half"]}, "holds numbers"),
    ],
)
def test_a_refused_frame_changes_nothing(db, table, frame, cause):
    db.execute("CREATE TABLE s(id INTEGER PRIMARY KEY ON CONFLICT REPLACE, p REAL); INSERT INTO s VALUES (1, 0.5)")
    pdbsqlite.uncertain_rows(db, "s", "p")
    before = dump(db)
    with pytest.raises(pdbsqlite.Error, match=cause):
        pdbsqlite.load(db, table, frame, append=True)
    assert dump(db) == before


@pytest.mark.parametrize(
    "classes", [np.array([3, 5]), np.array([False, True]), pd.Index(["a", "b"]), pl.Series(["a", "b"])]
)
def test_a_classifier_s_output(db, classes):
    pdbsqlite.load(db, "t", {"label": [None, None]})
    scores = pd.DataFrame(np.float32([[0.25, 0.75], [0.5, 0.5]]))
    pdbsqlite.uncertain_column(db, "t", "label", classes, probabilities=scores)
    found = pdbsqlite.expectations(db, "SELECT label, count(*) FROM t GROUP BY label")
    assert {row.value: row.overall for row in found} == pytest.approx(dict(zip(classes, [0.75, 1.25])))
