"""Layered lineage sees in a chain's worlds what running the query sees."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
from random_models import MAINTAINED, queries, random_model
from worlds import estimates

import pdbsqlite
from pdbsqlite._questions import choosing

pytestmark = pytest.mark.filterwarnings("ignore::pdbsqlite.ConvergenceWarning")  # the runs are short
OPTIONS = {"sampler": "block", "samples": 150, "burn_in": 2, "chains": 2}


def probabilities(db, query, **options):
    return {row: probability for row, (probability, _) in estimates(db, query, **OPTIONS | options).items()}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.every(4)
def test_the_same_worlds_give_the_same_probabilities(seed, monkeypatch):
    monkeypatch.setattr(choosing, "MOST_WORLDS", 0)
    model, rng = random_model(seed, rows=7, constraints=False)
    db = model.connect()
    layered = [query for query in queries(rng, MAINTAINED, 8) if "layers" in pdbsqlite.explain(db, query, **OPTIONS)]
    assert layered
    for query in layered:
        assert probabilities(db, query) == probabilities(db, query, evaluator="naive"), query


@pytest.mark.soak
def test_batches_longer_than_a_bundle_and_other_processes():
    db = random_model(1, rows=20, constraints=False)[0].connect()
    query, long = "SELECT x, id FROM t EXCEPT SELECT x, id + 1 FROM t", {"chains": 1, "samples": 32 * 300}
    assert "layers" in pdbsqlite.explain(db, query, **OPTIONS)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert probabilities(db, query, executor=pool, **long) == probabilities(db, query, evaluator="naive", **long)


def test_a_chain_with_no_time_still_gives_one_world():
    db = random_model(1, rows=20, constraints=False)[0].connect()
    found = probabilities(db, "SELECT id, x FROM t UNION SELECT 0, 'z'", seconds=1e-9, samples=10**6, burn_in=10**9)
    assert found[0, "z"] == 1
    assert sum(found.values()) == pytest.approx(21)
