"""The paper's skip-chain model on millions of tokens: set-up, one more sample, memory, and query-directed sampling.

A *plain run* is SQLite running Query 1 once on the stored table, in which every label is its true one.
"""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pdbsqlite
from benchmarks import corpus
from benchmarks.harness import Run, ask, peak_bytes, seconds, seconds_a_sample

PAPER = {"sampler": "metropolis", "thin": 10_000}
ONE_WORLD_EACH = {"samples": 4, "burn_in": 0, **PAPER}


def run(run: Run) -> None:
    sizes = (1_000_000, 10_000_000) if run.full else (40_000, 400_000)
    found = []
    for tokens, (delta, compiled) in zip(sizes, [(25, 100), (200, 700)]):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "corpus.db"
            db = corpus.build(run.data, tokens, path)
            db.execute("UPDATE token SET label = truth")
            plain = seconds(lambda db=db: db.execute(corpus.QUERY_1).fetchall(), 5)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                cold, again, other, total, memory = fresh.submit(in_a_new_process, path).result()
            # A slow moment of the machine must not flatter the ratios.
            plain = min(
                plain, seconds(lambda db=db: db.execute(corpus.QUERY_1).fetchall(), 30 if tokens == sizes[0] else 3)
            )
            found.append((total, memory))
            size = f"{tokens:,} tokens"
            run.record(f"cold set-up in plain runs, {size}", cold / plain, at_most=60, plain_seconds=plain)
            run.record(f"the same query again in plain runs, {size}", again / plain, at_most=2)
            run.record(f"another query in plain runs, {size}", other / plain, at_most=2)
            run.record(f"peak bytes a token, {size}", memory / tokens, at_most=250 if tokens == sizes[1] else None)
            for evaluator, target, samples in (
                ("compiled", compiled, 8000),
                ("delta", delta, 6000),
                ("naive", None, 128),
            ):
                if evaluator != "naive" or tokens == sizes[0]:
                    each = seconds_a_sample(
                        db, corpus.QUERY_1, samples // (1 if run.full else 4), 2, evaluator=evaluator, **PAPER
                    )
                    run.record(
                        f"one more sample, times cheaper: {evaluator}, {size}", plain / each, target, seconds=each
                    )
            db.close()
            if tokens == sizes[0]:
                query_directed(run, path)
    for name, small, large in zip(("time", "memory"), *found):
        run.record(f"{name} for ten times the tokens", large / small, at_most=12)


def in_a_new_process(path: Path) -> tuple[float, float, float, float, int]:
    """Seconds for three queries that keep one world from each of four chains, and for all the work; then peak bytes."""
    db = pdbsqlite.connect(path)
    cold = seconds(lambda: ask(db, corpus.QUERY_1, **ONE_WORLD_EACH))
    again = seconds(lambda: ask(db, corpus.QUERY_1, **ONE_WORLD_EACH), 3)
    other = seconds(lambda: ask(db, corpus.QUERY_1.replace("PER", "ORG"), **ONE_WORLD_EACH))
    sweeps = seconds(lambda: ask(db, corpus.QUERY_1, sampler="block", samples=8, burn_in=0))
    return cold, again, other, cold + sweeps, peak_bytes()


def query_directed(run: Run, path: Path) -> None:
    """Query 4 from cold, against Query 1, which sees everything, for as many samples."""
    word = corpus.rare_word(run.data)
    query = corpus.query_4(word)
    with pdbsqlite.connect(path) as db:
        share = db.execute(
            "SELECT 1.0 * count(DISTINCT iif(string = ?, doc_id)) / count(DISTINCT doc_id) FROM token", (word,)
        ).get
    options = {"sampler": "block", "samples": 1000, "burn_in": 20}
    directed, everything = (
        seconds(lambda q=q: ask(pdbsqlite.connect(path), q, **options)) for q in (query, corpus.QUERY_1)
    )
    run.record(
        "Query 4 against sampling everything", everything / directed, 30, share_of_documents=share, seconds=directed
    )
