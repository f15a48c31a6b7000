"""Find the records of CSV files that describe one entity, and how many entities there are."""

import argparse
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pdbsqlite
from pdbsqlite._cli.database import transaction
from pdbsqlite._cli.dedupe_inputs import load_records, pair_reader
from pdbsqlite._cli.export import write_csv
from pdbsqlite._cli.import_file import add_reading_flags
from pdbsqlite._cli.query import OPTIONS
from pdbsqlite._cli.terminal import ProgressBar, counted
from pdbsqlite._options import Options
from pdbsqlite._recipes.dedupe.deduplicating import Job, Outcome, found_in, store
from pdbsqlite._recipes.dedupe.records import DECISION, SOURCE, Records
from pdbsqlite._recipes.dedupe.resolving import Match, Resolution
from pdbsqlite._result import display
from pdbsqlite._sql.quoting import unique_names

_SAMPLING = ("tolerance", "seconds", "seed", "threads")
_OUTPUTS = ("entities.csv", "pairs.csv", "review.csv")
_REVIEWED, _SHOWN = 100, 5


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="+", help="CSV files with a record in each row")
    parser.add_argument("--truth", metavar="COLUMN", help="equal values mean one entity; an empty one, not known")
    parser.add_argument("--scores", metavar="FILE", help="instead of training, use these pair scores, as from Splink")
    parser.add_argument("--pairs", metavar="FILE", help=f"decided pairs: review.csv with {DECISION} filled in")
    parser.add_argument("--one-to-one", action="store_true", help="an entity has at most one record of each source")
    parser.add_argument("--db", metavar="FILE", help="keep the model in this database, or add to the one that it has")
    parser.add_argument("--id", metavar="COLUMN", help="names the records (default: unique_id, id or the row number)")
    parser.add_argument("--fields", metavar="COLUMNS", help="the columns to compare (default: all the others)")
    parser.add_argument(
        "--block", metavar="COLUMNS", action="append", help="compare the records equal in these; may be repeated"
    )
    parser.add_argument("--out", metavar="FOLDER", type=Path, help=f"write {', '.join(_OUTPUTS)} there")
    for name in _SAMPLING:
        kind, metavar, summary = OPTIONS[name]
        parser.add_argument(f"--{name}", type=kind, metavar=metavar, help=summary)
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    options = {name: value for name in _SAMPLING if (value := getattr(arguments, name)) is not None}
    Options.of(options)
    _check(arguments)
    with transaction(arguments.db or ":memory:") as db, ProgressBar("dedupe") as bar:
        records, column = load_records(db, arguments, bar.show)
        job = Job(
            fields=arguments.fields and arguments.fields.split(","),
            block=[rule.split(",") for rule in arguments.block or ()],
            truth=arguments.truth,
            is_one_to_one=arguments.one_to_one,
            scores=pair_reader(arguments.scores, records, arguments, bar.show),
            decisions=pair_reader(arguments.pairs, records, arguments, bar.show),
        )
        outcome = found_in(records, job, {**options, "progress": bar})
        if arguments.db is not None:
            store(records, column, outcome)
        if arguments.out is not None:
            _write(arguments.out, records, outcome.resolution, _reviewed(outcome, _replaces_decisions(arguments)))
    found, names = outcome.entities, _names(records)
    print(f"{counted(len(records), 'record')}, {counted(found.candidates, 'candidate pair')}")
    print(f"entities: {found.mean:,.1f} (95% from {found.low:,} to {found.high:,})")
    print(f"in the likeliest grouping: {found.likeliest:,}")
    if job.scores is None:
        print(f"matches that blocking probably missed: {found.missed:,.0f}")
    for first, second, probability, _ in outcome.resolution.most_doubtful(_SHOWN):
        print(display(f"worth a look: {names[first]} and {names[second]}, probability {probability:.2f}"))


def _names(records: Records) -> list[Any]:
    """Their ids, after their sources if those have ids in common."""
    if len(set(records.ids)) == len(records):
        return records.ids
    return [f"{source}:{own}" for source, own in zip(records.sources, records.ids)]


def _check(arguments: argparse.Namespace) -> None:
    """Refuses now what would otherwise fail after a long run."""
    folder = arguments.out
    if folder is None:
        return
    if not (folder if folder.exists() else folder.parent).is_dir():
        raise pdbsqlite.Error(f"{folder if folder.exists() else folder.parent}: no such folder")
    inputs = {Path(name).resolve() for name in (*arguments.file, arguments.scores, arguments.db) if name}
    if arguments.pairs and not _replaces_decisions(arguments):
        inputs.add(Path(arguments.pairs).resolve())
    for path in (folder / name for name in _OUTPUTS):
        if path.resolve() in inputs or path.is_dir():
            raise pdbsqlite.Error(f"{path} is an input or a folder, and must not be replaced; choose another --out")


def _replaces_decisions(arguments: argparse.Namespace) -> bool:
    return bool(arguments.pairs) and Path(arguments.pairs).resolve() == (arguments.out / "review.csv").resolve()


def _reviewed(outcome: Outcome, keeps_decided: bool) -> list[tuple[Match, int | None]]:
    decided = zip(outcome.facts.decided.tolist(), outcome.facts.are_same.tolist()) if keeps_decided else ()
    doubtful = outcome.resolution.most_doubtful(_REVIEWED)
    return [*((match, None) for match in doubtful), *((Match(a, b, same, 0), same) for (a, b), same in decided)]


def _write(folder: Path, records: Records, found: Resolution, reviewed: list[tuple[Match, int | None]]) -> None:
    ids, names, stem = records.ids, _names(records), records.id_name or "row"
    rows, has_sources = list(zip(*map(records.values, records.names))), records.source_name is not None
    head = [f"{stem}_l", f"{stem}_r", "probability", "stderr"]
    places = [place for place, name in enumerate(records.names) if name != records.id_name]
    sides = [f"{records.names[place]}_{side}" for place in places for side in "lr"]
    tables: list[tuple[Sequence[str], Iterable[Sequence[Any]]]] = [
        (
            [*unique_names(["entity"], records.names), *records.names],
            ((names[entity], *row) for entity, row in zip(found.entities.tolist(), rows)),
        ),
        (
            head + [f"{SOURCE}_l", f"{SOURCE}_r"] * has_sources,
            (
                (ids[a], ids[b], *estimate, *[records.sources[a], records.sources[b]] * has_sources)
                for a, b, *estimate in found.matches()
            ),
        ),
        (
            [*head, *unique_names(sides, head), DECISION],
            (
                (ids[a], ids[b], *estimate, *(rows[own][place] for place in places for own in (a, b)), decision)
                for (a, b, *estimate), decision in reviewed
            ),
        ),
    ]
    folder.mkdir(exist_ok=True)
    # Earlier results stay until all the new ones are complete.
    with tempfile.TemporaryDirectory(dir=folder) as draft:
        for name, table in zip(_OUTPUTS, tables):
            with Path(draft, name).open("w", encoding="utf-8", newline="") as stream:
                write_csv(stream, *table)
        for name in _OUTPUTS:
            Path(draft, name).replace(folder / name)
