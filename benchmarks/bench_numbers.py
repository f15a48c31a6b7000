"""Uncertain numbers: closed forms, independent worlds beside NumPy, growth, a hierarchical model, and threads."""

import multiprocessing
import time
import warnings
from functools import partial

import numpy as np

import pdbsqlite
from benchmarks.bench_answers import answer_all
from benchmarks.harness import Run, peak_bytes, seconds
from benchmarks.workloads import WORKLOADS
from benchmarks.workloads.numbers import HOT, one_rate, rates, schools, sensors


def beside_numpy(run: Run) -> None:
    db, reports = pdbsqlite.connect(), []
    reading, sigma = sensors(db, 10_000 if run.full else 1000)
    ours = seconds(
        lambda: pdbsqlite.expectations(db, WORKLOADS["sensor_max"].query, threads=1, progress=reports.append)
    )
    worlds, rng = reports[-1].samples, np.random.default_rng(0)

    def simulate() -> None:
        draws = (rng.standard_normal((256, len(reading))) * sigma + reading for _ in range(worlds // 256))
        np.quantile(np.vstack([own.reshape(256, -1, 100).max(2) for own in draws]), [0.025, 0.975], 0)

    run.record(
        "each site's maximum: time over NumPy's", ours / seconds(simulate), at_most=3, seconds=ours, worlds=worlds
    )


def threshold(readings: int) -> tuple[float, int]:
    db = pdbsqlite.connect()
    sensors(db, readings)
    return seconds(lambda: db.execute("SELECT count(*) FROM marginals(?)", (HOT,)).get), peak_bytes()


def growth(run: Run) -> None:
    few = 100_000 if run.full else 10_000
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = pool.map(threshold, [few, 10 * few], chunksize=1)
    run.record("ten times the readings: time", large[0] / small[0], at_most=12, seconds=large[0])
    run.record("ten times the readings: memory", large[1] / small[1], at_most=12, megabytes=large[1] / 1e6)


def eight_schools(run: Run) -> None:
    db, started = pdbsqlite.connect(), time.perf_counter()
    schools(db)
    with warnings.catch_warnings(record=True, action="always") as caught:
        means = {row.measure: row.mean for row in pdbsqlite.expectations(db, "SELECT * FROM district", measures=2)}
    run.record("eight schools: seconds", time.perf_counter() - started, at_most=5, warned=bool(caught), **means)


def two_threads(run: Run) -> None:
    for name, build, count in (("many components", rates, 4000), ("one component", one_rate, 10_000)):
        build(db := pdbsqlite.connect(), count if run.full else count // 20)
        ask = partial(pdbsqlite.expectations, db, "SELECT avg(x) FROM t")
        ask(samples=1)
        one, two = (seconds(partial(ask, samples=4096 if run.full else 256, threads=k), 1 + run.full) for k in (1, 2))
        run.record(f"chains over {name}: speed-up on two threads", one / two, one_thread=one, two_threads=two)


def run(run: Run) -> None:
    answer_all(run, ["sensor_alarm", "sensor_mean", "sensor_smooth", "demand_runs_out"])
    beside_numpy(run)
    growth(run)
    eight_schools(run)
    two_threads(run)
