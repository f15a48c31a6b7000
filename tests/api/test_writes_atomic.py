"""Every writing call leaves the old state or the new, whichever of its statements is interrupted or fails."""

from contextlib import closing
from functools import cache
from itertools import product

import apsw
import pytest
from view_checks import dump

import pdbsqlite
from pdbsqlite._api.connection import WRITING_FUNCTIONS

TABLES = """
CREATE TABLE tok(id INTEGER PRIMARY KEY, word TEXT, label TEXT, truth TEXT); CREATE TABLE log(entry);
INSERT INTO tok(word, truth) VALUES ('Ada', 'P'), ('wrote', 'O');
"""
MODEL = """
SELECT pdb_uncertain_column('tok', 'label', '["P", "O"]'), pdb_feature('word', 'SELECT word, label FROM tok');
INSERT INTO pdb_weights VALUES ('word', '["Ada","P"]', 3);
"""
PEOPLE = "SELECT word FROM tok WHERE label = 'P'"
VIEW = f"""{MODEL} SELECT pdb_materialize('v', '{PEOPLE.replace("'", "''")}');
INSERT INTO tok(word) VALUES ('Cy'); DELETE FROM tok WHERE id = 2;"""
CALLS = {
    "first column": ("", pdbsqlite.uncertain_column, "tok", "label", '["P", "O"]'),
    "rows": (MODEL, pdbsqlite.uncertain_rows, "log", "0.5"),
    "number": (MODEL, pdbsqlite.uncertain_number, "log", "entry", "normal(0, 1)"),
    "clusters": ("", pdbsqlite.uncertain_clusters, "tok", "label"),
    "factor over a feature": (MODEL, pdbsqlite.factor, "word", "SELECT label = 'P' FROM tok"),
    "feature": (MODEL, pdbsqlite.feature, "bias", "SELECT label FROM tok"),
    "constraint": (MODEL, pdbsqlite.constraint, "never", "SELECT 1 FROM tok WHERE label = 'X'"),
    "drop a feature": (MODEL, pdbsqlite.drop, "word"),
    "drop a view": (VIEW, pdbsqlite.drop, "v"),
    "observe": (VIEW, pdbsqlite.observe, "tok.label", 1, "P"),
    "store": (MODEL, pdbsqlite.store_world),
    "train": (MODEL, pdbsqlite.train, "tok", "label", "truth"),
    "first view": (MODEL, pdbsqlite.materialize, "v", PEOPLE),
    "replace a view": (VIEW, pdbsqlite.materialize, "v", "SELECT id, label FROM tok"),
    "refresh": (VIEW, pdbsqlite.refresh, "v"),
}
CALLERS = {
    "python": None,
    "select": "SELECT {}",
    "select from a table": "SELECT {} FROM tok WHERE id = 1",
    "insert": "INSERT INTO log VALUES (typeof({}))",
}

# Within a transaction, only what declares can come from a statement that writes.
WAYS = [
    (call, caller, in_transaction)
    for call, caller, in_transaction in product(CALLS, CALLERS, [False, True])
    if not (
        caller == "insert" and in_transaction and (call in ("store", "train", "refresh", "observe") or "view" in call)
    )
]


class Saboteur:
    """Strikes at the given one of the moments that it is told of. With none, it only counts them."""

    def __init__(self, db, kind, moment):
        self.moments, self.first_write, self.has_struck = 0, None, False
        self._db, self._moment = db, moment
        if kind.startswith("interrupt"):
            event = apsw.SQLITE_TRACE_STMT if kind == "interrupt before" else apsw.SQLITE_TRACE_PROFILE
            db.trace_v2(event, lambda _: self._strikes() and db.interrupt())
        elif kind == "refusal":
            db.authorizer = self._authorize
        else:
            db.trace_v2(apsw.SQLITE_TRACE_STMT, self._press_control_c)

    def _strikes(self):
        self.moments += 1
        if self.first_write is None and self._db.in_transaction:
            self.first_write = self.moments
        self.has_struck |= self.moments == self._moment
        return self.moments == self._moment

    def _authorize(self, action, *_):
        is_moment = action not in (apsw.SQLITE_READ, apsw.SQLITE_FUNCTION)
        return apsw.SQLITE_DENY if is_moment and self._strikes() else apsw.SQLITE_OK

    def _press_control_c(self, _):
        if self._strikes():
            raise KeyboardInterrupt

    def leave(self):
        self._db.trace_v2(0, None)
        self._db.authorizer = None


ERRORS = {
    "interrupt before": apsw.InterruptError,
    "interrupt after": apsw.InterruptError,
    "refusal": (pdbsqlite.Error, apsw.AuthError, apsw.SQLError),  # APSW's, if the caller's own statement is refused
    "control-c": KeyboardInterrupt,
}


