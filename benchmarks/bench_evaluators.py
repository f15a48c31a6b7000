"""`auto` against the quickest named evaluator, on correlated models whose queries suit different ones."""

import warnings
from contextlib import suppress

import pdbsqlite
from benchmarks.harness import Run, seconds
from benchmarks.workloads.registry import table

QUESTIONS = {
    "a sum": (False, "SELECT g, sum(w) FROM t WHERE x = 1 GROUP BY g", {}),
    "a maximum": (False, "SELECT g, max(w) FROM t WHERE x = 1 GROUP BY g", {}),
    "a function of totals": (False, "SELECT g, round(max(w * x) - avg(w * x), 1) FROM t GROUP BY g", {}),
    "a maximum, few changes": (False, "SELECT max(w) FROM t WHERE x = 1", {"sampler": "metropolis", "thin": 5}),
    "a count of clusters": (True, "SELECT count(DISTINCT x) FROM t", {}),
}


def model(rows: int, has_clusters: bool):
    db = pdbsqlite.connect()
    table(db, "t(id INTEGER PRIMARY KEY, g INT, w REAL, x)", ((k, k // 30, k * 0.37, 0) for k in range(rows)))
    pairs = "FROM t a JOIN t b ON a.id < b.id AND a.x = b.x"
    if has_clusters:
        pdbsqlite.uncertain_clusters(db, "t", "x")
        pdbsqlite.factor(db, "apart", f"SELECT -3 {pairs}")
    else:
        pdbsqlite.uncertain_column(db, "t", "x", [0, 1, 2])
        pdbsqlite.factor(db, "alike", f"SELECT 0.02 {pairs} AND a.g = b.g")
    return db


def run(run: Run) -> None:
    for name, (has_clusters, query, options) in QUESTIONS.items():
        db, spent = model(600 if run.full else 150, has_clusters), {}
        for evaluator in ("auto", "compiled", "delta", "naive"):
            own = {"samples": 300, "threads": 1, "evaluator": evaluator, **options}
            with suppress(pdbsqlite.Error), warnings.catch_warnings(action="ignore"):  # not all serve every query
                spent[evaluator] = seconds(lambda db=db, q=query, own=own: pdbsqlite.expectations(db, q, **own), 2)
        auto = spent.pop("auto")
        run.record(f"auto over the quickest evaluator: {name}", auto / min(spent.values()), at_most=2, **spent)
