"""The samplers: against each other, against numbskull, on two threads, and on one word repeated."""

import json
import tracemalloc
from itertools import product

import numpy as np

import pdbsqlite
from benchmarks import corpus
from benchmarks.harness import Run, ask, new_figure, seconds, seconds_a_sample, squared_error
from benchmarks.numbskull_peer import AGREE, ALL_EQUAL_TO, Peer

EVERY_LABEL = "SELECT tok_id, label FROM token"
ISING_COUPLING = 0.3


def run(run: Run) -> None:
    time_to_error(run)
    ising_grid(run)
    label_chain(run)
    threads(run)
    repeated_word(run)


def time_to_error(run: Run) -> None:
    """Summed squared error over every token and label of WikiGold's linear chain, against CRFsuite's exact answer."""
    db = corpus.build(run.data, skip=False)
    truth = {json.dumps(row, separators=(",", ":")): p for row, p in corpus.exact_marginals(run.data).items()}
    figure, axes = new_figure()
    curves = {}
    plans = {"block": (4, 16, 64, 256), "gibbs": (4, 16, 64, 256, 1024), "metropolis": (64, 512, 4096, 32768)}
    for sampler, counts in plans.items():
        options = {"sampler": sampler, "thin": len(truth) // len(corpus.LABELS)}
        each = seconds_a_sample(db, EVERY_LABEL, 2000 if run.full else 200, 1, **options)
        counts = counts if run.full or sampler == "block" else counts[:2]
        errors = [squared_error(ask(db, EVERY_LABEL, samples=n, burn_in=0, chains=1, **options), truth) for n in counts]
        curves[sampler] = (np.array(counts) * each, np.array(errors))
        axes.loglog(*curves[sampler], "o-", label=sampler)
    axes.set(xlabel="seconds of sampling", ylabel="summed squared error", title="WikiGold, linear chain, one thread")
    axes.legend()
    run.save(figure, "samplers")
    slow, error = (column[-1] for column in curves["metropolis"])
    times, errors = curves["block"]
    fast = float(np.exp(np.interp(-np.log(error), -np.log(errors), np.log(times), right=np.inf)))
    run.record("block reaches an error sooner than metropolis", slow / fast, 100, error=error, block_seconds=fast)


def ising_grid(run: Run) -> None:
    """Both keep every variable's marginal."""
    side = 1000 if run.full else 200
    cells = np.arange(side * side).reshape(side, side)
    sides = [(cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])]
    pairs = np.concatenate([np.stack([one.ravel(), other.ravel()], 1) for one, other in sides])
    peer = Peer(np.full(cells.size, 2), AGREE, [(pairs, pairs * 0, np.full(len(pairs), ISING_COUPLING))])
    db = pdbsqlite.connect()
    with db:
        db.execute("CREATE TABLE spin(id INTEGER PRIMARY KEY, up)")
        db.executemany("INSERT INTO spin VALUES (?, 0)", zip(range(cells.size)))
    pdbsqlite.uncertain_column(db, "spin", "up", [0, 1])
    for name, condition in (("across", f"b.id = a.id + 1 AND b.id % {side}"), ("down", f"b.id = a.id + {side}")):
        pdbsqlite.factor(db, name, f"SELECT {2 * ISING_COUPLING} FROM spin a, spin b WHERE {condition} AND a.up = b.up")
    ours, theirs = seconds_a_sample(db, "SELECT id FROM spin WHERE up", 128, 2, sampler="gibbs"), seconds(peer.sweep, 3)
    run.record("gibbs against numbskull, Ising grid", theirs / ours, 15, updates_a_second=cells.size / ours)


def label_chain(run: Run) -> None:
    db, labels = corpus.build(run.data, None if run.full else 5000, skip=False), corpus.LABELS
    weights = {(feature, *json.loads(key)): weight for feature, key, weight in db.execute("SELECT * FROM pdb_weights")}
    documents, words = zip(*db.execute("SELECT doc_id, string FROM token ORDER BY tok_id"))
    own = [
        weights.get(("emission", word, label), 0) + weights.get(("bias", label), 0)
        for word in words
        for label in labels
    ]
    cells = np.array(list(product(range(len(words)), range(len(labels)))))
    first = np.flatnonzero(np.diff(documents) == 0)
    values = np.array(list(product(range(len(labels)), repeat=2)))
    steps = [weights.get(("transition", labels[a], labels[b]), 0) for a, b in values]
    pairs = np.repeat(np.stack([first, first + 1], 1), len(values), 0), np.tile(values, (len(first), 1))
    factors = [(cells[:, :1], cells[:, 1:], np.array(own)), (*pairs, np.tile(steps, len(first)))]
    theirs = seconds(Peer(np.full(len(words), len(labels)), ALL_EQUAL_TO, factors).sweep, 3)
    ours = seconds_a_sample(db, EVERY_LABEL, 4000, 1, sampler="gibbs")
    run.record("gibbs against numbskull, 9-label chain", theirs / ours, 150, updates_a_second=len(words) / ours)


def threads(run: Run) -> None:
    db = corpus.build(run.data)
    samples = 800 if run.full else 200
    one, two = (seconds_a_sample(db, corpus.QUERY_1, samples, sampler="block", chains=4, threads=n) for n in (1, 2))
    run.record("two threads against one", one / two, 1.8, updates_a_second=39_007 / one)


def repeated_word(run: Run) -> None:
    """Ten times the repeats should cost ten times as much; listing the pairs would cost a hundred."""
    costs = []
    for count in (2000, 20_000):
        db = corpus.build(run.data, 1)
        db.execute("DELETE FROM token; DELETE FROM pdb_weights WHERE feature = 'emission'")
        with db:
            db.executemany("INSERT INTO token VALUES (?, 1, 'Boston', 'O', NULL)", zip(range(count)))
        spent = seconds(lambda db=db: ask(db, corpus.QUERY_2, sampler="block", samples=100, threads=1))
        db.execute("UPDATE token SET truth = 'O'")
        tracemalloc.start()
        ask(db, corpus.QUERY_2, sampler="block", samples=4, burn_in=0)
        costs.append((spent, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    (time, memory), (more_time, more_memory) = costs
    run.record("ten times the repeats of one word: time", more_time / time, at_most=15, seconds=time)
    run.record("ten times the repeats of one word: grounding memory", more_memory / memory, at_most=15)
