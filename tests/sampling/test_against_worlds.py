"""Every way of answering agrees with listing the worlds."""

import os

import pytest
from random_models import COMPILED, EVIDENCE, MAINTAINED, OTHERS, filled, queries, random_model
from worlds import assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._grounding import tallies
from pdbsqlite._questions import approach

SEEDS = range(int(os.environ.get("PDBSQLITE_TEST_SEEDS", "12")))


def drawn(seed, **more):
    model, rng = random_model(seed, **more)
    texts = [*queries(rng, COMPILED, 4), *queries(rng, MAINTAINED, 2), *queries(rng, OTHERS, 1)]
    given = filled(rng, rng.choice(EVIDENCE)) if seed % 3 == 0 else None
    db, truths = model.connect(), model.truths(texts, given)
    if truths is None:
        with pytest.raises(pdbsqlite.Error, match=r"no (possible )?world.*(given|constraint)"):
            estimates(db, texts[0], given=given)
    return db, given, list(zip(texts, truths or []))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(2)
def test_default_answers_are_exact(seed):
    db, given, cases = drawn(seed)
    for number, (query, truth) in enumerate(cases):
        for evaluator in ["compiled", "delta", "naive"][(number >= 4) + (number >= 6) :]:
            assert_exact(estimates(db, query, given=given, evaluator=evaluator), truth)


@pytest.mark.filterwarnings("ignore::pdbsqlite.ConvergenceWarning")  # Metropolis may rightly doubt a rare row
@pytest.mark.parametrize("sampler", ["block", "gibbs", "metropolis"])
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(8)
def test_samplers_agree_with_the_worlds(seed, sampler, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(tallies, "_SMALL_GATE", 1)  # keeps aggregate factors as counters
    # Hard factors may rightly leave single-site samplers stuck.
    db, given, cases = drawn(3 * seed + (sampler != "block" or seed % 2), constraints=sampler == "block")
    thin = 40 if sampler == "metropolis" else None
    for number, (query, truth) in enumerate(cases[:2] + cases[4:5] + cases[6:]):
        samples = (20_000 if number < 2 else 2000) * (4 if thin and number < 2 else 1)
        more = {"thin": thin if number < 2 else None}
        assert_close(
            estimates(db, query, given=given, sampler=sampler, samples=samples, seed=seed, **more), truth, samples
        )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(2)
def test_units_and_averaged_probabilities_agree_with_the_worlds(seed, monkeypatch):
    db, given, cases = drawn(100 + seed, factors=seed % 3)
    for query, truth in cases[:4]:
        assert_close(estimates(db, query, given=given, sampler="block", seed=seed), truth, 2500)
    # A small budget leaves some rows exact and others sampled.
    monkeypatch.setattr(approach, "MOST_WORLDS", 0)
    monkeypatch.setattr(approach, "ORDERING_COST", 0)
    monkeypatch.setattr(approach, "budget_for", lambda *_: approach.Budget(0, 40 * 4 ** (seed % 6), 1e9))
    for query, truth in cases[:4]:
        assert_close(estimates(db, query, given=given, seed=seed), truth, 2500)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(2)
def test_closed_forms_are_exact_without_enumeration(seed, monkeypatch):
    monkeypatch.setattr(approach, "MOST_WORLDS", 0)
    db, given, cases = drawn(200 + seed)
    for query, truth in cases[:4]:
        found = estimates(db, query, given=given)
        assert_close(found, truth, 2500)
        exact = {row: estimate for row, estimate in found.items() if estimate[1] == 0}
        assert_exact(exact, {row: truth[row] for row in exact})
        assert (
            "count(" in query
            or "sum(" in query
            or "GROUP" in query
            or "(SELECT" in query
            or "avg(" in query
            or "total(" in query
            or exact == found
        )
