"""Random queries and factors over uncertain numbers. Binomials can be listed; reals are compared world by world."""

import os
import warnings
from collections import defaultdict

import pytest
from random_queries import independent_model
from worlds import assert_close, caseless, estimates

import pdbsqlite

SEEDS = range(int(os.environ.get("PDBSQLITE_TEST_SEEDS", "20")))
SAMPLES = 4096
pytestmark = pytest.mark.filterwarnings("ignore::pdbsqlite.ModelWarning")


def with_numbers(seed, distribution, is_tied):
    model, composer = independent_model(seed)
    model.columns, model.numbers = [], [("u", "x", distribution, "id < 3")]
    model.factors = [own for own in model.factors if is_tied or "FROM r a" in own[1]]
    return model, composer


def reading_x(composer, count):
    found = []
    while len(found) < count:
        query = composer.select(len(found) % 3 + 1)
        found += [query] * (".x" in query and "row_number" not in query and "LIMIT" not in query)
    return found


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(20)
def test_whole_numbers_beside_listed_worlds(seed):
    model, composer = with_numbers(seed, "binomial(2, 0.2 * id)", is_tied=seed % 4 == 3)
    db, queries = model.connect(), reading_x(composer, 6)
    for query, truth in zip(queries, model.truths(queries)):
        found = defaultdict(list)
        for row in pdbsqlite.marginals(db, query, samples=SAMPLES):
            found[caseless(row[:-2])].append(row[-2:])
        # Two spellings of a BINARY column are two rows, which `caseless` merges.
        kept = {row: own[0] for row, own in found.items() if not {"q", "r"} & set(row)}
        assert_close(kept, {row: p for row, p in truth.items() if not {"q", "r"} & set(row)}, SAMPLES)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(20)
def test_random_factors_on_whole_numbers(seed):
    model, composer = with_numbers(seed, "binomial(2, 0.2 * id)", is_tied=False)
    model.factors.append(("factor", f"SELECT max(min(b, 4), -4) / 8.0 FROM ({reading_x(composer, 1)[0]})"))
    query = "SELECT id, x FROM u UNION SELECT -id, 0 FROM r"
    assert_close(estimates(model.connect(), query, tolerance=0.02), model.truth(query), 625)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(20)
def test_layers_and_sqlite_agree_on_the_same_reals(seed):
    model, composer = with_numbers(seed, "normal(id, 1.5)", is_tied=False)
    model.setup = model.setup.replace("x INT,", "x REAL,")
    db, served = model.connect(), 0
    for query in reading_x(composer, 12):
        query, found = f"SELECT count(*), count(b), total(max(min(b, 9), -9)) FROM ({query})", []
        try:
            with warnings.catch_warnings(action="ignore", category=pdbsqlite.ConvergenceWarning):
                for evaluator in ("compiled", "naive"):
                    rows = pdbsqlite.expectations(
                        db, query, measures=3, sampler="gibbs", samples=256, evaluator=evaluator
                    )
                    found.append({row.measure: row.mean for row in rows})
        except pdbsqlite.Error as error:
            assert "the compiled evaluator cannot serve" in str(error)
            continue
        assert found[0] == pytest.approx(found[1], abs=1e-9), query
        served += 1
    assert served
