"""The incremental evaluators give exactly what running the query again gives."""

import os
import warnings
from unittest.mock import patch

import numpy as np
import pytest
from questions import question_for
from random_models import COMPILED, MAINTAINED, OTHERS, queries, random_model
from worlds import caseless, estimates

import pdbsqlite
from pdbsqlite._evaluation import delta
from pdbsqlite._options import Options

SEEDS = range(int(os.environ.get("PDBSQLITE_TEST_SEEDS", "12")))


def present(observer, evaluator):
    observer.ledger.tick()
    rows = np.flatnonzero(observer.collect())
    if evaluator.fixed_rows is not None:
        return {caseless(row) for row in zip(*(column.take(rows).tolist() for column in evaluator.fixed_rows))}
    return {caseless(observer.index.rows[observer.found[row][1]]) for row in rows}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(2)
def test_answers_are_equal_after_every_sample(seed):
    model, rng = random_model(seed, rows=9, factors=0, constraints=False)
    db = model.connect()
    cases = [(query, ["naive", "delta", "compiled"]) for query in queries(rng, COMPILED, 8)]
    for query, names in cases + [(query, ["naive", "delta"]) for query in queries(rng, MAINTAINED, 8)]:
        prepared = [question_for(db, query, Options(evaluator=name)) for name in names]
        size = prepared[0][0].prepared.subgraph.graph.size
        observers = [(asked.evaluator.observer(0, size * 0, control), asked.evaluator) for asked, control in prepared]
        for _ in range(25):
            # Many at once, so that both sides of a self-join change together.
            changed = np.array(rng.sample(range(len(size)), rng.randint(0, len(size)) // rng.choice([1, 3])), np.int32)
            values = np.array([rng.randrange(size[variable]) for variable in changed], np.int32)
            for observer, _ in observers:
                observer.show(changed, values)
            naive, *others = (present(*pair) for pair in observers)
            assert others == [naive] * len(others), query


@pytest.mark.filterwarnings("ignore::pdbsqlite.ConvergenceWarning")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(12)
def test_one_seed_gives_identical_probabilities(seed):
    model, rng = random_model(seed, rows=8, factors=0, constraints=False)
    model.factors = [("factor", "SELECT 0.6 FROM t a, t b WHERE a.g = b.g AND a.id < b.id AND a.x = b.x")]
    db = model.connect()
    options = {
        "sampler": ["block", "gibbs", "metropolis"][seed % 3],
        "samples": 203,
        "seed": seed,
        "thin": rng.choice([None, 3, 1000]),
    }
    for query in queries(rng, COMPILED, 3):
        found = [
            {row: p for row, (p, _) in estimates(db, query, evaluator=evaluator, threads=threads, **options).items()}
            for evaluator in ("naive", "delta", "compiled")
            for threads in (1, 2)
        ]
        assert found == [found[0]] * 6, query


def test_a_named_evaluator_says_why_it_cannot_serve():
    model, rng = random_model(1)
    db = model.connect()
    for query in queries(rng, OTHERS, len(OTHERS)):
        for evaluator in ("compiled", "delta")["group_concat" not in query and "WINDOW" not in query :]:
            with pytest.raises(pdbsqlite.Error, match=f"the {evaluator} evaluator cannot serve this query: its? "):
                estimates(db, query, evaluator=evaluator)
        assert "evaluator: naive" in pdbsqlite.explain(db, query)


@pytest.mark.parametrize(("thin", "switches"), [(None, True), (2, False)])
def test_auto_stops_maintaining_where_running_the_query_costs_less(db, thin, switches):
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, g, x)")
    db.executemany("INSERT INTO t VALUES (?1, ?1 / 20, 0)", zip(range(400)))
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1, 2])
    query = "SELECT g, round(max(x * sin(id)) - avg(x * sin(id)), 1) FROM t GROUP BY g"
    options = {"sampler": "gibbs", "samples": 40, "burn_in": 0, "chains": 1, "thin": thin}
    assert "evaluator: delta" in pdbsqlite.explain(db, query, **options)
    with patch.object(delta, "Rerun", wraps=delta.Rerun) as rerun, warnings.catch_warnings(action="ignore"):
        assert estimates(db, query, **options) == estimates(db, query, evaluator="delta", **options)
    assert rerun.call_count == switches
