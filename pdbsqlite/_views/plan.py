"""Decides, from one state of the database, what a view needs, and grounds it. Nothing here writes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import apsw
import numpy as np

from pdbsqlite._analysis.totals import Total
from pdbsqlite._errors import Declined, Error
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._options import Options
from pdbsqlite._questions.choosing import LayeredQuestion, choose_for, layers_of
from pdbsqlite._questions.dividing import division_for
from pdbsqlite._questions.question import (
    PreparedQuery,
    Question,
    answers_for,
    checked_select,
    evidence_of,
    prepare_query,
    served_by,
)
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sql.quoting import fold
from pdbsqlite._sql.schema import Reach, Schema
from pdbsqlite._sql.statement import Statement, plain_cursor, run
from pdbsqlite._sql.value_tables import result_collations
from pdbsqlite._sql.values import BUILT_IN_COLLATIONS
from pdbsqlite._variables.reader import Reader
from pdbsqlite._views import atoms, layout, sources, table, totals
from pdbsqlite._views.definition import View, is_vouched_for
from pdbsqlite._views.estimate import Pieces
from pdbsqlite._views.fingerprints import Fingerprints
from pdbsqlite._views.layer_prints import LayerPrints
from pdbsqlite._views.partition import Partition, find_partition, partitions_total, tagged_query

NO_PART = layout.part_key(None)
_TOO_WIDE = "its sum is not whole, or can take too many values"
_DEFINING_OPTIONS = ("params", "given", "samples")


class Versions(NamedTuple):
    """Differs if anything has been written in between."""

    data: int
    schema: int
    own_changes: int

    @staticmethod
    def of(db: apsw.Connection) -> "Versions":
        data, schema = (run(db, f"PRAGMA main.{name}_version").get for name in ("data", "schema"))
        return Versions(data, schema, db.total_changes())


@dataclass
class Plan:
    """Units are given as their ids, each with its partition."""

    before: View | None  # as it is stored
    view: View  # as it is to be, but for what only sampling and writing tell
    clock: int
    versions: Versions
    changes: sources.Changes
    is_tightening: bool = False
    reads: list[sources.Source] = field(default_factory=list)
    reason: str | None = None  # why all was grounded, or estimated, again
    grounded: int | None = 0  # variables; None for clusters, which are not counted in variables
    estimated: int | None = 0
    question: Question | LayeredQuestion | Pieces | None = None
    total: Total | None = None  # if the answer is that of the units' own
    unit_of: Callable[[Any], int] | None = None  # from the question's last column; None if it is the query itself
    removed: dict[int, Any] | None = field(default_factory=dict)  # None for all
    added: dict[int, Any] = field(default_factory=dict)
    pooled: set[int] = field(default_factory=set)  # units whose earlier atoms count
    earlier: list[atoms.Atom] = field(default_factory=list)

    @property
    def is_idle(self) -> bool:
        return self.changes.reason is None and not self.changes.parts and not self.is_tightening

    @property
    def is_whole(self) -> bool:
        """Whether every partition is grounded."""
        return self.changes.reason is not None or self.is_tightening


def earlier_share(plan: Plan, options: Options) -> float:
    """The weight of samples that reached one tolerance, in an estimate that is to reach a smaller one."""
    return (options.goal / plan.view.reached) ** 2 if plan.pooled and plan.view.reached else 0.0


def make_plan(
    snapshot: Snapshot, reader: Reader, before: View | None, view: View, options: Options, may_tighten: bool
) -> Plan:
    """`view` has revision 0 if it is to be made anew."""
    try:
        return _plan(snapshot, reader, before, view, options, may_tighten, may_add=True)
    except _TooWide:
        return _plan(snapshot, reader, before, view, options, may_tighten, may_add=False)


class _TooWide(Exception):
    """The partitions' sums cannot be convolved."""


