"""Entity resolution: quality against Splink on public records, and the sampler's cost on generated ones."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import pdbsqlite
from benchmarks import entity_scale
from benchmarks.entity_data import SETS, load
from benchmarks.harness import Run
from pdbsqlite._recipes.dedupe.blocking import sharing_rare_words
from pdbsqlite._recipes.dedupe.comparing import comparisons
from pdbsqlite._recipes.dedupe.model import fit
from pdbsqlite._recipes.dedupe.resolving import resolve


def run(run: Run) -> None:
    for name in SETS if run.full else ["people"]:
        quality(run, name)
    scale(run)


def quality(run: Run, name: str) -> None:
    """Both learn from half the entities, and are scored on the other half. Splink is given its better figure."""
    from benchmarks import entity_splink

    train, test = load(run.data, name).halves()
    if not run.full:
        train, test = train.halves()[0].halves()
    started = time.perf_counter()
    known, pairs = sharing_rare_words(train.columns), sharing_rare_words(test.columns)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdbsqlite.ConvergenceWarning)
        weights = fit(train.truth, known, comparisons(train.columns, known))
        scores = weights.scores(pairs, comparisons(test.columns, pairs), len(test.truth))
        found = resolve([None] * len(test.truth), scores, seconds=8 if run.full else 0.5)
    taken = time.perf_counter() - started
    f1, brier = test.quality({match[:2]: match.probability for match in found.matches})
    theirs = [test.quality(entity_splink.probabilities(train, test, pairs, kind)) for kind in entity_splink.COMPARISONS]
    details = {"records": len(test.truth), "candidates": len(pairs), "seconds": taken, "warnings": len(caught)}
    run.record(f"{name}: pairwise F1, against Splink's", f1, at_least=max(own for own, _ in theirs), **details)
    run.record(f"{name}: Brier score over all pairs, against Splink's", brier, at_most=min(own for _, own in theirs))
    (low, high), truth = found.interval, len(set(test.truth))
    run.record(f"{name}: the count's interval holds the truth", low <= truth <= high, low=low, high=high, truth=truth)


def scale(run: Run) -> None:
    small, large = (100_000, 1_000_000) if run.full else (3000, 30_000)
    costs, memory = [], []
    for records in (small, large):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            cost, grown = fresh.submit(entity_scale.at_size, records, 40 * large).result()
        run.record(f"ns a proposal, {records:,} records", 1e9 * cost, bytes_a_record=grown // records)
        costs.append(cost)
        memory.append(grown)
    run.record("cost of a proposal at ten times the records", costs[1] / costs[0], at_most=2)
    run.record("memory at ten times the records", memory[1] / memory[0], at_most=12)
    db = entity_scale.generated(small)
    native = entity_scale.proposal_seconds(db, 20 * large, sampler="metropolis")
    python = entity_scale.proposal_seconds(db, small, proposal=entity_scale.SingleMove(db))
    ratio = python / native
    run.record(
        "native proposals for one in Python", ratio, at_least=100, native_ns=1e9 * native, python_ns=1e9 * python
    )
