"""Writing calls wait for another connection's write, and keep what they have worked out."""

import json
import threading
import time
from contextlib import closing, contextmanager

import apsw
import pytest
from test_writes_atomic import CALLS, MODEL, PEOPLE, TABLES, VIEW
from view_checks import assert_matches_fresh, dump, opened

import pdbsqlite

REFRESH_ALL = "SELECT pdb_refresh(name) FROM pdb_views WHERE stale"
STORED = "SELECT label FROM tok"


@pytest.fixture(params=["delete", "wal"])
def pair(request, tmp_path):
    with closing(opened(tmp_path / "db")) as db, closing(opened(tmp_path / "db")) as other:
        db.pragma("journal_mode", request.param)
        db.execute(TABLES)
        yield db, other


@contextmanager
def locked_until_waited_for(db, other, write="INSERT INTO log VALUES (0)"):
    other.execute(f"BEGIN IMMEDIATE; {write}")
    db.set_busy_handler(lambda _: other.in_transaction and bool(other.execute("COMMIT")))
    yield
    assert not other.in_transaction


@pytest.mark.parametrize(
    "caller", ["python", pytest.param("in a transaction", marks=pytest.mark.soak), "SELECT {} FROM tok WHERE id = 1"]
)
@pytest.mark.parametrize("call", CALLS)
def test_every_writing_call_waits(pair, call, caller):
    (db, other), (setup, function, *arguments) = pair, CALLS[call]
    db.execute(setup).fetchall()
    db.execute("INSERT INTO log VALUES (0)")
    old = dump(db)
    with locked_until_waited_for(db, other, "UPDATE log SET entry = 0"):
        if caller == "python":
            function(db, *arguments)
        elif caller == "in a transaction":
            with db:
                function(db, *arguments)
        else:
            sql = caller.format(f"pdb_{function.__name__}({', '.join('?' * len(arguments))})")
            db.execute(sql, arguments).fetchall()
    assert not db.in_transaction and dump(other) != old


def test_a_call_in_a_transaction_waits_before_it_reads(pair):
    db, other = pair
    with locked_until_waited_for(db, other), db:
        pdbsqlite.uncertain_rows(db, "log", 0.5)
    assert other.execute("SELECT name FROM pdb_declarations").get == "log"


TAKERS = {
    "fetchall": lambda cursor: cursor.fetchall()[0][0],
    "get": lambda cursor: cursor.get[0],
    "fetchone": lambda cursor: min(iter(cursor.fetchone, None))[0],
    "dropped early": lambda cursor: (next(cursor), next(cursor))[0][0],
}


@pytest.mark.parametrize("taker", TAKERS)
def test_refreshing_all_stale_views_beside_a_writer(pair, taker):
    db, other = pair
    db.execute(VIEW).fetchall()
    pdbsqlite.materialize(db, "w", STORED)
    db.execute("INSERT INTO tok(word) VALUES ('Di')")
    with locked_until_waited_for(db, other, "INSERT INTO tok(word) VALUES ('Ed')"):
        summary = json.loads(TAKERS[taker](db.execute(REFRESH_ALL)))
    assert (summary["name"], summary["written"]) == ("v", None)
    assert other.execute("SELECT stale FROM pdb_views").get == [0, 0]
    assert_matches_fresh(db, "v", PEOPLE)
    assert_matches_fresh(db, "w", STORED)


def test_a_postponed_write_that_stays_busy_fails_the_statement(pair):
    db, other = pair
    db.execute(VIEW).fetchall()
    db.set_busy_timeout(0)
    old = dump(db)
    other.execute("BEGIN IMMEDIATE")
    with pytest.raises(apsw.BusyError):
        db.execute(REFRESH_ALL).fetchall()
    assert dump(db) == old


def test_refreshing_beside_a_thread_that_keeps_writing(pair):
    db, other = pair
    db.execute(VIEW).fetchall()
    done = threading.Event()

    def write():
        while not done.wait(0.003):
            with other:
                other.execute("INSERT INTO tok(word) VALUES ('more')")
                time.sleep(0.003)

    writer = threading.Thread(target=write)
    writer.start()
    try:
        for _ in range(5):
            db.execute(REFRESH_ALL).fetchall()
    finally:
        done.set()
        writer.join()
    db.execute(REFRESH_ALL).fetchall()
    assert_matches_fresh(db, "v", PEOPLE)


def test_a_fit_is_made_once_although_its_statement_cannot_wait(pair, monkeypatch):
    from pdbsqlite._training import trainers

    (db, other), fits, fit = pair, [], trainers._fit_graph
    monkeypatch.setattr(trainers, "_fit_graph", lambda *arguments: fits.append(1) or fit(*arguments))
    db.execute(MODEL).fetchall()
    with locked_until_waited_for(db, other):
        summary = json.loads(db.execute("SELECT pdb_train('tok', 'label', 'truth') FROM tok LIMIT 1").get)
    assert (len(fits), other.execute("SELECT count(*) FROM pdb_weights").get) == (1, summary["weights"])


def test_a_fit_outwaits_the_busy_handler_for_as_long_as_it_took(pair):
    (db, other), refusals = pair, []
    db.execute(MODEL).fetchall()

    def lock_before_storing(step):
        if step.stage == "storing":
            time.sleep(0.3)
            other.execute("BEGIN IMMEDIATE")

    def give_up(_):
        refusals.append(1)
        if len(refusals) == 2:
            other.execute("COMMIT")
        return False

    db.set_busy_handler(give_up)
    summary = pdbsqlite.train(db, "tok", "label", "truth", progress=lock_before_storing)
    assert other.execute("SELECT count(*) FROM pdb_weights").get == summary["weights"] > 1


def test_a_stored_world_is_of_the_rows_that_it_is_written_to(pair):
    db, other = pair
    db.execute(MODEL).fetchall()
    with locked_until_waited_for(db, other, "UPDATE pdb_weights SET weight = -3"):
        pdbsqlite.store_world(db)
    assert db.execute("SELECT label FROM tok WHERE word = 'Ada'").get == "O"


def test_a_refresh_with_nothing_to_do_needs_no_lock(pair):
    db, other = pair
    db.execute(f"{VIEW} {REFRESH_ALL}").fetchall()
    db.set_busy_timeout(0)
    other.execute("BEGIN IMMEDIATE")
    with db:
        assert pdbsqlite.refresh(db, "v")["method"] == "unchanged"