def _plan(
    snapshot: Snapshot,
    reader: Reader,
    before: View | None,
    view: View,
    options: Options,
    may_tighten: bool,
    may_add: bool,
) -> Plan:
    db, schema = reader.db, snapshot.schema
    statement, _ = checked_select(snapshot, view.query, "the query", options.params)
    reach = _reach(snapshot, statement, view, options)
    untracked = sources.untracked(snapshot, reach)
    changes = _changes(schema, before, view, reach, untracked)
    plan = Plan(before=before, view=view, clock=layout.clock(db), versions=Versions.of(db), changes=changes)
    plan.is_tightening = may_tighten and (view.reached is None or options.goal < view.reached)
    if plan.is_idle:
        return plan
    if not may_add:
        changes.distrust(_TOO_WIDE)

    obstacle, space_name = None, snapshot.model.space_name
    if plan.is_whole:
        collations = result_collations(db, statement)
        _describe(view, snapshot, statement, collations)
        view.untracked, view.uses_rowids = untracked, sources.uses_rowids(snapshot, reach)
        obstacle = untracked or _obstacle(options) or (None if may_add else _TOO_WIDE)
        if own := set(collations).difference(BUILT_IN_COLLATIONS):
            obstacle = f"its rows are compared by {min(own)}, so they cannot be matched with stored ones"
            changes.distrust(obstacle)
        if view.reached is None:
            changes.distrust("its earlier samples reached no tolerance")
    if changes.reason is None:
        partition = sources.stored_partition(schema, view)
    else:
        partition = None if obstacle or space_name else find_partition(snapshot, statement, reach)
        view.partitioned_by = [] if partition is None else [partition.relation.name, partition.column]
    if plan.is_whole:
        changes.sizes = sources.all_sizes(db, partition)
    keys = partition.keys if partition else {}
    plan.reads = sources.sources_of(db, reach, {relation.name: key for relation, key in keys.items()})
    plan.reason, plan.total = changes.reason, None if partition is None else partitions_total(snapshot, statement)
    # Samples that are combined with stored ones must be independent of them.
    options = replace(options, seed=derive(options.seed, plan.clock)) if view.revision else options
    prepared, options = _prepared(snapshot, reader, statement, partition, plan, options)
    is_sum = plan.total is not None and plan.total.function == "sum"
    if is_sum and not totals.can_add(layers_of(reader, prepared, answers_for(reader, prepared, options))):
        raise _TooWide
    _divide(plan, reader, prepared, options, partition, obstacle, space_name)
    plan.reads += [sources.TOTAL] * (plan.total is not None)
    if space_name:
        plan.grounded = plan.estimated = None
    else:
        plan.grounded = len(prepared.grounding.graph) - 1
        assert not isinstance(plan.question, Pieces)
        plan.estimated = 0 if plan.question is None else _free_variables(plan.question.prepared)
    return plan


def _free_variables(prepared: PreparedQuery) -> int:
    return int((prepared.subgraph.graph.size > 1).sum()) + (len(prepared.numbers.seen) if prepared.numbers else 0)


def _describe(view: View, snapshot: Snapshot, statement: Statement, collations: list[str]) -> None:
    """Notes the columns that the query gives and names, which must be those that it always has."""
    quoted = snapshot.model.quoted_columns([statement.text])
    # SQLite would silently read a quoted name that no longer names a column as a string.
    if gone := set(view.quoted).difference(quoted):
        raise Error(f"the query: no such column: {min(gone)}")
    columns = table.columns_for(snapshot.schema, statement, collations)
    if view.revision and columns != view.columns:
        raise Error("the query's columns, or their types, have changed; materialize it again")
    view.columns, view.quoted = columns, quoted


def _reach(snapshot: Snapshot, statement: Statement, view: View, options: Options) -> Reach:
    evidence, model = evidence_of(snapshot, options)[0], snapshot.model
    asked = [statement, *([evidence.statement] if evidence else [])]
    opened = sources.opened_tables(model.schema.db, asked)
    if ("main", fold(view.name)) in opened:
        raise Error("a maintained view cannot read its own table")
    texts = [*model.texts, *(f"SELECT * FROM {own.qualified}" for own in model.tables)]
    opened |= sources.opened_tables(model.schema.db, [Statement(text, ()) for text in texts])
    # A reach goes by names, so it takes an alias for a table of the same name, which may well be another view's.
    reach = model.schema.reach(*(own.text for own in asked), *texts)
    reach.relations = [
        own
        for own in reach.relations
        if own.kind != "table" or (own.schema, fold(own.name)) in opened or fold(own.name).startswith("sqlite_")
    ]
    return reach


def _changes(schema: Schema, before: View | None, view: View, reach: Reach, untracked: str | None) -> sources.Changes:
    if before is None or not view.revision:
        return sources.Changes("it is new", is_drastic=True)
    if untracked or before.untracked:
        return sources.Changes(untracked or before.untracked, is_drastic=True)
    if not is_vouched_for(schema.db, before):
        return sources.Changes("an earlier release sampled it, in a way that could be biased", is_drastic=True)
    for name in _DEFINING_OPTIONS:
        if repr(view.options.get(name)) != repr(before.options.get(name)):  # to SQL, 1 is not 1.0
            return sources.Changes(f"option {name} changed", is_drastic=True)
    return sources.changes_since(schema, before, reach)


def _obstacle(options: Options) -> str | None:
    """Why the answer must be estimated in one piece."""
    if options.samples is not None or options.given is not None:
        return f"option {'given' if options.samples is None else 'samples'} applies to the answer as a whole"
    return None


