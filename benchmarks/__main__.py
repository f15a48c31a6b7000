"""Runs the benchmarks, and writes their figures as JSON and their plots."""

import argparse
import importlib
import json
import os
import pkgutil
import platform
from pathlib import Path

import apsw

import benchmarks
from benchmarks.harness import DATA, Run

PREFIX = "bench_"


def main() -> None:
    known = [
        module.name[len(PREFIX) :]
        for module in pkgutil.iter_modules(benchmarks.__path__)
        if module.name.startswith(PREFIX)
    ]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"which to run, of {', '.join(known)}; all by default")
    parser.add_argument("--full", action="store_true", help="the sizes that the targets are set for")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of public data")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="the folder for results")
    arguments = parser.parse_args()
    if unknown := set(arguments.names).difference(known):
        parser.error(f"no benchmark is named {min(unknown)}")
    if not arguments.data.is_dir():
        parser.error(f"the public data is not in {arguments.data}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    machine = {"cores": os.cpu_count(), "python": platform.python_version(), "sqlite": apsw.sqlite_lib_version()}
    for name in arguments.names or known:
        print(f"== {name}", flush=True)
        run = Run(arguments.full, arguments.out, arguments.data)
        importlib.import_module(f"benchmarks.{PREFIX}{name}").run(run)
        results = {"size": "full" if run.full else "quick", "machine": machine, "measures": run.measures}
        (arguments.out / f"{name}.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
