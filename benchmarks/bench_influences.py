"""What influences cost beside marginals, and how many labels `to_check` saves."""

import random
import subprocess
import sys
import warnings
from collections.abc import Callable

import apsw

import pdbsqlite
from benchmarks import corpus
from benchmarks.harness import Run, new_figure, seconds, squared_error
from benchmarks.workloads import WORKLOADS
from pdbsqlite._recipes.tagger.queries import paper_queries

JOINS = (1, 3, 5, 6, 7, 8, 9, 10, 12, 14, 19)
BATCH, TOLERANCE, SAMPLES = 10, 0.02, 2048
Chooser = Callable[[apsw.Connection, int], list[int]]


def cost(run: Run, name: str, db: apsw.Connection, query: str) -> None:
    spent = []
    with warnings.catch_warnings(record=True, action="always") as warned:
        for call in ("marginals", "influences"):
            db.execute(
                "CREATE TABLE IF NOT EXISTS touched(x); INSERT INTO touched VALUES (1)"
            )  # so that nothing is kept
            spent.append(
                seconds(lambda call=call: db.execute(f"SELECT count(*) FROM {call}(?, '{{threads: 1}}')", (query,)).get)
            )
    run.record(
        f"{name}: influences over marginals", spent[1] / spent[0], at_most=5, seconds=spent[1], warned=bool(warned)
    )


def tagger(run: Run) -> apsw.Connection:
    """The demo's skip chain, which has not seen every fifth document."""
    path = run.folder / f"tagger-{'full' if run.full else 'quick'}.db"
    if not path.exists():
        text = ["--corpus", run.data / "wikigold" / "wikigold.conll.txt"] * run.full
        subprocess.run([sys.executable, "-m", "pdbsqlite", "demo", path, *text], check=True, capture_output=True)
    db = pdbsqlite.connect()
    with db.backup("main", apsw.Connection(str(path)), "main") as copying:
        copying.step()
    return db


def by_gain(db: apsw.Connection, count: int) -> list[int]:
    return [row.key for row in pdbsqlite.to_check(db, corpus.QUERY_1, top=count, samples=SAMPLES)]


def least_certain(db: apsw.Connection, count: int) -> list[int]:
    best: dict[int, float] = {}
    for row in pdbsqlite.marginals(db, "SELECT tok_id, label FROM token", tolerance=TOLERANCE):
        best.setdefault(row[0], row.probability)
    return sorted(best, key=best.__getitem__)[:count]


def at_random(db: apsw.Connection, count: int) -> list[int]:
    known = (
        {key for (key,) in db.execute("SELECT key FROM pdb_observations")}
        if db.table_exists(None, "pdb_observations")
        else set()
    )
    left = [key for (key,) in db.execute("SELECT tok_id FROM token") if key not in known]
    return random.Random(len(known)).sample(left, min(count, len(left)))


def revealing(run: Run, choose: Chooser, growth: float) -> list[tuple[int, float]]:
    """The Brier score after each batch of true labels, until it has halved. A batch may be `growth` of all before."""
    db, curve, labels = tagger(run), [], 0
    db.execute("DELETE FROM token WHERE doc_id % 5")
    truth = {word: 1.0 for (word,) in db.execute("SELECT string FROM token WHERE truth = 'B-PER'")}
    while True:
        found = {row.value: row.probability for row in pdbsqlite.marginals(db, corpus.QUERY_1, tolerance=TOLERANCE)}
        curve.append((labels, squared_error(found, truth)))
        if curve[-1][1] <= curve[0][1] / 2 or not (keys := choose(db, BATCH * max(int(growth * labels / BATCH), 1))):
            return curve
        label = "SELECT truth FROM token WHERE tok_id = ?"
        pdbsqlite.observe(db, "token.label", keys[0], db.execute(label, keys[:1]).get)
        db.executemany(f"INSERT OR REPLACE INTO pdb_observations VALUES ('token.label', ?1, ({label}1))", zip(keys))
        labels += len(keys)


def labels_saved(run: Run) -> None:
    (figure, ax), needed = new_figure(), {}
    # The other two are measured less often as they go on. What they need is then the last count that fell short.
    for name, choose, growth in (
        ("to_check", by_gain, 0),
        ("least certain", least_certain, 0.3),
        ("random", at_random, 1),
    ):
        curve = revealing(run, choose, growth)
        ax.plot(*zip(*curve), marker=".", label=name)
        needed[name] = curve[-1][0] if choose is by_gain else curve[-2][0]
        run.record(
            f"labels that halve the Brier score, {name}", curve[-1][0], still_short=curve[-2][0], start=curve[0][1]
        )
    run.record("random choice's labels over to_check's", needed["random"] / needed["to_check"], at_least=5)
    run.record("the least certain's over to_check's", needed["least certain"] / needed["to_check"], at_least=1)
    ax.set(xscale="symlog", xlim=0, xlabel="labels revealed", ylabel="Brier score of Query 1's answer")
    ax.legend()
    run.save(figure, "checking")


def costs(run: Run) -> None:
    workloads = [WORKLOADS[f"tpch0.01_all_q{number}m"] for number in (JOINS if run.full else JOINS[1:2])]
    workloads[0].setup(db := pdbsqlite.connect())
    for number, workload in zip(JOINS if run.full else JOINS[1:2], workloads):
        cost(run, f"TPC-H {number}", db, workload.query)
    cost(run, "Query 4", db := tagger(run), paper_queries(db)[3][1])


def run(run: Run) -> None:
    costs(run)
    labels_saved(run)
