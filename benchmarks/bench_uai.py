"""The UAI 2014 marginal problems: the largest error against the published answers, with numbskull beside it."""

import json
import subprocess
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np

import pdbsqlite
from benchmarks.harness import Run, seconds
from benchmarks.numbskull_peer import ALL_EQUAL_TO, Peer
from pdbsqlite._files.text import TextFile
from pdbsqlite._files.uai import read_uai

CLOSE = 0.05
IMPOSSIBLE = -40  # numbskull takes no infinite weight


def run(run: Run) -> None:
    problems = sorted((run.data / "uai").glob("*.uai"))
    limit, errors = 10 if run.full else 0.5, []
    for problem in problems if run.full else problems[::6]:
        truth = published(problem)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True, action="always") as warned:
            command = ["import", f"{folder}/db", problem, "--evidence", f"{problem}.evid"]
            subprocess.run([sys.executable, "-m", "pdbsqlite", *command], check=True, capture_output=True)
            db, rows = pdbsqlite.connect(f"{folder}/db"), []
            sql = f"SELECT * FROM marginals('SELECT name, value FROM variable', '{{seconds: {limit}}}')"
            spent = seconds(lambda db=db, rows=rows, sql=sql: rows.extend(db.execute(sql)))
            db.close()
        error = largest_error({tuple(json.loads(value)): p for value, p, _ in rows}, truth)
        is_exact, peer = not any(stderr for _, _, stderr in rows), largest_error(by_numbskull(problem, limit), truth)
        run.record(problem.stem, error, seconds=spent, exact=is_exact, warned=bool(warned), numbskull=peer)
        errors.append((error, bool(warned), peer))
    close, theirs = (sum(row[k] <= CLOSE for row in errors) for k in (0, 2))
    run.record(f"problems within {CLOSE}", close, 20 if run.full else None, numbskull=theirs)
    run.record("further off without a warning", sum(error > CLOSE and not told for error, told, _ in errors), at_most=0)


def published(problem: Path) -> dict[tuple[int, int], float]:
    words = iter(Path(f"{problem}.MAR").read_text().removeprefix("MAR").split())
    return {(v, k): float(next(words)) for v in range(int(next(words))) for k in range(int(next(words)))}


def largest_error(found: dict[tuple[int, int], float], truth: dict[tuple[int, int], float]) -> float:
    return float(max(abs(found.get(row, 0) - p) for row, p in truth.items()))


def by_numbskull(problem: Path, limit: float) -> dict[tuple[int, int], float]:
    network = read_uai(TextFile(problem), TextFile(Path(f"{problem}.evid")))
    sizes = [len(states) for states in network.states.values()]
    observed = [
        ((name,), [0 if k == value else -np.inf for k in range(sizes[name])])
        for name, value in network.evidence.items()
    ]
    factors = []
    for scope, weights in (*network.factors, *observed):
        values = np.array(list(product(*(range(sizes[name]) for name in scope))))
        factors.append(
            (np.tile(scope, (len(values), 1)), values, np.maximum(np.array(weights) - max(weights), IMPOSSIBLE))
        )
    return Peer(sizes, ALL_EQUAL_TO, factors).marginals(limit)