def _prepared(
    snapshot: Snapshot, reader: Reader, statement: Statement, partition: Partition | None, plan: Plan, options: Options
) -> tuple[PreparedQuery, Options]:
    if partition is None:
        return prepare_query(snapshot, reader, plan.view.query, options), options
    ids = None if plan.is_whole else plan.changes.ids
    query, options = tagged_query(snapshot, statement, partition, options, ids)
    # No factor ties another table that has partitions to this one.
    separate = snapshot.partitions if len(snapshot.model.tables) > 1 else {}
    others = {relation: np.empty(0, np.int64) for relation in separate}
    scope = None if ids is None else {**others, partition.relation: ids}
    return prepare_query(snapshot, reader, query, options, scope), options


def _divide(
    plan: Plan,
    reader: Reader,
    prepared: PreparedQuery,
    options: Options,
    partition: Partition | None,
    obstacle: str | None,
    space_name: str | None,
) -> None:
    """Says which units go, which come and which get more samples, and leaves a question about the last two."""
    db, changes, view = reader.db, plan.changes, plan.view
    answers = answers_for(reader, prepared, options)
    stored = {} if changes.is_drastic else _stored_units(db, view, None if plan.is_whole else changes.parts)

    def exchanged(units: dict[int, Any], kept: set[int]) -> Options:
        plan.added = {unit: part for unit, part in units.items() if unit not in kept}
        plan.removed = None if plan.is_whole and not kept else {u: own for u, own in stored.items() if u not in kept}
        if plan.is_tightening and view.id is not None:
            plan.pooled, plan.earlier = kept, atoms.of_units(db, view.id, kept)
        if plan.pooled and not plan.added:
            return replace(options, tolerance=options.goal / (1 - earlier_share(plan, options)) ** 0.5)
        return options

    try:
        if obstacle is not None:
            raise Declined(obstacle)
        if plan.total is not None:
            raise Declined("it is a total of its partitions")
        prints = _fingerprints(reader, prepared, answers, options, space_name)
        tags = prints.tags() if partition and isinstance(prints, Fingerprints) else None
        parts = [NO_PART] * len(prints.ids) if tags is None else map(layout.part_key, tags.tolist())
        units = dict(zip(prints.ids.tolist(), parts))
        asked = exchanged(units, units.keys() & stored.keys())
        wanted = np.array([unit in plan.added or unit in plan.pooled for unit in units], bool)
        plan.question = prints.question_for(wanted, len(view.columns), asked) if wanted.any() else None
        plan.unit_of, plan.total = int, prints.total
    except Declined as reason:
        sizes = changes.sizes[partition.relation.name].parts if partition else {NO_PART: 1}
        units = {unit_of_part(part): part for part, size in sizes.items() if size}
        is_kept = (not changes.reason and unit in stored and part not in changes.parts for unit, part in units.items())
        asked = exchanged(units, set(compress(units, is_kept)))
        if view.revision and changes.reason not in (None, str(reason)):
            plan.reason = f"{changes.reason}, and {reason}"
        plan.question = choose_for(reader, prepared, answers, asked) if units else None
        plan.unit_of = (lambda tag: unit_of_part(layout.part_key(tag))) if partition else None


def _fingerprints(
    reader: Reader, prepared: PreparedQuery, answers: Answers, options: Options, space_name: str | None
) -> Fingerprints | LayerPrints:
    """Raises `Declined`."""
    if prepared.numbers is not None:
        raise Declined("it has uncertain numbers")
    if options.evaluator not in ("auto", "compiled"):
        raise Declined(prepared.declined.get("compiled", f"it is served by the {options.evaluator} evaluator"))
    if (tabulated := prepared.parted or prepared).composed is not None:
        raise Declined(f"its {space_name or 'worlds'} are walked as a whole")
    # A space has no partitions, so only layers can divide what a circuit cannot.
    if space_name and options.may_draw_worlds and (division := division_for(reader, tabulated, answers, options)):
        return LayerPrints(division, answers, reader.control)
    if (counted := served_by("compiled", reader, prepared, answers, options)) is None:
        raise Declined(prepared.declined["compiled"])
    return Fingerprints(counted)


def unit_of_part(part: Any) -> int:
    """The id of a unit that is a whole partition."""
    return derive("part", part) - 2**63


def _stored_units(db: apsw.Connection, view: View, parts: set[Any] | None) -> dict[int, Any]:
    listing = f"SELECT unit, part FROM main.pdb_view_units WHERE view = {view.id}"
    return dict(
        run(db, listing) if parts is None else plain_cursor(db).executemany(f"{listing} AND part = ?", zip(parts))
    )
