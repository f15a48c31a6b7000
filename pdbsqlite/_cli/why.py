"""Say which variables an answer depends on, and which to check first."""

import argparse
import json
from contextlib import closing
from itertools import groupby
from typing import Any

import apsw

from pdbsqlite._api import asking, calls
from pdbsqlite._catalog import store
from pdbsqlite._catalog.observations import has_key, key_columns
from pdbsqlite._cli.database import open_database
from pdbsqlite._cli.export import PlotFile
from pdbsqlite._cli.query import OPTIONS, add_options
from pdbsqlite._cli.terminal import ProgressBar
from pdbsqlite._result import Result, Row, display
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Schema
from pdbsqlite._variables.declared import find_table

_OPTIONS = [name for name in OPTIONS if name != "level"]
_ROWS, _SETTINGS, _COLUMNS, _LONGEST = 5, 4, 3, 30  # that are shown; the last is in characters


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("db", metavar="DB", help="the database, which is only read")
    parser.add_argument("select", metavar="SELECT")
    parser.add_argument("--top", type=int, metavar="N", help="variables for each row, and to check")
    parser.add_argument("--plot", metavar="FILE", help="also draw a tornado plot, as .png, .svg or .pdf")
    add_options(parser, _OPTIONS)


def run(arguments: argparse.Namespace) -> None:
    options = {name: value for name in [*_OPTIONS, "top"] if (value := getattr(arguments, name)) is not None}
    plot = None if arguments.plot is None else PlotFile(arguments.plot)
    with closing(open_database(arguments.db, read_only=True)) as db, db:
        with ProgressBar("why") as bar:
            inquiry = calls.guarded(asking.inquiry)(db, arguments.select, progress=bar, **options)
        influences, to_check, namer = inquiry.influences(), inquiry.to_check(), _Namer(db)
        influences._variable_name = namer.described
        if plot:
            plot.write(influences)
        print("\n".join([*_of_rows(influences, namer), *_of_checks(to_check, namer)]))


def _of_rows(influences: Result, namer: "_Namer") -> list[str]:
    rows = [list(own) for _, own in groupby(influences, lambda row: (row.value, row.measure))]
    lines = []
    for own in sorted(rows, key=lambda own: -own[0].gain)[:_ROWS]:
        variables = [list(settings) for _, settings in groupby(own, lambda row: (row.name, row.key))]
        mean, value = sum(row.chance * row.conditional for row in variables[0]), own[0][: len(influences._names)]
        title = ", ".join(map(display, value)) or "the answer"
        lines.append(f"{title}: {display(own[0].measure or 'probability')} {mean:.4g}")
        for settings in variables:
            shown = sorted(settings, key=lambda row: -row.chance * (row.conditional - mean) ** 2)[:_SETTINGS]
            lines.append(f"  {namer.described(settings[0].name, settings[0].key)}")
            lines += [f"    {namer.supposed(row)} (chance {row.chance:.3g}): {_estimate(row)}" for row in shown]
        lines.append("")
    return lines + [f"({_ROWS} of {len(rows):,} rows, those that one check could move most)", ""] * (len(rows) > _ROWS)


def _estimate(row: Row) -> str:
    return f"{round(row.conditional, 12):.4g}" + f" +- {row.stderr:.2g}" * (row.stderr > 0)


def _of_checks(to_check: Result, namer: "_Namer") -> list[str]:
    if not len(to_check):
        return ["No variable was found to bear on this answer."]
    return ["To check, by gain:", *(f"  {row.gain:<9.3g} {namer.described(row.name, row.key)}" for row in to_check)]


class _Namer:
    """Names variables by their rows' own certain columns."""

    def __init__(self, db: apsw.Connection) -> None:
        self._db, self._schema = db, Schema(db)
        self._declared = {own.name: own for own in store.declarations(db) if own.kind not in store.FACTOR_KINDS}

    def described(self, name: str, key: Any) -> str:
        own = self._declared[name]
        keys = json.loads(key) if own.kind == "clusters" else [key]
        return f"{display(name)} {' and '.join(self._row(own.definition['table'], key) for key in keys)}"

    def _row(self, table: str, key: Any) -> str:
        relation = find_table(self._schema, table)
        definitions = [
            own.definition for own in self._declared.values() if fold(own.definition["table"]) == fold(table)
        ]
        hidden = {*map(fold, key_columns(relation)), *(fold(own.get("column", "")) for own in definitions)}
        names = [column.name for column in relation.columns if fold(column.name) not in hidden and not column.generated]
        listed = ", ".join(["1", *map(quote_name, names)])
        sql = f"SELECT {listed} FROM {relation.qualified} t WHERE {has_key(relation, 't', '?1')}"
        values = next(self._db.execute(sql, (key,)), (1,))[1:]
        # Text says most about a row, and a real least.
        ranks = [(not isinstance(value, str), not isinstance(value, int), place) for place, value in enumerate(values)]
        places = sorted(place for *_, place in sorted(ranks)[:_COLUMNS] if values[place] is not None)
        shown = ", ".join(f"{display(names[place])} {display(values[place])[:_LONGEST]}" for place in places)
        return display(key) + f" ({shown})" * bool(shown)

    def supposed(self, row: Row) -> str:
        kind = self._declared[row.name].kind
        if kind == "number":
            low, high = json.loads(row.setting)
            return "if " + " and ".join(
                f"{word} {end:.4g}" for word, end in (("over", low), ("at most", high)) if end is not None
            )
        words = {"rows": ("absent", "present"), "clusters": ("apart", "together")}
        return f"if {words[kind][row.setting] if kind in words else display(row.setting)}"
