"""The paper's experiments. As there, the sampler is Metropolis with thin 10,000, and truth is a long run.

Copies of a document have the same marginals, so long runs on one copy of WikiGold give the truth for any size.
"""

import json
import time
from collections import Counter
from typing import Any

import apsw
import numpy as np

from benchmarks import corpus
from benchmarks.harness import Run, ask, new_figure, seconds, seconds_a_sample, squared_error

PAPER = {"sampler": "metropolis", "thin": 10_000, "burn_in": 0}
COPY = 39_007  # tokens


def run(run: Run) -> None:
    one_copy = corpus.build(run.data)
    by_document = ask(
        one_copy, "SELECT doc_id, string FROM token WHERE label = 'B-PER'", tolerance=0.02 if run.full else 0.05
    )
    halving(run, by_document)
    convergence(run, by_document)


def query_1_truth(db: apsw.Connection, by_document: dict[str, float], documents: int = 145) -> dict[str, float]:
    """Documents are independent, so a string is absent only if every one lacks it."""
    copies = Counter((number - 1) % documents + 1 for (number,) in db.execute("SELECT DISTINCT doc_id FROM token"))
    absent: dict[str, float] = {}
    for row, p in by_document.items():
        number, word = json.loads(row)
        absent[word] = absent.get(word, 1) * (1 - p) ** copies[number]
    return {word: 1 - p for word, p in absent.items()}


def whole_documents(run: Run, tokens: int) -> apsw.Connection:
    db = corpus.build(run.data, tokens)
    db.execute("DELETE FROM token WHERE doc_id = (SELECT max(doc_id) FROM token)")
    return db


def halving(run: Run, by_document: dict[str, float]) -> None:
    """Time, set-up included, for Query 1's error to fall to half that of a single world."""
    sizes = [10**k for k in range(4, 8 if run.full else 6)]
    figure, axes = new_figure()
    curves: dict[str, list[float]] = {}
    for tokens in sizes:
        db = whole_documents(run, tokens)
        truth = query_1_truth(db, by_document)
        started = time.perf_counter()
        first = squared_error(ask(db, corpus.QUERY_1, samples=1, **PAPER), truth)
        set_up = time.perf_counter() - started
        for name, options, samples in (("metropolis", PAPER, tokens // 2500), ("default", {"burn_in": 0}, 1)):
            error = first
            while error > first / 2:
                samples *= 2
                started = time.perf_counter()
                error = squared_error(ask(db, corpus.QUERY_1, samples=samples, **options), truth)
            curves.setdefault(f"{name}, compiled", []).append(set_up + time.perf_counter() - started)
            run.record(
                f"seconds to halve the error: {name}, {tokens:,} tokens",
                curves[f"{name}, compiled"][-1],
                samples=samples,
            )
            if name == "metropolis":
                plain = seconds(lambda db=db: db.execute(corpus.QUERY_1).fetchall(), 2)
                curves.setdefault("metropolis, naive (projected)", []).append(set_up + samples * plain)
        db.close()
    for name, times in curves.items():
        axes.loglog(sizes, times, "o--" if "projected" in name else "o-", label=name)
    axes.set(xlabel="tokens", ylabel="seconds, set-up included", title="Time to halve Query 1's error")
    axes.legend()
    run.save(figure, "halving")


def convergence(run: Run, by_document: dict[str, float]) -> None:
    db = whole_documents(run, 1_000_000 if run.full else 2 * COPY)
    truth, scale = query_1_truth(db, by_document), 1 if run.full else 16
    figure, (by_time, by_chains) = new_figure(2)
    counts = [n // scale for n in (16, 128, 1024, 4096, 16384)]
    errors = [squared_error(ask(db, corpus.QUERY_1, samples=n, chains=1, **PAPER), truth) for n in counts]
    for evaluator, samples in (("compiled", 4000), ("delta", 4000), ("naive", 32)):  # all three see the same worlds
        each = seconds_a_sample(db, corpus.QUERY_1, samples // scale, 2, evaluator=evaluator, **PAPER)
        by_time.loglog(np.array(counts) * each, errors, "o-", label=evaluator)
    by_time.set(xlabel="seconds of sampling", ylabel="squared error", title="Query 1: error against time")
    by_time.legend()
    chains = np.array([1, 2, 4, 8])
    errors = [
        squared_error(ask(db, corpus.QUERY_1, samples=100 * n, chains=n, **PAPER), truth) for n in chains.tolist()
    ]
    by_chains.loglog(chains, errors, "o-", label="measured")
    by_chains.loglog(chains, errors[0] / chains, "--", label="ideal")
    by_chains.set(xlabel="chains, 100 samples each", ylabel="squared error", title="Query 1: error against chains")
    by_chains.legend()
    run.record("error with one chain over error with eight", errors[0] / errors[-1])
    run.save(figure, "convergence")
    aggregates(run, corpus.build(run.data, 4 * COPY if run.full else COPY), scale)


def aggregates(run: Run, db: apsw.Connection, scale: int) -> None:
    figure, (by_time, histogram) = new_figure(2)
    truths: dict[str, dict[Any, float]] = {}
    for name, query in (("Query 2", corpus.QUERY_2), ("Query 3", corpus.QUERY_3)):
        truths[name] = ask(db, query, sampler="block", samples=3200 // scale)
        times, errors = [], []
        for samples in (1, 16, 256 // scale * 4, 4096 // scale, 32768 // scale):
            started = time.perf_counter()
            errors.append(squared_error(ask(db, query, samples=samples, **PAPER), truths[name]))
            times.append(time.perf_counter() - started)
        by_time.loglog(times, np.array(errors) / max(errors), "o-", label=name)
        run.record(f"{name}: last error as a share of the first", errors[-1] / errors[0], seconds=times[-1])
    by_time.set(xlabel="seconds", ylabel="normalised squared error", title="The two aggregates")
    by_time.legend()
    histogram.bar(list(truths["Query 2"]), list(truths["Query 2"].values()), 1)
    histogram.set(xlabel="mentions of people", ylabel="probability", title="Query 2")
    run.save(figure, "aggregates")
