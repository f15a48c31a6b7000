"""Open an SQL shell with everything loaded, or run statements."""

import argparse
import io
import sys
from contextlib import closing
from typing import TextIO

import apsw
import apsw.shell

import pdbsqlite
from pdbsqlite._api.session import session_of
from pdbsqlite._cli.database import open_database
from pdbsqlite._cli.terminal import ProgressBar

_GREETING = """\
pdbsqlite on SQLite {version}. Enter .help for the shell's commands, or try
SELECT * FROM marginals('SELECT ...');
"""


class _Shell(apsw.shell.Shell):
    def __init__(self, db: apsw.Connection, stderr: TextIO | None = None) -> None:
        super().__init__(db=db, stderr=stderr)
        self.prompt, self.moreprompt = "pdbsqlite> ", "      ...> "
        self.history_file = "~/.pdbsqlite_history"
        session_of(db).display = ProgressBar

    def command_open(self, cmd: list[str]) -> None:
        super().command_open(cmd)  # type: ignore[no-untyped-call]
        session_of(pdbsqlite.register(self.db)).display = ProgressBar

    # The shell builds .help from docstrings.
    command_open.__doc__ = apsw.shell.Shell.command_open.__doc__


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("db", metavar="DB", help="the database, created if it does not exist")
    parser.add_argument("sql", metavar="SQL", nargs="*", help="statements or dot commands to run, in place of a prompt")


def run(arguments: argparse.Namespace) -> None:
    with closing(open_database(arguments.db)) as db:
        if arguments.sql or not sys.stdin.isatty():
            _run_script(db, arguments.sql)
        else:
            shell = _Shell(db)
            shell.interactive = True
            shell.cmdloop(_GREETING.format(version=apsw.sqlite_lib_version()))  # type: ignore[no-untyped-call]


def _run_script(db: apsw.Connection, commands: list[str]) -> None:
    """Run the commands, or else standard input, up to the first error."""
    # The shell would print an error over several lines before raising it. What else it has to say is passed on.
    remarks = io.StringIO()
    shell = _Shell(db, remarks)
    shell.bail, shell.interactive = True, False
    try:
        for command in commands or iter(shell.get_complete_line, None):
            shell.process_complete_line(command)  # type: ignore[no-untyped-call]
            sys.stderr.write(remarks.getvalue())
            remarks.seek(0)
            remarks.truncate()
    except (apsw.shell.Shell.Error, LookupError, ValueError) as error:
        raise pdbsqlite.Error(remarks.getvalue().partition("\n")[0] or str(error)) from error
