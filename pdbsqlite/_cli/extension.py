"""Print the path of the extension that any SQLite can load."""

import argparse

import pdbsqlite


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """For example: sqlite3 app.db -cmd ".load '$(pdbsqlite extension)'" """


def run(arguments: argparse.Namespace) -> None:
    print(pdbsqlite.loadable_path())
