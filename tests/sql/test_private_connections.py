"""Private connections have our functions, and nothing that the application's hooks add."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import apsw
import pytest

import pdbsqlite
from pdbsqlite._sql import private


@pytest.mark.parametrize(
    "value", [None, -1, -0.5, 1, 7, 0.3, 1e-320, math.inf, "2", " 2.5e1 ", ".5", "2x", "", "inf", b"2"]
)
def test_pdb_ln_is_ln_away_from_zero(db, value):
    ours, theirs = db.execute("SELECT pdb_ln(?1), ln(?1)", (value,)).get
    assert ours == theirs


def test_pdb_ln_of_zero_is_minus_infinity_even_in_an_untrusted_schema(db):
    db.execute(
        "PRAGMA trusted_schema = OFF; CREATE TABLE t(x, y AS (pdb_ln(x))); INSERT INTO t VALUES (0), (-0.0), ('0')"
    )
    assert db.execute("SELECT y FROM t").get == [-math.inf] * 3


def test_a_model_with_pdb_ln_is_kept_and_can_travel(db):
    db.execute("CREATE TABLE t(x); INSERT INTO t VALUES (1)")
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1, 3])
    pdbsqlite.factor(db, "f", "SELECT pdb_ln(x) FROM t")
    assert [(row.value, row.probability) for row in pdbsqlite.marginals(db, "SELECT x FROM t")] == [
        (3, pytest.approx(0.75)),
        (1, pytest.approx(0.25)),
    ]
    steps, options = [], {"evaluator": "naive", "sampler": "gibbs", "samples": 400}
    with ThreadPoolExecutor(1) as pool:
        found = pdbsqlite.marginals(db, "SELECT pdb_ln(x) FROM t", executor=pool, progress=steps.append, **options)
    assert [row.value for row in found] == [math.log(3), 0]
    assert "grounding" not in {step.stage for step in steps}


def test_hooks_pass_over_private_connections_but_not_those_of_other_threads(monkeypatch):
    hooked, theirs, connection = [], [], apsw.Connection
    monkeypatch.setattr(apsw, "connection_hooks", hooks := [hooked.append])

    def open_beside_another_thread(name):
        other = threading.Thread(target=lambda: theirs.append(connection(name)))
        other.start()
        other.join()
        return connection(name)

    monkeypatch.setattr(apsw, "Connection", open_beside_another_thread)
    private.private_connection().close()
    assert hooked == theirs != []
    assert apsw.connection_hooks is hooks
