"""Atoms: the chance that one unit yields one answer row. A row is in the answer if any of its atoms holds."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import apsw
import numpy as np

from pdbsqlite._estimation.unit_atoms import AtomChances, united
from pdbsqlite._sql.statement import plain_cursor, run
from pdbsqlite._sql.values import Collation, Row, row_order_key
from pdbsqlite._views.definition import ViewColumn
from pdbsqlite._views.layout import from_json, plain_number, to_json


class Atom(NamedTuple):
    answer: str  # the same for all rows that DISTINCT takes for one
    unit: int
    spelling: str | None  # the row itself, if it differs from that
    probability: float
    variance: float
    floor: float  # of the error: what one more sample could change

    @property
    def is_exact(self) -> bool:
        return not self.variance and not self.floor


class Estimate(NamedTuple):
    row: Row
    probability: float
    stderr: float


_FIELDS = ", ".join(Atom._fields)


class Speller:
    def __init__(self, columns: Sequence[ViewColumn]) -> None:
        self._keys = [Collation(column.collation).key for column in columns]

    def answer(self, row: Row) -> str:
        return to_json([plain_number(key(value)) for key, value in zip(self._keys, row)])

    def spell(self, row: Row) -> tuple[str, str | None]:
        answer, spelling = self.answer(row), to_json(row)
        return answer, None if spelling == answer else spelling


def of_units(db: apsw.Connection, view: int, units: Iterable[int]) -> list[Atom]:
    listing = f"SELECT {_FIELDS} FROM main.pdb_view_atoms INDEXED BY pdb_view_atoms_by_unit WHERE view = ? AND unit = ?"
    return list(map(Atom._make, plain_cursor(db).executemany(listing, ((view, unit) for unit in units))))


def pooled(earlier: list[Atom], later: list[Atom], units: set[int], share: float) -> Iterator[Atom]:
    """`share` of the weight goes to the earlier atoms of these units. An atom that one run lacks was never seen in it.

    The weights are fixed before the later run, since weighing by the estimated variances would favour small estimates.
    """
    waiting = {atom[:2]: atom for atom in earlier}
    for new in later:
        old = waiting.pop(new[:2], None)
        if new.unit not in units or new.is_exact:
            yield new
        else:
            yield old if old is not None and old.is_exact else _blend(new, [(old, share), (new, 1 - share)])
    for old in waiting.values():
        yield old if old.is_exact else _blend(old, [(old, share)])


def _blend(named: Atom, weighted: list[tuple[Atom | None, float]]) -> Atom:
    parts = [(atom, weight) for atom, weight in weighted if atom is not None]
    return named._replace(
        probability=min(sum(weight * atom.probability for atom, weight in parts), 1),
        variance=sum(weight**2 * atom.variance for atom, weight in parts),
        floor=max(weight * atom.floor for atom, weight in parts),
    )


def exchange(db: apsw.Connection, view: int, removed: Iterable[int] | None, added: list[Atom]) -> set[str] | None:
    """Removes the atoms of some units, or all. Returns the answers that are affected, or None for all."""
    cursor, affected = plain_cursor(db), None
    if removed is None:
        run(db, "DELETE FROM main.pdb_view_atoms WHERE view = ?", (view,))
    else:
        removal = """DELETE FROM main.pdb_view_atoms INDEXED BY pdb_view_atoms_by_unit
                     WHERE view = ? AND unit = ? RETURNING answer"""
        affected = {answer for (answer,) in cursor.executemany(removal, ((view, unit) for unit in removed))}
        affected.update(atom.answer for atom in added)
    cursor.executemany(f"INSERT INTO main.pdb_view_atoms(view, {_FIELDS}) VALUES ({view}, ?, ?, ?, ?, ?, ?)", added)
    return affected


def combined(db: apsw.Connection, view: int, answers: set[str] | None, floor: float) -> dict[str, Estimate]:
    """Those of the answers, or of all, that are possible."""
    listing = f"SELECT answer, spelling, probability, variance, floor FROM main.pdb_view_atoms WHERE view = {view}"
    if answers is None:
        found = run(db, f"{listing} ORDER BY answer, unit").fetchall()
    else:
        found = list(plain_cursor(db).executemany(f"{listing} AND answer = ? ORDER BY unit", zip(answers)))
    if not found:
        return {}
    names, spellings, *numbers = zip(*found)
    chances = AtomChances(*np.array(numbers, float))
    distinct = {name: place for place, name in enumerate(dict.fromkeys(names))}
    row = np.fromiter(map(distinct.__getitem__, names), np.int64, len(names))
    probability, stderr = united(row, chances, len(distinct), floor)
    rows: dict[str, Row] = {}
    for name, spelling in {(names[k], spellings[k]) for k in np.flatnonzero(chances.probability > 0).tolist()}:
        own = tuple(map(from_json, json.loads(spelling or name)))
        rows[name] = min(rows[name], own, key=row_order_key) if name in rows else own
    return {
        name: Estimate(rows[name], *pair)
        for name, *pair in zip(distinct, probability.tolist(), stderr.tolist())
        if name in rows
    }
