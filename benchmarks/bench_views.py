"""Maintained views: a refresh after one document is edited, against materializing; and what the triggers cost."""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median
from typing import Any

import apsw

import pdbsqlite
from benchmarks import corpus
from benchmarks.harness import Run, seconds

OPTIONS = {"tolerance": 0.1, "seconds": 600}
EDITS = 5
# Times from opening the file, so that it leaves out only starting Python and importing.
REFRESH_ONCE = """
import sys, time, pdbsqlite
started = time.perf_counter()
pdbsqlite.connect(sys.argv[1]).execute("SELECT pdb_refresh('answer')").fetchall()
print(time.perf_counter() - started)
"""


def call(db: apsw.Connection, sql: str, *arguments: Any) -> tuple[float, dict[str, Any]]:
    started = time.perf_counter()
    summary = db.execute(sql, arguments).get
    return time.perf_counter() - started, json.loads(summary)


def edit(db: apsw.Connection, document: int) -> None:
    """Gives the document's last word a twin that the model has weights for, so that its graph really changes."""
    last = "SELECT max(tok_id) FROM token WHERE doc_id = ?"
    db.execute(f"UPDATE token SET string = iif(string = 'John', 'Paul', 'John') WHERE tok_id = ({last})", (document,))


def common_word(data: Path) -> str:
    """The word that starts an organisation in the most documents, the article aside."""
    spread = Counter(
        word for document in corpus.documents(data) for word in {word for word, tag in document if tag == "B-ORG"}
    )
    return max(spread.keys() - {"The"}, key=lambda word: (spread[word], word))


def refreshes(run: Run, db: apsw.Connection, name: str, query: str, word: str | None) -> None:
    """With a word, the edited documents all hold it, since no others matter to the query."""
    listing = "SELECT DISTINCT doc_id FROM token WHERE string = coalesce(?, string) ORDER BY 1"
    documents = [document for (document,) in db.execute(listing, (word,))]
    whole, _ = call(db, "SELECT pdb_materialize('answer', ?, ?)", query, json.dumps(OPTIONS))
    warm, cold, launched = [], [], []
    for document in (documents * EDITS)[:EDITS]:
        edit(db, document)
        spent, summary = call(db, "SELECT pdb_refresh('answer')")
        assert summary["method"] == "incremental" or len(documents) == 1, summary
        assert summary["estimated"], summary
        warm.append(spent)
    for document in (documents * EDITS)[: EDITS if run.full else 1]:
        edit(db, document)
        started = time.perf_counter()
        cold.append(float(subprocess.check_output([sys.executable, "-c", REFRESH_ONCE, db.filename])))
        launched.append(time.perf_counter() - started)
    idle, summary = call(db, "SELECT pdb_refresh('answer')")
    details = {"materialize_seconds": whole, "documents_seen": len(documents)}
    run.record(f"{name}: materialize / refresh", whole / median(warm), 100, refresh_seconds=median(warm), **details)
    run.record(
        f"{name}: materialize / refresh in a new process",
        whole / median(cold),
        20,
        refresh_seconds=median(cold),
        with_python_start_seconds=median(launched),
    )
    run.record(f"{name}: variables estimated when nothing changed", summary["estimated"], at_most=0, seconds=idle)
    db.execute("SELECT pdb_drop('answer')").fetchall()


def bulk_inserts(run: Run, folder: Path, rows: int, is_indexed: bool) -> None:
    """New documents, in one transaction, into two databases that differ only in having a view."""
    documents = corpus.documents(run.data)
    words = [(number, word) for number, document in enumerate(documents) for word, _ in document]
    new = [
        (1000 + k // len(words) * len(documents) + words[k % len(words)][0], words[k % len(words)][1])
        for k in range(rows)
    ]
    timings: dict[tuple[str, bool], float] = {}
    for has_view in (False, True):
        db = corpus.build(run.data, 300, folder / f"inserts-{is_indexed}-{has_view}.db")
        db.execute(
            "CREATE INDEX by_document ON token(doc_id);" * is_indexed + "CREATE TEMP TABLE staged(doc_id, string)"
        )
        with db:
            db.executemany("INSERT INTO staged VALUES (?, ?)", new)
        if has_view:
            pdbsqlite.materialize(db, "answer", corpus.QUERY_1, tolerance=0.1)
        for way in ("executemany", "INSERT ... SELECT") * 3:
            spent = seconds(lambda db=db, way=way: insert(db, new if way == "executemany" else None))
            timings[way, has_view] = min(spent, timings.get((way, has_view), spent))
            db.execute("DELETE FROM token WHERE doc_id >= 1000")
            if has_view:
                pdbsqlite.refresh(db, "answer")
        db.close()
    for way in ("executemany", "INSERT ... SELECT"):
        run.record(
            f"bulk insert by {way}, {'with' if is_indexed else 'without'} an index on doc_id: with triggers / without",
            timings[way, True] / timings[way, False],
            at_most=2.5,
            microseconds_a_row_without=1e6 * timings[way, False] / rows,
        )


def insert(db: apsw.Connection, rows: list[tuple[int, str]] | None) -> None:
    with db:
        if rows is None:
            db.execute("INSERT INTO token(doc_id, string) SELECT doc_id, string FROM staged")
        else:
            db.executemany("INSERT INTO token(doc_id, string) VALUES (?, ?)", rows)


def run(run: Run) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        db = corpus.build(run.data, 1_000_000 if run.full else 4000, folder / "corpus.db")
        db.execute("CREATE INDEX by_document ON token(doc_id)")
        refreshes(run, db, "Query 1", corpus.QUERY_1, None)
        refreshes(run, db, "Query 3", corpus.QUERY_3, None)
        for word in (common_word(run.data), corpus.rare_word(run.data)):
            if db.execute("SELECT 1 FROM token WHERE string = ? LIMIT 1", (word,)).get:
                refreshes(run, db, f"Query 4 on {word!r}", corpus.query_4(word), word)
        db.close()
        for is_indexed in (True, False):
            bulk_inserts(run, folder, 500_000 if run.full else 10_000, is_indexed)
