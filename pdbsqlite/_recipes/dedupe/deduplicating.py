"""From a table of records to a model of their entities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import apsw
import numpy as np

from pdbsqlite._api.borrowing import borrowed
from pdbsqlite._control import Progress
from pdbsqlite._errors import Error, ModelWarning, warn
from pdbsqlite._options import Options
from pdbsqlite._recipes.dedupe import model
from pdbsqlite._recipes.dedupe.facts import Facts
from pdbsqlite._recipes.dedupe.linking import Links, linked
from pdbsqlite._recipes.dedupe.records import PairReader, Records
from pdbsqlite._recipes.dedupe.resolving import Resolution, resolve
from pdbsqlite._recipes.dedupe.scoring import Scores, scored
from pdbsqlite._recipes.dedupe.values import Values
from pdbsqlite._sql.quoting import quote_name


@dataclass(frozen=True)
class Entities:
    """What `dedupe` found."""

    mean: float  # of the number of entities
    low: int  # its 95% interval, which allows for error in the weights and for missed matches
    high: int
    likeliest: int  # the entities in the likeliest grouping
    candidates: int  # pairs that were scored
    missed: float  # matches that blocking probably left out


@dataclass(frozen=True, kw_only=True)
class Job:
    fields: Sequence[str] | None
    block: Sequence[Sequence[str]]
    truth: str | None
    is_one_to_one: bool
    scores: PairReader | None
    decisions: PairReader | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    facts: Facts
    links: Links
    resolution: Resolution
    entities: Entities


def dedupe(
    db: Any,
    table: str,
    *,
    column: str = "entity",
    id: str | None = None,
    fields: Sequence[str] | None = None,
    block: Sequence[Sequence[str] | str] = (),
    truth: str | None = None,
    one_to_one: bool = False,
    scores: str | None = None,
    pairs: str | None = None,
    tolerance: float | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Entities:
    """Declares which of the table's rows may be one entity, and stores the likeliest grouping in `column`.

    `scores` and `pairs` name tables in Splink's layout. Calling it again replaces the model, but keeps decided pairs.
    """
    options: dict[str, Any] = dict(tolerance=tolerance, seconds=seconds, seed=seed, threads=threads, progress=progress)
    Options.of(options)
    with borrowed(db) as db, db:
        records = Records(db, table, id, [column])
        if records.has(column) and f"{table}.{column}".lower() not in model.declared(db):
            _refuse_values(db, table, column)
        job = Job(
            fields=[fields] if isinstance(fields, str) else fields,
            block=[
                [rule] if isinstance(rule, str) else rule for rule in ([block] if isinstance(block, str) else block)
            ],
            truth=truth,
            is_one_to_one=one_to_one,
            scores=None if scores is None else _reader(records, scores),
            decisions=None if pairs is None else _reader(records, pairs),
        )
        outcome = found_in(records, job, options)
        store(records, column, outcome)
    return outcome.entities


def _refuse_values(db: apsw.Connection, table: str, column: str) -> None:
    if db.execute(f"SELECT count({quote_name(column)}) FROM main.{quote_name(table)}").get:
        raise Error(f"{table}.{column} already holds values; name another column")


def _reader(records: Records, table: str) -> PairReader:
    names = [name for (name,) in records.db.execute("SELECT name FROM pragma_table_info(?)", (table,))]
    if not names:
        raise Error(f"no such table: {table}")
    return PairReader(
        records,
        names,
        lambda wanted: records.db.execute(
            f"SELECT {', '.join(map(quote_name, wanted))} FROM {quote_name(table)}"
        ).fetchall(),
        lambda message: Error(f"{table}: {message}"),
    )


def found_in(records: Records, job: Job, options: dict[str, Any]) -> Outcome:
    facts = _facts(records, job)
    if job.scores is None:
        scores = _learnt(records, job, facts, options.get("seed") or 0)
    elif job.fields or job.block:
        raise Error("--fields and --block are for training, and cannot go with --scores")
    else:
        scores = Scores(*job.scores.scores(), are_given=True)
    links = linked(scores, facts)
    if scores.are_given and links.forced:
        warn(
            f"{links.forced:,} doubtful links lie in sets of records too densely scored to sample, and were rounded to"
            " 0 or 1, so the pairs there are less sure than they look. Decide some pairs, or give fewer scores.",
            ModelWarning,
        )
    found = resolve(links, scores, **options)
    entities = Entities(
        found.count, *found.interval, len(set(found.entities.tolist())), len(scores.pairs), scores.missed
    )
    return Outcome(facts=facts, links=links, resolution=found, entities=entities)


def _facts(records: Records, job: Job) -> Facts:
    source = np.unique(records.numbered(records.source_name), return_inverse=True)[1]
    if job.is_one_to_one and source.max(initial=0) == 0:
        raise Error("--one-to-one needs several sources: several files, or a column source_dataset")
    decided, kept = dict[tuple[int, int], int](), f"{records.table}_decided"
    if f"{records.table} pairs".lower() in model.declared(records.db) and records.db.table_exists("main", kept):
        place = {rowid: number for number, rowid in enumerate(records.rowids.tolist())}
        for a, b, same in records.db.execute(f"SELECT a, b, same FROM main.{quote_name(kept)}"):
            if a in place and b in place and a != b:
                decided[min(place[a], place[b]), max(place[a], place[b])] = int(bool(same))
    if job.decisions is not None:
        pairs, are_same = job.decisions.decisions()
        decided |= zip(map(tuple, pairs.tolist()), are_same.tolist())
    facts = Facts(
        label=records.numbered(job.truth),
        source=source,
        is_one_to_one=job.is_one_to_one,
        decided=np.array(list(decided), np.int64).reshape(-1, 2),
        are_same=np.array(list(decided.values()), np.int64),
    )
    if conflict := facts.conflict():
        one, other = map(records.describe, conflict)
        raise Error(
            f"the labels and decided pairs make {one} and {other} one entity, and they or --one-to-one forbid it"
        )
    return facts


def _learnt(records: Records, job: Job, facts: Facts, seed: int) -> Scores:
    truth = job.truth and records.name(job.truth)
    fields = [name for name in records.names if name not in (truth, records.id_name, records.source_name)]
    fields = list(dict.fromkeys(map(records.name, job.fields))) if job.fields else fields
    rules = [list(map(records.name, rule)) for rule in job.block if rule]
    if any(truth in names for names in (fields, *rules)):
        raise Error(f"{truth!r} is the truth, so it cannot also be in --fields or --block")
    if not fields:
        raise Error("there is no column to compare")
    values, *blocks = (Values(list(map(records.values, names))) for names in (fields, *rules))
    return scored(values, blocks, facts, seed)


def store(records: Records, column: str, outcome: Outcome) -> None:
    """Within a transaction."""
    db, table, ids, links = records.db, records.table, records.rowids, outcome.links
    model.remove(db, table)
    name, decided = f"main.{quote_name(table)}", f"main.{quote_name(f'{table}_decided')}"
    if not records.has(column):
        db.execute(f"ALTER TABLE {name} ADD COLUMN {quote_name(column)} INTEGER")
    db.execute(f"CREATE TABLE IF NOT EXISTS {decided}(a INTEGER, b INTEGER, same INTEGER); DELETE FROM {decided}")
    rows = zip(*ids[outcome.facts.decided].T.tolist(), outcome.facts.are_same.tolist())
    db.executemany(f"INSERT INTO {decided} VALUES (?, ?, ?)", rows)
    own = quote_name(column)
    update = f"UPDATE OR ABORT {name} SET {own} = ?1 WHERE {records.rowid} = ?2 AND {own} IS NOT ?1"
    db.executemany(update, zip(ids[outcome.resolution.entities].tolist(), ids.tolist()))
    model.declare(db, table, column, records.rowid, ids, links.group, links.pairs, links.log_odds)
