"""Parses the command line, runs a command, and turns what goes wrong into one line."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import apsw

from pdbsqlite._cli import dedupe, demo, extension, import_file, query, shell, why
from pdbsqlite._cli.terminal import report

COMMANDS = {
    "dedupe": dedupe,
    "demo": demo,
    "extension": extension,
    "import": import_file,
    "query": query,
    "shell": shell,
    "why": why,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        report("error", f"{message}; see {self.prog} --help")
        self.exit(2)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"pdbsqlite {version('pdbsqlite')}, SQLite {apsw.sqlite_lib_version()}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    parser = _Parser(prog="pdbsqlite", description="A probabilistic database inside SQLite.", allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, help="print the versions of pdbsqlite and its SQLite")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        module.configure(commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Files and pipes get UTF-8 in every locale. A terminal keeps its own encoding.
        sys.stdout.reconfigure(encoding=sys.stdout.encoding if sys.stdout.isatty() else "utf-8", errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
            COMMANDS[arguments.command].run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain when it flushes again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        report("error", "interrupted")
        return 130
    except (apsw.Error, OSError, UnicodeError, MemoryError) as error:
        report("error", str(error) or "out of memory")
        return 1
    return 0
