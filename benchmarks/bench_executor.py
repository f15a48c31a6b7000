"""What sampling on other machines costs the one that holds the database: bytes shipped, and time spent merging."""

import pickle
import time
import warnings
from concurrent.futures import Executor, Future
from typing import Any

import pdbsqlite
from benchmarks import corpus
from benchmarks.harness import Run, ask, seconds


class Meter(Executor):
    """Runs each task at once, on a copy that has been through pickle."""

    def __init__(self) -> None:
        self.sent = self.received = self.tasks = 0
        self.working = 0.0

    def submit(self, function: Any, /, *arguments: Any, **_: Any) -> Future[Any]:
        sent, started = pickle.dumps(arguments), time.perf_counter()
        received = pickle.dumps(function(*pickle.loads(sent)))
        self.working += time.perf_counter() - started
        self.sent, self.received, self.tasks = self.sent + len(sent), self.received + len(received), self.tasks + 1
        future: Future[Any] = Future()
        future.set_result(pickle.loads(received))
        return future


def run(run: Run) -> None:
    """One round of Query 1 on four chains. Only Python can pass an executor."""
    tokens = 1_000_000 if run.full else 80_000
    db, meter = corpus.build(run.data, tokens), Meter()
    ask(db, corpus.QUERY_1, samples=1, burn_in=0)
    with warnings.catch_warnings(action="ignore", category=pdbsqlite.ConvergenceWarning):
        rounds = pdbsqlite.iter_marginals(db, corpus.QUERY_1, sampler="block", burn_in=0, seconds=600, executor=meter)
        spent = seconds(lambda: next(rounds))
    run.record("bytes a token sent in a round", meter.sent / tokens, tasks=meter.tasks)
    run.record("bytes a token returned in a round", meter.received / tokens)
    run.record("microseconds a token to split and merge a round", 1e6 * (spent - meter.working) / tokens)
    run.record("workers' time over the coordinator's, 512 samples", meter.working / (spent - meter.working))
