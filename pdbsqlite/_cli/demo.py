"""Load labelled text, train a tagger, and ask it four questions."""

import argparse
import time

import apsw
import numpy as np

import pdbsqlite
from pdbsqlite._cli.database import transaction
from pdbsqlite._cli.terminal import ProgressBar
from pdbsqlite._files.conll import import_conll
from pdbsqlite._files.text import TextFile
from pdbsqlite._recipes.tagger.model import HOLD_OUT, MODEL, SAMPLE_TEXT
from pdbsqlite._recipes.tagger.queries import paper_queries
from pdbsqlite._result import Result, display, format_table

_ROWS_SHOWN = 8
_TRAINING_STEPS = 50  # fewer than the default, since someone is watching


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("db", metavar="DB", nargs="?", default=":memory:", help="keep the model in this new database")
    parser.add_argument("--corpus", metavar="FILE", help="labelled CoNLL text (default: a small built-in sample)")


def run(arguments: argparse.Namespace) -> None:
    with transaction(arguments.db) as db:
        if db.execute("SELECT count(*) FROM sqlite_schema").get:
            raise pdbsqlite.Error(f"{arguments.db} already has tables; the demo needs a new database")
        _load(db, arguments.corpus)
        _train(db)
        for number, (question, query) in enumerate(paper_queries(db), 1):
            _ask(db, f"Query {number}", question, query)
    if arguments.db != ":memory:":
        print(f"\nThe model is in {display(arguments.db)}; ask it more with pdbsqlite query or pdbsqlite shell.")


def _load(db: apsw.Connection, corpus: str | None) -> None:
    with ProgressBar("reading") as bar:
        file = TextFile(corpus or SAMPLE_TEXT, progress=bar.show)
        tokens = import_conll(db, file)
    if db.execute("SELECT max(doc_id) = 1 AND max(sent_id) > 1 FROM token").get:
        file.warn("there is only one document, so each sentence is treated as a document")
        db.execute("UPDATE token SET doc_id = sent_id")
    db.execute(HOLD_OUT)
    if not db.execute("SELECT count(*) FROM token WHERE taught <> 'O'").get:
        raise file.error("there are no tagged names to train on")
    documents = db.execute("SELECT max(doc_id) FROM token").get
    source = display(corpus) if corpus else "a made-up, model-labelled newspaper"
    print(f"Loaded {tokens:,} tokens in {documents:,} documents from {source}.", flush=True)


def _train(db: apsw.Connection) -> None:
    start = time.perf_counter()
    db.execute(MODEL).fetchall()
    with ProgressBar("Training") as bar:
        pdbsqlite.train(db, "token", "label", "taught", steps=_TRAINING_STEPS, progress=bar)
    weights = db.execute("SELECT count(*) FROM pdb_weights").get
    seconds = time.perf_counter() - start
    print(f"Trained a skip-chain tagger on four documents in five: {weights:,} weights, {seconds:.1f} s.", flush=True)


def _ask(db: apsw.Connection, title: str, question: str, query: str) -> None:
    print(f"\n{title}. {display(question)}\n", flush=True)
    print(*(f"    {display(line)}" for line in query.split("\n")), "", sep="\n", flush=True)
    start = time.perf_counter()
    with ProgressBar(title) as bar:
        result = pdbsqlite.marginals(db, query, progress=bar)
    seconds = time.perf_counter() - start
    shown = _spread(result)
    print(format_table(shown))
    print(f"({len(shown)} of {len(result):,} rows, {seconds:.1f} s)", flush=True)


def _spread(result: Result) -> Result:
    """Rows from likely to unlikely. The first few alone would often all be certain."""
    if len(result) <= _ROWS_SHOWN:
        return result
    rows = list(result)
    probability = np.array([row.probability for row in rows])
    chosen: set[int] = set()
    for level in np.linspace(probability[0], probability[-1], _ROWS_SHOWN):
        chosen.add(next(int(i) for i in np.argsort(abs(probability - level), kind="stable") if i not in chosen))
    picked = sorted(chosen)
    statistics = {"probability": probability[picked], "stderr": np.array([rows[i].stderr for i in picked])}
    return Result(result.columns[:1], [rows[i][:1] for i in picked], statistics)
