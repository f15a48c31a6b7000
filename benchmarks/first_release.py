"""Runs a benchmark's function with the first release's package, which is built from this repository's history."""

import importlib
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

COMMIT = "df539bf"
ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "build" / COMMIT


def built() -> Path:
    if not (FOLDER / "built").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "--exclude=benchmarks"], cwd=FOLDER, input=archive, check=True)
        subprocess.run([sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"], cwd=FOLDER, check=True)
        (FOLDER / "built").touch()
    return FOLDER


def side_by_side(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """What it returns in a new process, with the first release and then with this code. Both ways go through JSON."""
    command = [sys.executable, "-m", __name__, function.__module__, function.__name__, json.dumps(arguments)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return [
        json.loads(subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE).stdout)
        for folder in (built(), ROOT)
    ]


if __name__ == "__main__":
    print(json.dumps(getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))))
