"""The time to an answer on the paper's model, at the default tolerance."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pdbsqlite
from benchmarks import corpus
from benchmarks.first_release import side_by_side
from benchmarks.harness import Run, seconds

BY_DOCUMENT = "SELECT doc_id, string FROM token WHERE label = 'B-PER'"


def answer(path: str, query: str, options: dict) -> tuple[float, bool]:
    """The seconds from a cold start, and whether it warned."""
    db = pdbsqlite.connect(path)
    with warnings.catch_warnings(record=True, action="always") as warned:
        return seconds(lambda: pdbsqlite.marginals(db, query, **options)), bool(warned)


def run(run: Run) -> None:
    with tempfile.TemporaryDirectory() as folder:
        text = ["--corpus", run.data / "wikigold" / "wikigold.conll.txt"] * run.full
        subprocess.run(
            [sys.executable, "-m", "pdbsqlite", "demo", f"{folder}/demo", *text], check=True, capture_output=True
        )
        (before, _), (now, warned) = side_by_side(answer, f"{folder}/demo", corpus.QUERY_1, {"threads": 1})
        name = "Query 1 on the demo's model, times sooner than the first release"
        run.record(name, before / now, 4 if run.full else None, seconds=now, warned=warned)
        # The larger corpus needs more than the default limit, and has no target.
        sizes = [(1_000_000, {}), (10_000_000, {"seconds": 900})] if run.full else [(5000, {})]
        for tokens, limit in sizes:
            corpus.build(run.data, tokens, path := Path(folder) / f"corpus-{tokens}").close()
            spent, warned = answer(str(path), BY_DOCUMENT, {"threads": 2, **limit})
            name = f"seconds for each document's names, {tokens:,} tokens"
            run.record(name, spent, at_most=None if limit else 60, warned=warned)
