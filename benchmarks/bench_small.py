"""Questions about one row of a large table: repeated, with a new key, and after an insert."""

from statistics import median

import pdbsqlite
from benchmarks.harness import Run, seconds
from benchmarks.workloads.registry import table
from benchmarks.workloads.scores import scores

QUERY, REPEATS = "SELECT label FROM item WHERE id = ?", 21


def independent_rows(db, rows: int) -> str:
    table(db, "item(id INTEGER PRIMARY KEY, label TEXT, p REAL)", ((k, "c0", 0.3) for k in range(rows)))
    pdbsqlite.uncertain_rows(db, "item", "p")
    return "INSERT INTO item VALUES (:id, 'c0', 0.5)"


def scored_column(db, rows: int) -> str:
    scores(db, rows)
    return "INSERT INTO item VALUES (:id, 0, 0, 1, 'c0'); INSERT INTO score VALUES (:id, 'c0', 1)"


def measure(run: Run, setup, rows: int) -> None:
    db = pdbsqlite.connect()
    insert = setup(db, rows)

    def ask(key: int) -> float:
        return seconds(lambda: pdbsqlite.marginals(db, QUERY, params=[key], threads=1))

    timings = []
    for key in range(REPEATS):  # in turn, so that the machine's speed is the same for all three
        new, repeated = ask(key), ask(key)
        db.execute(insert, {"id": rows + key}).fetchall()
        timings.append((repeated, new, ask(key)))
    repeated, new, after_insert = map(median, zip(*timings))
    name = f"{setup.__name__}, {rows:,} rows"
    run.record(f"{name}: a new key over a repeated one", new / repeated, at_most=3, repeated_ms=1000 * repeated)
    run.record(f"{name}: after an insert over a repeated one", after_insert / repeated, at_most=3)


def run(run: Run) -> None:
    for rows in (100_000, 1_000_000) if run.full else (20_000,):
        for setup in (independent_rows, scored_column):
            measure(run, setup, rows)
