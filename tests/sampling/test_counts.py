"""Counts, matchings and dependencies agree with listing the worlds, however they are worded and answered."""

import math
import os
from contextlib import suppress
from unittest.mock import patch

import pytest
from questions import question_for
from random_constraints import as_if_large, random_constraints
from worlds import assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._options import Options
from pdbsqlite._questions import approach, choosing, likeliest
from pdbsqlite._sampling import kernel, search

SEEDS = range(int(os.environ.get("PDBSQLITE_TEST_SEEDS", "120")))


def drawn(seed):
    model, queries = random_constraints(seed)
    db, truths = model.connect(), model.truths(queries)
    if truths is None:
        with pytest.raises(pdbsqlite.Error, match=r"no (possible )?world.*constraint"):
            estimates(db, queries[0])
    return db, list(zip(queries, truths or []))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(11)
def test_default_answers(seed):
    with as_if_large(by_groups=seed % 2):
        db, cases = drawn(seed)
        for query, truth in cases:
            found = estimates(db, query)
            assert_close(found, truth, 2500) if any(error for _, error in found.values()) else assert_exact(
                found, truth
            )
        with patch.object(approach, "MOST_WORLDS", 0), patch.object(choosing, "MOST_WORLDS", 0):
            for query, truth in cases[2:]:
                assert_close(estimates(db, query, seed=seed), truth, 2500)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(22)
def test_the_moves(seed, monkeypatch):
    monkeypatch.setattr(search, "_EXACT_ENTRIES", 0)
    monkeypatch.setattr(kernel, "_DIAGRAM_EDGES", 1e6 * (seed % 5 == 0))
    with as_if_large(by_groups=seed % 2):
        db, cases = drawn(seed)
        for query, truth in cases[:3]:
            assert_close(estimates(db, query, sampler="block", tolerance=0.004, seed=seed), truth, 15_000)


@pytest.mark.filterwarnings("ignore::pdbsqlite.ConvergenceWarning")  # Metropolis may rightly doubt a rare row
@pytest.mark.parametrize("seed", SEEDS[:42])
@pytest.mark.every(11)
def test_single_site_samplers_under_soft_counts(seed):
    model, (query, *_) = random_constraints(seed)
    model.factors = [
        ("factor", select.replace("SELECT 1", "SELECT -1").replace("-5", "-1")) for _, select in model.factors
    ]
    with as_if_large():
        found = estimates(model.connect(), query, sampler=("gibbs", "metropolis")[seed % 2], samples=30_000, thin=40)
    assert_close(found, model.truth(query), 30_000)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(11)
def test_the_likeliest_world(seed, monkeypatch):
    model, _ = random_constraints(seed)
    query = "SELECT id FROM e" if model.rows else "SELECT id, x, y FROM t"
    worlds = {frozenset(rows): chance for chance, (rows,) in model.worlds([query])}
    if seed % 2:  # leaves it to the integer programme, and to annealing
        monkeypatch.setattr(likeliest, "most_probable", lambda graph, *_: (0 * graph.size, graph.size > 0))
    with as_if_large():
        if worlds:
            found = frozenset(map(tuple, pdbsqlite.most_likely(model.connect(), query)))
            assert math.isclose(worlds[found], max(worlds.values()))
        else:
            with pytest.raises(pdbsqlite.Error, match=r"no (possible )?world"):
                pdbsqlite.most_likely(model.connect(), query)


def test_most_of_these_models_have_counts():
    """Or the tests above would say little about them."""
    graphs = []
    for seed in range(24):
        model, queries = random_constraints(seed)
        with as_if_large(), suppress(pdbsqlite.Error):
            graphs.append(question_for(model.connect(), queries[0], Options())[0].prepared.grounding.graph)
    assert sum(graph.counts is not None for graph in graphs) >= 12
    assert any(graph.clashing.any() for graph in graphs)
