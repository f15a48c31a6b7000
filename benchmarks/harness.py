"""What every benchmark uses: sizes, timing, and the record of a measure."""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import apsw

import pdbsqlite

DATA = Path(__file__).parents[2] / "shared" / "data"


@dataclass
class Run:
    """A benchmark module has `run(run: Run)`. The quick size checks that it works, in seconds; the full one counts."""

    full: bool
    folder: Path  # for plots
    data: Path = DATA
    measures: list[dict[str, Any]] = field(default_factory=list)

    def record(
        self, name: str, value: Any, at_least: float | None = None, at_most: float | None = None, **details: Any
    ) -> None:
        measure = {"name": name, "value": value, **details}
        verdict = ""
        if at_least is not None or at_most is not None:
            measure["target"] = f">= {at_least}" if at_most is None else f"<= {at_most}"
            measure["met"] = bool(value >= at_least if at_most is None else value <= at_most)
            verdict = f"  (target {measure['target']}: {'met' if measure['met'] else 'MISSED'})"
        self.measures.append(measure)
        shown = {key: float(f"{item:.3g}") if isinstance(item, float) else item for key, item in details.items()}
        print(f"{name}: {f'{value:.3g}' if isinstance(value, float) else value}{verdict} {shown or ''}", flush=True)

    def save(self, figure: Any, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=90, bbox_inches="tight")


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The least of a few timings."""
    timings = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        timings.append(time.perf_counter() - started)
    return min(timings)


def ask(db: apsw.Connection, query: str, **options: Any) -> dict[Any, float]:
    """Each row's probability. Benchmarks cut runs short on purpose, so warnings about that are hidden."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdbsqlite.ConvergenceWarning)
        return dict(db.execute("SELECT value, probability FROM marginals(?, ?)", (query, json.dumps(options))))


def new_figure(columns: int = 1) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure((5 * columns, 3.6), layout="constrained")
    return figure, figure.subplots(1, columns)


def seconds_a_sample(db: apsw.Connection, query: str, samples: int, repeats: int = 3, **options: Any) -> float:
    """The cost of one more sample: the difference between a long run and a short one, so set-up cancels."""
    options = {"burn_in": 0, "threads": 1, "chains": 1, **options}
    # Both runs keep as many batch means, and see nearly the same rows.
    few = max(32 * options["chains"], samples // 4)

    def sample(kept: int) -> None:
        with warnings.catch_warnings(action="ignore", category=pdbsqlite.ConvergenceWarning):
            arguments = (query, json.dumps({**options, "samples": kept}))
            db.execute("SELECT 1 FROM marginals(?, ?) LIMIT 1", arguments).fetchall()

    sample(1)
    short, long = (seconds(lambda n=n: sample(n), repeats) for n in (few, few + samples))
    return (long - short) / samples


def squared_error(found: dict[Any, float], truth: dict[Any, float]) -> float:
    return sum((found.get(row, 0) - truth.get(row, 0)) ** 2 for row in found.keys() | truth.keys())


def peak_bytes() -> int:
    status = Path("/proc/self/status")  # Linux's getrusage would count the parent's peak too
    if status.exists():
        return 1024 * int(next(line for line in status.read_text().splitlines() if "VmHWM" in line).split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
