"""The sqlite3 module and pdbsqlite on one file in one process: refused or warned of where unsafe, and only there."""

import multiprocessing
import sqlite3
import sys
import threading
from contextlib import closing

import apsw
import pytest

import pdbsqlite

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def standard(path, journal=None):
    client = sqlite3.connect(path, isolation_level=None)
    if journal:
        client.executescript(f"PRAGMA synchronous = OFF; PRAGMA journal_mode = {journal}; CREATE TABLE t(x)")
    return closing(client)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a file.db"


@pytest.mark.parametrize("spelling", ["plain", "uri", "link"])
def test_a_log_that_sqlite3_has_open_is_refused_and_nothing_is_lost(path, spelling):
    (link := path.with_name("link")).symlink_to(path)
    with standard(path, "wal") as client:
        for value in (1, 2):
            client.execute("INSERT INTO t VALUES (?)", (value,))
            with pytest.raises(pdbsqlite.Error, match=r"sqlite3 module has .* open in WAL mode"):
                pdbsqlite.connect({"plain": path, "uri": f"{path.as_uri()}?mode=rw", "link": link}[spelling])
    with closing(pdbsqlite.connect(path)) as db:
        assert db.execute("SELECT x FROM t").get == [1, 2]


def test_also_before_sqlite3_has_read_it_and_on_registering(path):
    with standard(path, "wal"):
        pass
    with standard(path):
        with pytest.raises(pdbsqlite.Error, match="WAL mode"):
            pdbsqlite.connect(path)
        with closing(apsw.Connection(str(path))) as db, pytest.raises(pdbsqlite.Error, match="WAL mode"):
            pdbsqlite.register(db)


@pytest.mark.parametrize("has_read", [False, True])
def test_sqlite3_is_warned_before_it_opens_our_log(path, has_read):
    with standard(path, "wal"):
        pass
    with closing(pdbsqlite.connect(path)) as db:
        db.execute("SELECT * FROM t" * has_read)
        with pytest.raises(RuntimeWarning, match=r"pdbsqlite has .* open in WAL mode"):
            sqlite3.connect(path)
    with standard(path) as client:
        assert client.execute("SELECT count(*) FROM t").fetchall() == [(0,)]


def test_a_log_that_is_begun_or_attached_later_is_warned_of(path, db):
    with standard(path, "wal"):
        db.execute("ATTACH ? AS other", (str(path),))
        with pytest.warns(RuntimeWarning, match="WAL mode"):
            pdbsqlite.marginals(db, "SELECT x FROM other.t")


def test_an_unfinished_write_under_a_rollback_journal(path):
    with standard(path, "delete") as client, closing(pdbsqlite.connect(path)) as db:
        client.executescript("BEGIN; INSERT INTO t VALUES (1)")
        with pytest.raises(pdbsqlite.Error, match="is writing to it"):
            pdbsqlite.uncertain_rows(db, "t", 0.5)
        client.execute("COMMIT")
        db.execute("BEGIN; INSERT INTO t VALUES (2)")
        with pytest.raises(RuntimeWarning, match="is writing to it"):
            sqlite3.connect(path)


def test_opening_during_such_a_write_is_refused(path):
    with standard(path, "delete") as client:
        client.execute("BEGIN IMMEDIATE")
        with pytest.raises(pdbsqlite.Error, match="is writing to it"):
            pdbsqlite.connect(path)


@pytest.mark.parametrize("journal", ["delete", "truncate", "persist"])
def test_taking_turns_under_a_rollback_journal_is_safe(path, journal):
    with standard(path, journal) as client, closing(pdbsqlite.connect(path)) as db, standard(path) as later:
        pdbsqlite.uncertain_rows(db, "t", 0.5)
        for value, writer in enumerate([client, db, later]):
            writer.execute("INSERT INTO t VALUES (?)", (value,))
        assert len(pdbsqlite.marginals(db, "SELECT x FROM t")) == 3


def test_connections_that_were_dropped_without_closing_do_not_count(path):
    sqlite3.connect(path).executescript("PRAGMA journal_mode = WAL; CREATE TABLE t(x); INSERT INTO t VALUES (1)")
    pdbsqlite.connect(path).execute("INSERT INTO t VALUES (2)")
    with standard(path) as client:
        assert client.execute("SELECT sum(x) FROM t").fetchall() == [(3,)]


def test_many_connections_of_our_own_to_one_log_are_fine(path):
    def work():
        for _ in range(8):
            with closing(pdbsqlite.connect(path)) as db:
                found.append(len(pdbsqlite.marginals(db, "SELECT 1 FROM t")))

    with standard(path, "wal"):
        found = []
    with standard(":memory:"), closing(apsw.Connection(str(path))) as plain:
        plain.execute("INSERT INTO t VALUES (1)")
        threads = [threading.Thread(target=work) for _ in range(3)]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)
    assert found == [1] * 24


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells an inherited descriptor from another")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_may_use_a_log_that_its_parent_has_open(path):
    def declare():
        with closing(pdbsqlite.connect(path)) as db:
            pdbsqlite.uncertain_rows(db, "t", 0.5)
            pdbsqlite.factor(db, "f", "SELECT x FROM t")

    with standard(path, "wal") as client:
        child = multiprocessing.get_context("fork").Process(target=declare)
        child.start()
        child.join()
        assert client.execute("SELECT count(*) FROM pdb_declarations").fetchall() == [(2,)]


def test_the_advice_for_a_sqlite3_connection_is_to_close_it_first():
    with standard(":memory:") as client, pytest.raises(pdbsqlite.Error, match="close it, and only then"):
        pdbsqlite.register(client)
