"""A refresh is all or nothing, whatever stops it and whoever else is writing."""

import gc
import os
import random
import shutil
import signal
from contextlib import closing, contextmanager

import apsw
import pytest
from test_views import PEOPLE, stale, tagger, work
from view_checks import assert_matches_fresh, dump, opened

import pdbsqlite

JOURNALS = ["DELETE", "WAL"]


def stale_database(path, journal):
    db = opened(path)
    db.execute(f"PRAGMA page_size = 512; PRAGMA journal_mode = {journal}").fetchall()
    pdbsqlite.materialize(tagger(db), "v", PEOPLE)
    db.execute("DELETE FROM tok WHERE word = 'w0'")
    db.executemany("INSERT INTO tok(doc, word) VALUES (5, ?)", [(f"new word {k} " * 5,) for k in range(20)])
    return db


def checked_dump(path):
    """Not with the sqlite3 module: two copies of SQLite in one process do not see each other's locks."""
    with watched(path, lambda: None) as client:
        assert client.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return dump(client)


class Watched(apsw.VFS):
    """Calls `step` before each thing that is done to a file."""

    def __init__(self, step):
        super().__init__("watched", "")
        self.step = step

    def xOpen(self, name, flags):
        return WatchedFile(name, flags, self.step)

    def xDelete(self, name, sync):
        self.step()
        super().xDelete(name, False)


class WatchedFile(apsw.VFSFile):
    def __init__(self, name, flags, step):
        super().__init__("", name, flags)
        self.step = step

    def xWrite(self, data, offset):
        self.step()
        super().xWrite(data, offset)

    def xSync(self, flags):
        self.step()  # the system outlives a killed process, so nothing needs to reach the disk


@contextmanager
def watched(path, step):
    vfs = Watched(step)
    with closing(apsw.Connection(str(path), vfs="watched")) as db:
        yield db
    vfs.unregister()


def refresh_in_steps(path, step):
    with watched(path, step) as db:
        db.execute("PRAGMA cache_size = 10")  # so that pages reach the file before the commit does
        pdbsqlite.refresh(db, "v", progress=lambda report: report.fraction in (0, 1) and step(), threads=1)


def kill_at(path, steps):
    """The child says when it has got that far, and waits to be killed."""
    ready, tell = os.pipe()
    child = os.fork()
    if not child:
        gc.disable()  # a collection would copy the whole of the parent's heap
        left = iter(range(steps, -1, -1))

        def step():
            if not next(left):
                os.write(tell, b"!")
                signal.pause()

        try:
            refresh_in_steps(path, step)
        finally:
            os._exit(1)
    os.close(tell)
    try:
        assert os.read(ready, 1) == b"!"
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        os.close(ready)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("journal", JOURNALS)
@pytest.mark.soak
def test_a_killed_refresh_leaves_the_old_view_or_the_new(journal, tmp_path):
    original, path, steps = tmp_path / "original", tmp_path / "db", []
    stale_database(original, journal).close()
    shutil.copy(original, path)
    refresh_in_steps(path, lambda: steps.append(None))
    old, new = checked_dump(original), checked_dump(path)
    assert old != new
    rng, outcomes = random.Random(0), set()
    for run in range(100):
        path = tmp_path / f"db{run}"
        shutil.copy(original, path)
        kill_at(path, rng.randrange(len(steps)))
        found = checked_dump(path)
        assert found in (old, new)
        outcomes.add(found == new)
        if not run % 20:
            with closing(opened(path)) as db:
                pdbsqlite.refresh(db, "v")
                assert dump(db) == new
    # A rollback journal commits at its very last step; a write-ahead log, before the checkpoint.
    assert outcomes >= ({False, True} if journal == "WAL" else {False})


