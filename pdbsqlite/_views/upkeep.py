"""Carries a plan out: estimates with no lock held, then writes everything in one transaction."""

from dataclasses import replace
from typing import Any

import apsw

from pdbsqlite._control import Control
from pdbsqlite._options import Options
from pdbsqlite._sql.statement import plain_cursor, run
from pdbsqlite._views import atoms, definition, layout, logs, sources, table, totals
from pdbsqlite._views.definition import View
from pdbsqlite._views.estimate import Outcome, Pieces, estimate_pieces, estimate_units, estimate_whole
from pdbsqlite._views.plan import NO_PART, Plan, Versions, earlier_share, unit_of_part

_OWN_TABLES = ("pdb_view_sources", "pdb_view_sizes", "pdb_view_units", "pdb_view_atoms", "pdb_view_rowids")


class Overtaken(Exception):
    """Another connection has written the view since the plan was made."""


def estimate(plan: Plan, options: Options, control: Control) -> Outcome:
    speller = atoms.Speller(plan.view.columns)
    if plan.question is None:
        return Outcome()
    if isinstance(plan.question, Pieces):
        outcome = estimate_pieces(plan.question, speller)
    elif plan.unit_of is None:
        outcome = estimate_whole(plan.question, unit_of_part(NO_PART), speller, control)
    else:
        joins_samples = plan.removed is not None and not plan.is_tightening and plan.view.reached != 0
        outcome = estimate_units(plan.question, plan.unit_of, speller, joins_samples, control)
    if plan.pooled and not outcome.is_exact:
        outcome.atoms = list(atoms.pooled(plan.earlier, outcome.atoms, plan.pooled, earlier_share(plan, options)))
    outcome.atoms.sort(key=lambda atom: atom.answer)
    return outcome


def commit(db: apsw.Connection, plan: Plan, outcome: Outcome, options: Options) -> int:
    """Returns how many rows of the view it wrote. The caller is `writing`."""
    versions, before, view = Versions.of(db), plan.before, replace(plan.view)
    if definition.load(db, view.name) != before:
        raise Overtaken
    layout.create(db)
    view.revision = now = layout.tick(db)
    if plan.is_idle:
        definition.save(db, view)
        return 0
    # After a write that the plan did not see, the entries that it did see are kept too: triggers log a partition once.
    view.seen = now if versions == plan.versions else plan.clock
    if view.uses_rowids and versions.schema != plan.versions.schema:
        view.seen = -1
    _account_for(view, plan, outcome, options)
    if before is not None and not plan.view.revision and (table.fault(db, before) or before.columns != view.columns):
        remove(db, before)
        before = None
    view.id = own = _free_id(db) if before is None or before.id is None else before.id
    definition.save(db, view)
    if before is None:
        table.create(db, view)
    elif table.fault(db, view):
        raise Overtaken
    sources.record(db, own, plan.reads, plan.changes.sizes, plan.is_whole, now)
    run(db, "DELETE FROM main.pdb_view_rowids WHERE view = ?", (own,))
    run(db, "INSERT INTO main.pdb_view_rowids(rowid, view) SELECT -?1, ?1 WHERE ?2", (own, view.uses_rowids))
    _exchange_units(db, own, plan)
    removed = None if plan.removed is None or plan.is_tightening else plan.removed
    affected = atoms.exchange(db, own, removed, outcome.atoms)
    affected = affected if view.floor == plan.view.floor else None
    if plan.total is None:
        written = table.write(db, view, atoms.combined(db, own, affected, view.floor), affected)
    else:
        written = table.write(db, view, totals.combined(db, view, plan.total), None)
    logs.prune(db)
    table.sweep(db)
    return written


def _account_for(view: View, plan: Plan, outcome: Outcome, options: Options) -> None:
    """The view is as precise as the worst of its units."""
    reached = 0.0 if outcome.is_exact else None if outcome.doubt or options.samples else options.goal
    if plan.removed is None or plan.is_tightening:
        view.reached, view.floor = reached, outcome.floor
    else:
        view.reached = None if reached is None or view.reached is None else max(reached, view.reached)
        view.floor = max(view.floor, outcome.floor)


def _free_id(db: apsw.Connection) -> int:
    """One that no view has, nor any index that is waiting to be dropped."""
    listing = """SELECT max(id) FROM (SELECT id FROM main.pdb_view_definitions UNION ALL
                 SELECT CAST(substr(name, 10) AS INTEGER) FROM main.sqlite_schema WHERE name GLOB 'pdb_view_[0-9]*')"""
    return int(run(db, listing).get or 0) + 1


def _exchange_units(db: apsw.Connection, view: int, plan: Plan) -> None:
    cursor = plain_cursor(db)
    if plan.removed is None:
        run(db, "DELETE FROM main.pdb_view_units WHERE view = ?", (view,))
    else:
        removal = f"DELETE FROM main.pdb_view_units WHERE view = {view} AND unit = ? AND part = ?"
        cursor.executemany(removal, plan.removed.items())
    cursor.executemany(f"INSERT INTO main.pdb_view_units(view, unit, part) VALUES ({view}, ?, ?)", plan.added.items())


def remove(db: apsw.Connection, view: View) -> None:
    """Leaves the logs to be pruned."""
    table.drop(db, view)
    for name in _OWN_TABLES:
        run(db, f"DELETE FROM main.{name} WHERE view = ?", (view.id,))
    definition.delete(db, view)


def summary(plan: Plan, written: int | None) -> dict[str, Any]:
    if plan.is_idle:
        method = "unchanged"
    elif plan.removed is None:
        method = "recomputed"
    else:
        method = "tightened" if plan.is_tightening else "incremental"
    return {
        "name": plan.view.name,
        "method": method,
        "reason": plan.reason,
        "grounded": plan.grounded,
        "estimated": plan.estimated,
        "written": written,
    }
