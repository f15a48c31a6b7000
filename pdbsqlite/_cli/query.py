"""Print each row that a SELECT may return, with its probability; or its expectations, or its likeliest answer."""

import argparse
import json
import logging
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import pdbsqlite
from pdbsqlite._cli.database import open_database
from pdbsqlite._cli.export import PlotFile, write_csv, write_json
from pdbsqlite._cli.terminal import ProgressBar
from pdbsqlite._result import format_table, import_extra

_SECONDS_TO_CONNECT = 10


def _parameters(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"not a JSON array or object ({error})") from error


# The engine checks the values and holds the defaults.
OPTIONS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "tolerance": (float, "X", "stop when every standard error is at most this"),
    "samples": (int, "N", "instead, keep this many worlds"),
    "seconds": (float, "X", "stop sampling after this long"),
    "seed": (int, "N", "the same seed gives the same rows"),
    "chains": (int, "N", "independent chains"),
    "threads": (int, "N", "threads that run the chains"),
    "thin": (int, "N", "updates between kept worlds"),
    "burn_in": (int, "N", "worlds dropped from the start of each chain"),
    "given": (str, "SELECT", "condition on this returning a row"),
    "params": (_parameters, "JSON", "an array or object bound to the query's placeholders"),
    "sampler": (str, "NAME", "auto, block, gibbs or metropolis"),
    "evaluator": (str, "NAME", "auto, compiled, delta or naive"),
    "measures": (int, "N", "how many of the last columns are numbers, for expectations"),
    "level": (float, "X", "with --expectations: the share of worlds from low to high"),
    "max_domain": (int, "N", "limit on the values of one variable"),
    "max_table": (int, "N", "limit on the entries of a factor's table"),
    "max_matches": (int, "N", "limit on the matches of a factor or query"),
    "max_rows": (int, "N", "limit on the distinct answer rows"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("db", metavar="DB", help="the database, which is only read")
    parser.add_argument("select", metavar="SELECT")
    question = parser.add_mutually_exclusive_group()
    question.add_argument("--expectations", action="store_true", help="sum up the last column, for each group")
    question.add_argument("--most-likely", action="store_true", help="give the answer in the likeliest world")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--csv", action="store_true", help="print CSV")
    output.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--plot", metavar="FILE", help="also draw the answer, as .png, .svg or .pdf")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="sample on the workers of this Dask scheduler")
    add_options(parser, list(OPTIONS))


def add_options(parser: argparse.ArgumentParser, names: list[str]) -> None:
    options = parser.add_argument_group("options of the question")
    for name in names:
        kind, metavar, summary = OPTIONS[name]
        options.add_argument("--" + name.replace("_", "-"), type=kind, metavar=metavar, help=summary)


def run(arguments: argparse.Namespace) -> None:
    options = {name: value for name in OPTIONS if (value := getattr(arguments, name)) is not None}
    ask: Callable[..., pdbsqlite.Result] = pdbsqlite.most_likely if arguments.most_likely else pdbsqlite.marginals
    if arguments.expectations:
        ask = pdbsqlite.expectations
    elif misplaced := options.keys() & {"measures", "level"}:
        raise pdbsqlite.Error(f"--{min(misplaced)} needs --expectations")
    plot = None if arguments.plot is None else PlotFile(arguments.plot)
    with ExitStack() as stack:
        db = stack.enter_context(closing(open_database(arguments.db, read_only=True)))
        if arguments.scheduler is not None:
            # Dask would log tracebacks for a lost scheduler, which reaches us as an error anyway.
            stack.callback(logging.disable, logging.root.manager.disable)
            logging.disable()
            options["executor"] = stack.enter_context(_dask_client(arguments.scheduler))
        bar = stack.enter_context(ProgressBar("query"))
        result = ask(db, arguments.select, progress=bar, **options)
    # The plot comes first because a closed pipe ends the command.
    if plot:
        plot.write(result)
    if arguments.csv:
        write_csv(sys.stdout, result.columns, result)
    elif arguments.json:
        write_json(sys.stdout, result)
    else:
        print(format_table(result))


def _dask_client(address: str) -> Any:
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise pdbsqlite.Error(f"cannot reach a Dask scheduler at {address!r}: {error}") from error