@cache
def original(setup):
    db = pdbsqlite.connect()
    db.execute(TABLES + setup).fetchall()
    return db


def attempt(call, caller, in_transaction, kind, moment):
    """Returns the saboteur, whether the call raised, and the states before and after it."""
    setup, function, *arguments = CALLS[call]
    with closing(pdbsqlite.connect()) as db:
        with db.backup("main", original(setup), "main") as backup:
            backup.step()
        if in_transaction:
            db.execute("BEGIN; INSERT INTO log VALUES ('mine')")
        before, saboteur, has_raised = (in_transaction, dump(db)), Saboteur(db, kind, moment), False
        try:
            if CALLERS[caller] is None:
                function(db, *arguments)
            else:
                sql = CALLERS[caller].format(f"pdb_{function.__name__}({', '.join('?' * len(arguments))})")
                db.execute(sql, arguments).fetchall()
        except ERRORS[kind]:
            has_raised = True
        saboteur.leave()
        db.execute("DELETE FROM log WHERE entry <> 'mine'")  # what the caller's own statement wrote
        after = db.in_transaction, dump(db)
        assert db.txn_state() == apsw.SQLITE_TXN_NONE or db.in_transaction
        assert db.pragma("legacy_alter_table") == 0
        return saboteur, has_raised, before, after


def sweep(call, caller, in_transaction, kind, moments):
    counter, has_raised, old, new = attempt(call, caller, in_transaction, kind, None)
    assert not has_raised and new != old
    rolled_back = (False, dump(original(CALLS[call][0])))
    for moment in moments(counter):
        saboteur, has_raised, _, state = attempt(call, caller, in_transaction, kind, moment)
        assert state in (old, new, rolled_back), moment
        assert has_raised or state == new, moment
        if kind == "refusal":
            assert not has_raised or state != new, moment
        elif saboteur.has_struck and (caller == "python" or moment < counter.moments):
            assert has_raised, moment  # SQLite itself ignores an interrupt once the caller's statement has ended
        if not kind.startswith("interrupt") and caller != "insert":
            assert state[0] == in_transaction, moment


def test_every_writing_function_is_swept():
    assert {call[1] for call in CALLS.values()} == set(WRITING_FUNCTIONS)


@pytest.mark.parametrize("call", CALLS)
def test_some_moments(call):
    """Each call meets each kind of trouble, from a caller that differs from one to the next."""
    ways = list(product(["python", "select", "select from a table"], [False, True]))
    for number, kind in enumerate(["interrupt after", "refusal"], list(CALLS).index(call)):
        sweep(
            call,
            *ways[number % 6],
            kind,
            lambda counter: {1, *range(counter.moments, max(counter.moments - 12, 0), -3)},
        )


@pytest.mark.parametrize("call", ["train", "refresh"])
@pytest.mark.every(2)
def test_an_interrupt_at_every_statement_that_follows_the_work(call):
    sweep(call, "select", False, "interrupt after", lambda counter: range(counter.first_write, counter.moments + 1))


@pytest.mark.parametrize("kind", ["interrupt after", "refusal"])
def test_a_first_declaration_from_a_statement_that_writes(kind):
    sweep("first column", "insert", True, kind, lambda counter: range(counter.moments - 15, counter.moments + 1))


@pytest.mark.soak
@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize(("call", "caller", "in_transaction"), WAYS)
def test_every_moment(call, caller, in_transaction, kind):
    sweep(call, caller, in_transaction, kind, lambda counter: range(1, counter.moments + 1))


def test_a_progress_handler_that_stops_everything_cannot_keep_a_transaction_open(db):
    db.execute(TABLES + MODEL).fetchall()
    old = dump(db)
    db.set_update_hook(lambda *_: db.set_progress_handler(lambda: True, 1))
    with pytest.raises(apsw.InterruptError):
        pdbsqlite.materialize(db, "v", PEOPLE)
    db.set_progress_handler(None)
    assert (db.in_transaction, dump(db)) == (False, old)


def test_a_commit_that_a_hook_refuses(db):
    db.execute(TABLES + MODEL).fetchall()
    old = dump(db)
    db.set_commit_hook(lambda: True)
    with pytest.raises(pdbsqlite.Error):
        pdbsqlite.train(db, "tok", "label", "truth")
    assert (db.in_transaction, dump(db)) == (False, old)


def test_a_failure_while_the_callers_own_write_is_unfinished(db):
    db.execute(TABLES + MODEL).fetchall()
    db.execute("CREATE TRIGGER keep BEFORE INSERT ON pdb_weights BEGIN SELECT RAISE(ABORT, 'mine'); END")
    old = dump(db)
    with closing(db.execute("INSERT INTO log VALUES (1) RETURNING 1")), pytest.raises(pdbsqlite.Error, match="mine"):
        pdbsqlite.train(db, "tok", "label", "truth")
    assert dump(db) == old
