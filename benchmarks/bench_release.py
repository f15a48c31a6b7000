"""This code against the first release, each in a new process: worlds a second, and the paper's set-up and samples."""

import warnings
from pathlib import Path

import numpy as np

import pdbsqlite
from benchmarks import corpus
from benchmarks.first_release import side_by_side
from benchmarks.harness import Run, ask, seconds, seconds_a_sample
from benchmarks.workloads.correlated import REACH, edges
from benchmarks.workloads.registry import table

PAPER = {"sampler": "metropolis", "thin": 10_000}


def amounts(db, rows: int) -> None:
    rng = np.random.default_rng(0)
    columns = rng.uniform(1, 1e5, rows).round(2).tolist(), rng.uniform(0.05, 0.95, rows).tolist()
    table(db, "line(amount REAL, p REAL)", zip(*columns))
    pdbsqlite.uncertain_rows(db, "line", "p")


# A bare sum would be solved, and not sampled.
DRAWN = {
    "a sum over independent rows": (amounts, 60_000, "expectations", "SELECT 1e9 / sum(amount) FROM line"),
    "reachability": (edges, 10_000, "marginals", REACH),
}


def worlds_a_second(name: str, shrink: int) -> float:
    """From the difference between two runs, the longer of which takes a second or more."""
    (setup, size, kind, query), db = DRAWN[name], pdbsqlite.connect()
    setup(db, size // shrink)

    def spent(samples: int) -> float:
        with warnings.catch_warnings(action="ignore"):
            return seconds(lambda: getattr(pdbsqlite, kind)(db, query, samples=samples, threads=1))

    samples, _ = 64, spent(64)
    while (short := spent(samples)) < 0.5:
        samples *= 2
    return 3 * samples / (spent(4 * samples) - short)


def paper_seconds(data: str, tokens: int) -> dict[str, float]:
    db = corpus.build(Path(data), tokens)
    found = {"set-up": seconds(lambda: ask(db, corpus.QUERY_1, samples=4, burn_in=0, **PAPER))}
    for name, query in (("Query 1", corpus.QUERY_1), ("Query 2", corpus.QUERY_2), ("Query 3", corpus.QUERY_3)):
        found[f"a sample of {name}"] = seconds_a_sample(db, query, 1000, 2, **PAPER)
    found["a sample of Query 1 by delta"] = seconds_a_sample(db, corpus.QUERY_1, 500, 2, evaluator="delta", **PAPER)
    return found


def run(run: Run) -> None:
    for name in DRAWN:
        before, now = side_by_side(worlds_a_second, name, 1 if run.full else 10)
        run.record(
            f"worlds a second over the first release's: {name}", now / before, 100 if run.full else None, now=now
        )
    before, now = side_by_side(paper_seconds, str(run.data), 400_000 if run.full else 40_000)
    for name in now:
        run.record(f"seconds over the first release's: {name}", now[name] / before[name], seconds=now[name])
