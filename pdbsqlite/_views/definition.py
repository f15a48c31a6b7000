"""A view's row in pdb_view_definitions."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._options import PYTHON_ONLY, Options
from pdbsqlite._sql.statement import run
from pdbsqlite._views import layout

_OF_ONE_CALL = (*PYTHON_ONLY, "threads")
_STOPPING_RULES = ("tolerance", "samples")


class ViewColumn(NamedTuple):
    name: str
    affinity: str | None
    collation: str


@dataclass
class View:
    id: int | None  # None until it is stored
    name: str
    query: str
    options: dict[str, Any] = field(default_factory=dict)
    columns: list[ViewColumn] = field(default_factory=list)
    quoted: list[str] = field(default_factory=list)  # columns that the query names in double quotes
    partitioned_by: list[str] = field(default_factory=list)  # a table and its column, if any
    untracked: str | None = None  # why triggers cannot tell when the answer changes
    uses_rowids: bool = False
    reached: float | None = None  # the tolerance that every unit meets: 0 if exact, None if none is vouched for
    floor: float = 0  # of the error of every row that is not certain
    revision: int = 0  # the clock when it was last written
    seen: int = 0  # the clock up to which it reflects the logs


_FIELDS = ", ".join(item.name for item in fields(View))


def load(db: apsw.Connection, name: str, in_full: bool = True) -> View | None:
    """Unless `in_full`, only its id and name, which is enough to drop it however damaged the rest is."""
    listing = f"SELECT {_FIELDS} FROM main.pdb_view_definitions WHERE name = ?"
    for row in list(run(db, listing, (name,))) if layout.exists(db) else []:
        if not in_full:
            return View(*row[:3])
        view = View(*row)
        try:
            view.options, view.columns = dict(json.loads(row[3])), [ViewColumn(*own) for own in json.loads(row[4])]
            view.quoted, view.partitioned_by = list(json.loads(row[5])), list(json.loads(row[6]))
            params = view.options.get("params")
            if isinstance(params, dict):
                view.options["params"] = {key: layout.from_json(value) for key, value in params.items()}
            elif params is not None:
                view.options["params"] = list(map(layout.from_json, params))
        except (TypeError, ValueError, IndexError):
            raise Error(f"the catalog is damaged: the definition of the view {view.name!r} cannot be read") from None
        return view
    return None


def save(db: apsw.Connection, view: View) -> None:
    values = (getattr(view, item.name) for item in fields(View))
    row = [layout.to_json(value) if isinstance(value, list | dict) else value for value in values]
    run(db, f"INSERT OR REPLACE INTO main.pdb_view_definitions({_FIELDS}) VALUES ({', '.join('?' * len(row))})", row)
    run(db, "INSERT OR REPLACE INTO main.pdb_meta VALUES (?, ?)", (_mark_of(view), view.revision))


def _mark_of(view: View) -> str:
    """The first release stopped sampling in a biased way, and does not write this key."""
    return f"unbiased_{view.id}"


def is_vouched_for(db: apsw.Connection, view: View) -> bool:
    mark = run(db, "SELECT value FROM main.pdb_meta WHERE key = ?", (_mark_of(view),)).get
    return view.reached == 0 or bool(mark == view.revision)


def delete(db: apsw.Connection, view: View) -> None:
    run(db, "DELETE FROM main.pdb_view_definitions WHERE id = ?", (view.id,))
    run(db, "DELETE FROM main.pdb_meta WHERE key = ?", (_mark_of(view),))


def merge_options(stored: Mapping[str, Any], given: Mapping[str, Any]) -> tuple[Options, dict[str, Any]]:
    """The options of this call, and those to store for the next."""
    checked = Options.of(given)
    if checked.factors or checked.proposal:
        raise Error("a maintained view cannot take factors or a proposal from Python, since it could not store them")
    given = {name: value for name, value in given.items() if value is not None}
    overruled = _STOPPING_RULES if given.keys() & _STOPPING_RULES else ()
    merged = {name: value for name, value in stored.items() if name not in overruled} | given
    options = Options.of(merged)
    return options, {name: getattr(options, name) for name in sorted(merged) if name not in _OF_ONE_CALL}
