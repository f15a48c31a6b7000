"""The time to an answer at the default tolerance, cold and on one thread, and its error where a truth is known.

`python -m benchmarks.bench_answers PATTERN...` runs the workloads whose names match.
"""

import sys
import time
import warnings
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import pdbsqlite
from benchmarks.harness import Run, seconds
from benchmarks.workloads import WORKLOADS, Workload

QUICK = ["tpch0.01_all_q3?", "tpch0.01_all_q21m", "scores_count_1k", "graph_reach_1000"]
FULL = ["tpch0.01_all_*", "scores_*", "graph_*", "hmm_*_10000", "missing_*", "clean_*", "match_*", "smokers_*"]


def largest_error(workload: Workload, result: pdbsqlite.Result, truth: dict[Any, float]) -> float:
    """Absolute for probabilities, and as a share of the largest true value for expectations."""
    found, is_mean = {}, workload.kind == "expectations"
    for row in result:
        key = row.value if isinstance(row.value, tuple) else (row.value,)
        found[key] = row.probability * (row.mean if is_mean else 1)
    unit = max(map(abs, truth.values()), default=0) if is_mean else 1
    errors = (abs(found.get(key, 0) - truth.get(key, 0)) for key in found.keys() | truth.keys())
    return max(errors, default=0) / (unit or 1)


def answer(run: Run, name: str, db: Any, data: Any) -> None:
    workload = WORKLOADS[name]
    plain = seconds(lambda: db.execute(workload.query).fetchall())
    db.execute("CREATE TABLE IF NOT EXISTS touched(x); INSERT INTO touched VALUES (1)")  # so that nothing is kept
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = getattr(pdbsqlite, workload.kind)(db, workload.query, seconds=10, threads=1, given=workload.given)
        except pdbsqlite.Error as error:
            run.record(f"{name}: seconds", time.perf_counter() - started, refused=str(error))
            return
    spent, details = time.perf_counter() - started, {"sqlite_seconds": plain, "warned": bool(caught)}
    if workload.kind != "most_likely":
        details["exact"] = not any(row.stderr != 0 for row in result)
        if workload.truth and (truth := workload.truth(db, data)) is not None:
            details["error"] = float(largest_error(workload, result, truth))
    run.record(f"{name}: seconds", spent, **details)


def answer_all(run: Run, patterns: Sequence[str]) -> None:
    setup = None
    for name in (name for name in WORKLOADS if any(fnmatch(name, pattern) for pattern in patterns)):
        if WORKLOADS[name].setup is not setup:
            setup, db = WORKLOADS[name].setup, pdbsqlite.connect()
            data = setup(db)
        answer(run, name, db, data)


def run(run: Run) -> None:
    answer_all(run, FULL if run.full else QUICK)


if __name__ == "__main__":
    answer_all(Run(full=True, folder=Path()), sys.argv[1:])
