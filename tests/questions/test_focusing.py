"""Summing out unread variables, and narrowing to the open rows, change no answer."""

import itertools
import math
import random

import numpy as np
import pytest
from closed_forms import table
from random_models import COMPILED, queries, random_model
from worlds import Z, assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._questions import approach, focusing, stages


def chains(db, seed, length):
    """Paths, loops and dead ends between a few variables that are read."""
    rng = random.Random(seed)
    table(db, "node(id INTEGER PRIMARY KEY, x)", ((k, 0) for k in range(length)))
    table(db, "offer(id, x, p)", ((k, x, rng.random()) for k in range(length) for x in range(rng.randint(2, 5))))
    pairs = [*itertools.pairwise(range(length)), *(rng.sample(range(length), 2) for _ in range(4))]
    table(db, "edge(a, b, w)", ((a, b, rng.gauss(0, 2)) for a, b in pairs))
    pdbsqlite.uncertain_column(db, "node", "x", "SELECT * FROM offer")
    pdbsqlite.factor(db, "pull", "SELECT w * (u.x > v.x) FROM edge JOIN node u ON u.id = a JOIN node v ON v.id = b")


@pytest.fixture
def always(monkeypatch):
    for module, name in ((approach, "_COSTLY_TO_ORDER"), (focusing, "LEAST_COLLAPSED"), (stages, "LEAST_COLLAPSED")):
        monkeypatch.setattr(module, name, 0)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.every(3)
def test_paths_are_summed_exactly(db, seed, request):
    chains(db, seed, 60)
    query = "SELECT a.id, a.x + b.x FROM node a JOIN node b ON b.id = a.id + 7 WHERE a.id % 20 = 3"
    truth = {row: p for row, (p, _) in estimates(db, query).items()}
    request.getfixturevalue("always")
    assert_exact(estimates(db, query), truth)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.every(6)
def test_random_models(seed, always, monkeypatch):
    model, rng = random_model(seed, constraints=False)
    texts = queries(rng, COMPILED, 4)
    monkeypatch.setattr(approach, "MOST_WORLDS", 0)
    for query, truth in zip(texts, model.truths(texts)):
        assert_close(estimates(model.connect(), query), truth, 2500)


def test_links_between_all_pairs_are_summed_out(db):
    """Each pair that differs then weighs 1 - p + p exp(-w), so the count of smokers decides."""
    people, p, w, prior = 150, 0.01, 1.1, -0.02
    table(db, "person(id INTEGER PRIMARY KEY, smokes)", ((k, 0) for k in range(people)))
    table(db, "friend(a, b)", itertools.permutations(range(people), 2))
    pdbsqlite.uncertain_rows(db, "friend", p)
    pdbsqlite.uncertain_column(db, "person", "smokes", [0, 1])
    pdbsqlite.factor(db, "prior", f"SELECT {prior} * smokes FROM person")
    pairs = "friend JOIN person x ON x.id = a JOIN person y ON y.id = b"
    pdbsqlite.factor(db, "habits", f"SELECT -{w} FROM {pairs} WHERE x.smokes <> y.smokes")
    k = np.arange(people + 1)
    logs = (
        [math.log(math.comb(people, own)) for own in k]
        + prior * k
        + 2 * k * (people - k) * math.log(1 - p + p * math.exp(-w))
    )
    weights = np.exp(logs - logs.max())
    for row in pdbsqlite.marginals(db, "SELECT id FROM person WHERE smokes AND id < 5"):
        assert abs(row.probability - weights @ k / weights.sum() / people) <= Z * row.stderr


def test_open_rows_go_on_alone(db, monkeypatch):
    chains(db, 0, 900)
    db.execute("UPDATE offer SET p = p * 1e-4 WHERE x = 1 AND id % 100 > 1")
    query = "SELECT id / 2 FROM node WHERE x = 1"
    truth = {row: p for row, (p, _) in estimates(db, query).items()}
    monkeypatch.setattr(approach, "budget_for", lambda *_: approach.Budget(0, 0, 0))
    narrow, narrowed = stages.Stages._narrow, []
    monkeypatch.setattr(stages.Stages, "_narrow", lambda self: narrowed.append(narrow(self)) or narrowed[-1])
    found = estimates(db, query)
    assert narrowed == [True]
    assert 0 < max(stderr for _, stderr in found.values()) <= 0.01
    assert_close(found, truth, 400)