@pytest.mark.parametrize("journal", JOURNALS)
@pytest.mark.parametrize("call", ["SELECT pdb_refresh('v')", "SELECT pdb_materialize('w', 'SELECT word FROM tok')"])
def test_a_full_disk_leaves_everything_as_it_was(journal, call, tmp_path):
    with closing(stale_database(tmp_path / "db", journal)) as db:
        db.execute("VACUUM")
        old, pages = dump(db), db.execute("PRAGMA page_count").get
        for spare in range(0, 1000, 7):
            db.execute(f"PRAGMA max_page_count = {pages + spare}").fetchall()
            try:
                db.execute(call).fetchall()
                break
            except apsw.FullError:
                assert not db.in_transaction and checked_dump(tmp_path / "db") == old
        assert spare > 7 and checked_dump(tmp_path / "db") != old


@pytest.mark.parametrize(
    ("journal", "lock"),
    [("DELETE", "BEGIN IMMEDIATE"), ("WAL", "BEGIN IMMEDIATE"), ("DELETE", "BEGIN; SELECT 1 FROM v")],
)
def test_a_busy_database_is_waited_for_and_else_left_alone(journal, lock, tmp_path):
    with closing(stale_database(tmp_path / "db", journal)) as db, closing(apsw.Connection(db.filename)) as other:
        old = dump(db)
        other.execute(lock).fetchall()
        db.set_busy_timeout(0)
        with pytest.raises(apsw.BusyError):
            pdbsqlite.refresh(db, "v")
        assert not db.in_transaction and checked_dump(tmp_path / "db") == old
        db.set_busy_handler(lambda _: bool(other.execute("ROLLBACK")))
        pdbsqlite.refresh(db, "v")
        assert not other.in_transaction
        assert_matches_fresh(db, "v", PEOPLE)


def while_solving(action):
    pending = [action]
    return lambda report: report.stage in ("solving", "sampling") and pending and pending.pop()()


@pytest.mark.parametrize("journal", JOURNALS)
@pytest.mark.parametrize("doc", [1, 5])  # one that the refresh does not look at, and one that it is working on
@pytest.mark.parametrize("name", ["v", "new"])
def test_a_write_during_a_refresh_is_not_lost(journal, doc, name, tmp_path):
    with closing(stale_database(tmp_path / "db", journal)) as db, closing(opened(db.filename)) as other:
        other.set_busy_timeout(0)

        def write():
            other.execute("INSERT INTO tok(doc, word) VALUES (?, 'late')", (doc,))
            if name == "new":
                pdbsqlite.refresh(other, "v")  # which empties the log that the new view is going to share

        options = {"progress": while_solving(write), "sampler": "block", "tolerance": 0.05}
        if name == "new":
            pdbsqlite.materialize(db, name, PEOPLE, **options)
        else:
            pdbsqlite.refresh(db, name, **options)
        assert stale(db, name) and not db.execute(f"SELECT 1 FROM {name} WHERE word = 'late'").get
        assert pdbsqlite.refresh(db, name)["method"] == "incremental"
        assert not stale(db, name)
        assert_matches_fresh(db, name, PEOPLE, 0.05)


def test_a_refresh_that_another_overtakes_starts_again(tmp_path):
    with closing(stale_database(tmp_path / "db", "WAL")) as db, closing(opened(db.filename)) as other:

        def overtake():
            other.execute("DELETE FROM tok WHERE doc = 5 AND id % 2")
            pdbsqlite.refresh(other, "v")

        assert work(pdbsqlite.refresh(db, "v", progress=while_solving(overtake))) == ("unchanged", 0, 0)
        assert_matches_fresh(db, "v", PEOPLE)


def test_readers_see_the_old_table_until_the_commit(tmp_path):
    with closing(stale_database(tmp_path / "db", "WAL")) as db, closing(apsw.Connection(db.filename)) as reader:
        old, seen = reader.execute("SELECT * FROM v").fetchall(), []
        db.set_update_hook(lambda *_: seen.append(reader.execute("SELECT * FROM v").fetchall()))
        pdbsqlite.refresh(db, "v")
        assert len(seen) > 20 and all(rows == old for rows in seen)
        assert reader.execute("SELECT * FROM v").fetchall() != old
