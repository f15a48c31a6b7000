"""Operators composed at random, to depth four, agree with listing the worlds."""

import math
import os
from collections import defaultdict
from contextlib import contextmanager
from unittest.mock import patch

import pytest
from random_queries import independent_model
from worlds import Z, assert_exact, caseless, estimates

import pdbsqlite
from pdbsqlite._grounding import factors
from pdbsqlite._questions import by_units, choosing

SEEDS = range(int(os.environ.get("PDBSQLITE_TEST_SEEDS", "8")))
SAMPLES = 10_000
QUERIES = 20
SOAKED = int(os.environ.get("PDBSQLITE_SOAK_QUERIES", "100000"))
EVERYTHING = "SELECT (SELECT total(1 << id) FROM r), (SELECT total(coalesce(x, 7) << 3 * id) FROM u)"
pytestmark = pytest.mark.filterwarnings("ignore::pdbsqlite.ModelWarning")  # a count may name a group


class Unserved(Exception):
    pass


@contextmanager
def only_layers():
    """Models this small would be listed or convolved."""

    def refuse(*_):
        raise Unserved

    with patch.multiple(choosing, MOST_WORLDS=0, served_by=lambda *_: None, evaluated=refuse):
        yield


@contextmanager
def only_units(most_listed):
    with (
        only_layers(),
        patch.multiple(choosing, _pays_to_divide=lambda *_: True, layers_of=lambda *_: None),
        patch.object(by_units, "_CLASSES", tuple(own for own in by_units._CLASSES if own <= most_listed) or (1,)),
    ):
        yield


def close(found, truth, variance, reach, samples):
    """Bernstein's bound."""
    return abs(found - truth) <= Z * math.sqrt(max(variance, 0) / samples) + Z**2 / 3 * reach / samples + 1e-9


def check_marginals(db, query, worlds, **options):
    truth = defaultdict(float)
    for chance, rows in worlds:
        for row in set(map(caseless, rows)):
            truth[row] += chance
    found = defaultdict(list)
    for row in pdbsqlite.marginals(db, query, **options):
        found[caseless(row[:-2])].append(row)
    assert set(found) <= set(truth), query
    for row, p in truth.items():
        if len(found[row]) > 1:  # the two spellings of a BINARY column, which `caseless` merges
            shares = [own.probability for own in found[row]]
            assert close(min(max(p, max(shares)), sum(shares)), p, 1, 2, SAMPLES), query
            continue
        probability, stderr = found[row][0][-2:] if found[row] else (0, 1)
        assert close(probability, p, p * (1 - p) * (stderr > 0), stderr > 0, SAMPLES), (query, row)


def check_expectations(db, query, worlds, **options):
    truth = defaultdict(list)
    for chance, rows in worlds:
        for key, number in rows:
            if number is not None:
                truth[key].append((chance, number))
    result = pdbsqlite.expectations(db, query, **options)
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


def served(seed, ways=("layers",)):
    """Checks each query in one of the ways, and returns how many were served. A number is for `only_units`."""
    model, composer = independent_model(seed)
    db, count, queries = model.connect(), 0, [composer.select(number % 4 + 1) for number in range(QUERIES)]
    worlds = model.worlds(queries)
    for place, query in enumerate(queries):
        own, way = [(chance, answers[place]) for chance, answers in worlds], ways[(place + seed) % len(ways)]
        if "row_number" in query and "INDEX" in model.setup:
            way = "layers"  # which decline ties; the others number them as their own plan happens to
        try:
            if way == "layers":
                with only_layers():
                    (check_expectations if place // 4 % 2 else check_marginals)(db, query, own, samples=SAMPLES)
            elif isinstance(way, int):
                with only_units(way):
                    check_marginals(db, query, own, samples=SAMPLES)
            else:
                check_marginals(db, query, own, evaluator=way)
            count += 1
        except Unserved:
            pass
        except pdbsqlite.Error as error:
            assert f"the {way} evaluator cannot serve" in str(error)
    return count


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(4)
def test_random_queries(seed):
    assert served(seed) >= 1


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_random_queries_by_each_evaluator(seed):
    assert served(seed, ("compiled", "delta", "naive")) >= QUERIES // 3


@pytest.mark.parametrize("seed", range(16 * len(SEEDS)))
@pytest.mark.every(43)
def test_random_queries_unit_by_unit(seed):
    assert served(seed, (1, 16, 10_000)) >= 1


def in_layers(seed):
    """Checks queries as factors, constraints, features and evidence, and returns how many were not run in full."""
    count = 0
    for place, kind in enumerate(["factor", "constraint", "feature", "evidence"]):
        model, composer = independent_model(4 * seed + place)
        query, given = composer.select((seed + place) % 3 + 1), None
        if kind == "evidence":
            given = query
        else:
            shown = {"factor": "b / 4.0", "feature": "b > 1, b AS pdb_value"}.get(kind, "1")
            model.weights = [(len(model.factors), "[0]", 0.4), (len(model.factors), "[1]", -0.3)] * (kind == "feature")
            model.factors.append((kind, f"SELECT {shown} FROM ({query})"))
        truths, db = model.truths([EVERYTHING], given), model.connect()
        with patch.object(factors, "in_full", wraps=factors.in_full) as in_full:
            if truths is None:
                with pytest.raises(pdbsqlite.Error, match=r"no (possible )?world"):
                    estimates(db, EVERYTHING, given=given)
                continue
            found = estimates(db, EVERYTHING, given=given)
        assert_exact(found, truths[0])
        count += not in_full.called
    return count


def test_random_factors():
    assert sum(map(in_layers, SEEDS)) >= len(SEEDS)


@pytest.mark.soak
@pytest.mark.parametrize("first", range(1000, 1000 + SOAKED // QUERIES, 25))
def test_many_random_queries(first):
    seeds = range(first, first + 25)
    assert sum(served(seed, ("layers",) * 18 + ("compiled", "delta", "naive")) for seed in seeds) > 25 * QUERIES / 3
    assert sum(map(in_layers, seeds[:10])) >= 10
