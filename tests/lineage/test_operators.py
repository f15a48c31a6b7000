"""Operators composed at random, to depth four, agree with listing the worlds."""

import math
import os
from collections import defaultdict

import pytest
from random_queries import independent_model
from worlds import Z, caseless

import pdbsqlite
from pdbsqlite._api.asking import _chosen
from pdbsqlite._options import Options
from pdbsqlite._questions import choosing

SEEDS = range(int(os.environ.get("PDBSQLITE_TEST_SEEDS", "8")))
SAMPLES = 20_000
QUERIES = 20


@pytest.fixture(autouse=True)
def only_layers(monkeypatch):
    """Models this small would be listed or convolved."""
    monkeypatch.setattr(choosing, "MOST_WORLDS", 0)
    monkeypatch.setattr(choosing, "served_by", lambda *_: None)
    monkeypatch.setattr(choosing, "evaluated", lambda *_: None)


def close(found, truth, variance, reach, samples):
    """Bernstein's bound."""
    return abs(found - truth) <= Z * math.sqrt(max(variance, 0) / samples) + Z**2 / 3 * reach / samples + 1e-9


def check_marginals(db, query, worlds):
    truth = defaultdict(float)
    for chance, rows in worlds:
        for row in set(map(caseless, rows)):
            truth[row] += chance
    found = defaultdict(list)
    for row in pdbsqlite.marginals(db, query, samples=SAMPLES):
        found[caseless(row[:-2])].append(row)
    assert set(found) <= set(truth), query
    for row, p in truth.items():
        if len(found[row]) > 1:  # the two spellings of a BINARY column, which `caseless` merges
            shares = [own.probability for own in found[row]]
            assert close(min(max(p, max(shares)), sum(shares)), p, 1, 2, SAMPLES), query
            continue
        probability, stderr = found[row][0][-2:] if found[row] else (0, 1)
        assert close(probability, p, p * (1 - p) * (stderr > 0), stderr > 0, SAMPLES), (query, row)


def check_expectations(db, query, worlds):
    truth = defaultdict(list)
    for chance, rows in worlds:
        for key, number in rows:
            if number is not None:
                truth[key].append((chance, number))
    result = pdbsqlite.expectations(db, query, samples=SAMPLES)
    for row in (row for row in result if row.value not in ("q", "Q")):
        pairs = truth.pop(row.value)
        p = sum(chance for chance, _ in pairs)
        mean = sum(chance * number for chance, number in pairs) / p
        variance = sum(chance * (number - mean) ** 2 for chance, number in pairs) / p
        reach, is_sampled, seen = max(abs(number - mean) for _, number in pairs), row.stderr != 0, p * SAMPLES / 2
        assert close(row.probability, p, p * (1 - p) * is_sampled, is_sampled, SAMPLES), query
        assert close(row.mean, mean, variance * is_sampled, reach * is_sampled, seen), query
        assert close(row.stddev**2, variance, 4 * variance * reach**2, 4 * reach**2, seen), query
        for quantile, level in ((row.low, 0.025), (row.high, 0.975)):
            below, up_to = (sum(c for c, number in pairs if number < quantile + step) / p for step in (-1e-9, 1e-9))
            assert close(min(max(level, below), up_to), level, 0.025, 1, seen), query
    for key, pairs in truth.items():
        p = sum(chance for chance, _ in pairs)
        assert key in ("q", "Q") or close(0, p, p, 1, SAMPLES), query


def served(seed):
    """Checks the queries that layers serve, and returns how many those are."""
    model, composer = independent_model(seed)
    db, cases = model.connect(), []
    for number in range(QUERIES):
        query = composer.select(number % 4 + 1)
        checks = [
            check
            for kind, check in enumerate((check_marginals, check_expectations))
            if isinstance(_chosen(db, query, Options(measures=kind))[0], choosing.LayeredQuestion)
        ]
        cases += [(query, checks)] * bool(checks)
    worlds = model.worlds([query for query, _ in cases])
    for place, (query, checks) in enumerate(cases):
        for check in checks:
            check(db, query, [(chance, answers[place]) for chance, answers in worlds])
    return len(cases)


@pytest.mark.filterwarnings("ignore::pdbsqlite.ModelWarning")  # a count may name a group
@pytest.mark.parametrize("seed", SEEDS)
def test_random_queries(seed):
    assert served(seed) >= 1


@pytest.mark.soak
@pytest.mark.filterwarnings("ignore::pdbsqlite.ModelWarning")
@pytest.mark.parametrize("first", range(1000, 1250, 25))
def test_five_thousand_random_queries(first):
    assert sum(map(served, range(first, first + 25))) > 25 * QUERIES / 4
