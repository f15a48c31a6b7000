"""What a question costs through the loadable extension, in the stock shell, beyond its cost from Python."""

import subprocess
import tempfile
from pathlib import Path
from statistics import median

import pdbsqlite
from benchmarks.bench_small import independent_rows
from benchmarks.harness import Run, seconds

QUERIES = {"one row": "SELECT label FROM item WHERE id = 7", "5,000 rows": "SELECT id FROM item WHERE id < 5000"}


def run(run: Run) -> None:
    with tempfile.TemporaryDirectory() as folder:
        db = pdbsqlite.connect(Path(folder) / "items.db")
        independent_rows(db, 100_000 if run.full else 10_000)
        command = ["sqlite3", "-cmd", f".load '{pdbsqlite.loadable_path()}'", db.filename]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as shell:

            def in_shell(sql: str) -> None:
                print(sql, file=shell.stdin, flush=True)
                float(shell.stdout.readline())

            for name, query in QUERIES.items():
                sql = f"SELECT total(value IS NULL) + total(probability + stderr) FROM marginals('{query}');"
                sides = (lambda sql=sql: db.execute(sql).get, lambda sql=sql: in_shell(sql))
                python, loaded = map(median, zip(*([seconds(side) for side in sides] for _ in range(41))))
                run.record(f"{name}: milliseconds more", 1000 * (loaded - python), at_most=5, python_ms=1000 * python)
        db.close()
