"""Entity resolution: the command beside Splink, its interval, questions to its database, and the sampler's cost.

Settings were chosen on the first half of each public set's entities, and on generated sets with seeds from 100 up.
`PDBSQLITE_SPLINK_PYTHON` names a Python that has Splink, if this one has not.
"""

import csv
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import pdbsqlite
from benchmarks import entity_scale
from benchmarks.entity_data import PUBLIC, Records, load, papers, persons
from benchmarks.harness import Run, seconds
from pdbsqlite._recipes.dedupe.values import connected

QUESTIONS = {
    "the number of entities": "SELECT count(DISTINCT entity) FROM record",
    "their number by town": "SELECT town, count(DISTINCT entity) FROM record GROUP BY town",
    "a total for each": "SELECT entity, sum(unique_id % 97 + 0.5) FROM record GROUP BY entity",
}


@dataclass
class Ran:
    said: str
    has_warned: bool
    seconds: float  # of the processor
    megabytes: float


# Linux counts a parent's peak memory as its child's too, so a small process stands between them.
_MEASURING = """
import os, subprocess, sys
_, status, used = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(f"\\n{used.ru_utime + used.ru_stime} {used.ru_maxrss / 1024}", end="")
sys.exit(bool(status))
"""


def ran(folder: Path, *command: object) -> Ran:
    measured = [sys.executable, "-c", _MEASURING, *map(str, command)]
    done = subprocess.run(measured, cwd=folder, capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr
    said, _, used = done.stdout.rpartition("\n")
    return Ran(said, bool(done.stderr), *map(float, used.split()))


def dedupe(folder: Path, records: Records, *flags: str) -> Ran:
    flags += ("--one-to-one",) * bool(records.sources)
    return ran(folder, sys.executable, "-m", "pdbsqlite", "dedupe", "records.csv", "--out", "out", *flags)


def table(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def chances(path: Path, column: str) -> dict[tuple[int, int], float]:
    return {(int(row["unique_id_l"]), int(row["unique_id_r"])): float(row[column]) for row in table(path)}


def run(run: Run) -> None:
    sets = {name: load(run.data, name).halves()[1] for name in (PUBLIC if run.full else ["people"])}
    if run.full:
        sets |= {
            "common names": persons(10_000, seed=1, are_common=True),
            "two sources": papers(4000, seed=1),
            "many": persons(100_000, seed=1),
        }
    with tempfile.TemporaryDirectory() as folder:
        for name, records in sets.items():
            beside_splink(run, name, records, Path(folder))
        intervals(run, Path(folder))
        questions(run, Path(folder))
        growth(run, Path(folder))
    scale(run)


def beside_splink(run: Run, name: str, records: Records, folder: Path) -> None:
    splink = os.environ.get("PDBSQLITE_SPLINK_PYTHON", sys.executable), Path(__file__).with_name("entity_splink.py")
    for labels in (200, 0):
        records.write(folder / "records.csv", labels)
        theirs = ran(folder, *splink, "records.csv", "scores.csv", *records.blocks)
        ours, title = dedupe(folder, records, *["--truth", "label"] * bool(labels)), f"{name}, {labels} labels"
        scores = chances(folder / "scores.csv", "match_probability")
        found = records.quality(chances(folder / "out/pairs.csv", "probability"))
        run.record(f"{title}: F1", found[0], at_least=records.quality(scores)[0])
        run.record(f"{title}: squared error", found[1], at_most=records.quality(scores)[1])
        run.record(
            f"{title}: seconds",
            ours.seconds,
            at_most=2 * theirs.seconds,
            warned=ours.has_warned,
            megabytes=ours.megabytes,
        )
    given, likely = dedupe(folder, records, "--scores", "scores.csv"), [pair for pair, p in scores.items() if p > 0.5]
    f1 = records.f1([row["entity"] for row in table(folder / "out/entities.csv")])
    components = records.f1(connected(np.array(likely).reshape(-1, 2), len(records.rows)).tolist())
    run.record(
        f"{name}: F1 from Splink's scores", f1, at_least=components, seconds=given.seconds, warned=given.has_warned
    )


def intervals(run: Run, folder: Path, first_seed: int = 0) -> None:
    held, widths = [], []
    for number in range(20 if run.full else 2):
        noise, seed = 0.04 + 0.04 * (number // 3), first_seed + number
        records = papers(1500, noise, seed) if number % 3 == 2 else persons(1500, noise, seed, bool(number % 3))
        records.write(folder / "records.csv")
        said, truth = dedupe(folder, records).said.replace(",", ""), len(set(records.truth))
        low, high = map(int, re.search(r"from (\d+) to (\d+)", said).groups())
        held.append(low <= truth <= high)
        widths.append((high - low) / (len(records.rows) - truth))
    run.record(
        "intervals that hold the truth",
        sum(held),
        17 if run.full else None,
        width_over_duplicates=float(np.median(widths)),
    )


def questions(run: Run, folder: Path) -> None:
    records = persons(10_000 if run.full else 1000, are_common=True)
    records.write(folder / "records.csv")
    dedupe(folder, records, "--db", "kept.db")
    for name, query in QUESTIONS.items():
        for ask, what in ((pdbsqlite.expectations, name), (pdbsqlite.marginals, f"the marginals of {name}")):
            db = pdbsqlite.connect(str(folder / "kept.db"))
            with warnings.catch_warnings(record=True, action="always") as warned:
                spent = seconds(partial(ask, db, query, threads=1))
            run.record(f"seconds for {what}", spent, at_most=2, warned=bool(warned))
            db.close()
        db = pdbsqlite.connect(str(folder / "kept.db"))
        pdbsqlite.materialize(db, "kept", query, threads=1)
        db.execute("UPDATE record_pair SET log_odds = log_odds + 0.5 WHERE rowid = 1")
        spent = seconds(partial(pdbsqlite.refresh, db, "kept", threads=1))
        run.record(f"seconds to refresh a view of {name}", spent)
        pdbsqlite.drop(db, "kept")
        db.close()


def growth(run: Run, folder: Path) -> None:
    costs = []
    for count in (10_000, 100_000) if run.full else (300, 3000):
        persons(count, seed=2).write(folder / "records.csv")
        costs.append(ran(folder, sys.executable, "-m", "pdbsqlite", "dedupe", "records.csv", "--out", "out"))
    run.record("the command's time at ten times the records", costs[1].seconds / costs[0].seconds, at_most=12)
    run.record("its memory at ten times the records", costs[1].megabytes / costs[0].megabytes, at_most=12)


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
