"""The cost of a proposal, and memory, on generated records."""

import math
import time
import warnings
from typing import Any

import apsw

import pdbsqlite
from benchmarks.harness import peak_bytes

QUERY = "SELECT 1 FROM record x, record y WHERE x.id = 0 AND y.id = 1 AND x.entity = y.entity"
ALONE = 0.25  # as in the native move


def generated(records: int) -> apsw.Connection:
    """Threes that probably match, each record also a candidate for one of the next three. Rows are scattered."""
    db = pdbsqlite.connect(":memory:")
    db.execute(
        """CREATE TABLE record(id INTEGER PRIMARY KEY, entity INTEGER);
           CREATE TABLE pair(a INTEGER, b INTEGER, score REAL);
           WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < :n)
           INSERT INTO record(id) SELECT i FROM n;
           INSERT INTO pair
           SELECT x.id * 7919 % :n, y.id * 7919 % :n, 30 + iif(x.id / 3 = y.id / 3, 1, -4) + x.id * y.id % 7 / 3.0
           FROM record x JOIN record y ON y.id BETWEEN x.id + 1 AND x.id + 3
           WHERE x.id / 3 = y.id / 3 OR (y.id = x.id + 3 AND x.id / 3 % 4 < 3)""",
        {"n": records},
    )
    pdbsqlite.uncertain_clusters(db, "record", "entity")
    candidates = "FROM pair JOIN record x ON x.id = a JOIN record y ON y.id = b WHERE x.entity = y.entity"
    pdbsqlite.factor(db, "candidates", f"SELECT score {candidates}")
    pdbsqlite.factor(db, "strangers", "SELECT -30 FROM record x JOIN record y ON x.entity = y.entity AND x.id < y.id")
    return db


def proposal_seconds(db: apsw.Connection, proposals: int, **options: Any) -> float:
    """The processor time that more proposals add to a question, for each of them."""

    def taken(thin: int) -> float:
        started = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pdbsqlite.ConvergenceWarning)
            pdbsqlite.marginals(db, QUERY, samples=1, burn_in=0, chains=1, threads=1, thin=thin, **options)
        return time.process_time() - started

    taken(1)  # grounds the model
    return (taken(proposals + proposals // 4) - taken(proposals // 4)) / proposals


def at_size(records: int, proposals: int) -> tuple[float, int]:
    """A proposal's seconds, and the bytes that the process grew by. It needs a process of its own."""
    before = peak_bytes()
    cost = proposal_seconds(generated(records), proposals, sampler="block")
    return cost, peak_bytes() - before


class SingleMove:
    """The single-row move as a Python proposal: a record leaves its cluster, or joins a partner's.

    It serves only for timing. It leaves out the native move's jumps to any record, which favours Python.
    """

    def __init__(self, db: apsw.Connection) -> None:
        self._count = db.execute("SELECT count(*) FROM record").get
        self._partners: list[list[int]] = [[] for _ in range(self._count)]
        for a, b in db.execute("SELECT a, b FROM pair"):
            self._partners[a].append(b)
            self._partners[b].append(a)

    def __call__(self, world: pdbsqlite.World, rng: Any) -> tuple[dict[Any, Any], float] | None:
        record = rng.randrange(self._count)
        partners = self._partners[record]
        theirs = [world["record.entity", partner] for partner in partners]
        old = world["record.entity", record]
        target = None if rng.random() < ALONE else rng.choice(partners)
        new = None if target is None else theirs[partners.index(target)]
        if new == old:
            return None
        back = (1 - ALONE) * theirs.count(old) / len(partners) or ALONE
        forth = ALONE if new is None else (1 - ALONE) * theirs.count(new) / len(partners)
        return {("record.entity", record): target}, math.log(back / forth)
