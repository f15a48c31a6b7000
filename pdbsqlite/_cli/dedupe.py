"""Find the records of a CSV file that describe one entity, and how many entities there are."""

import argparse
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pdbsqlite
from pdbsqlite._cli.export import write_csv
from pdbsqlite._cli.import_file import add_reading_flags
from pdbsqlite._cli.query import OPTIONS
from pdbsqlite._cli.terminal import ProgressBar, counted
from pdbsqlite._files.text import TextFile
from pdbsqlite._options import Options
from pdbsqlite._recipes.dedupe.blocking import agreeing, sharing_rare_words
from pdbsqlite._recipes.dedupe.comparing import comparisons
from pdbsqlite._recipes.dedupe.given_scores import given_scores
from pdbsqlite._recipes.dedupe.inputs import Records, read_log_odds
from pdbsqlite._recipes.dedupe.model import Labels, Scores, fit
from pdbsqlite._recipes.dedupe.resolving import Resolution, resolve
from pdbsqlite._result import display
from pdbsqlite._sql.quoting import unique_names

_SAMPLING = ("tolerance", "seconds", "seed")
_OUTPUTS = ("entities.csv", "pairs.csv", "review.csv")
_REVIEWED, _SHOWN = 100, 5


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a CSV file with a record in each row")
    parser.add_argument("--truth", metavar="COLUMN", help="equal values mean one entity; an empty one, not known")
    parser.add_argument("--scores", metavar="FILE", help="instead of training, use these pair scores, as from Splink")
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
    with ProgressBar("dedupe") as bar:
        records = Records(TextFile(arguments.file, arguments.encoding, bar.show), arguments.decimal, arguments.id)
        labels = records.values(arguments.truth) if arguments.truth else [None] * len(records.rows)
        if arguments.scores is None:
            scores = _trained(records, labels, arguments, bar)
        else:
            file = TextFile(arguments.scores, arguments.encoding, bar.show)
            scores = given_scores(len(labels), read_log_odds(file, arguments.decimal, records))
        found = resolve(labels, scores, progress=bar, **options)
    if arguments.out is not None:
        _write(arguments.out, records, found)
    print(f"{counted(len(labels), 'record')}, {counted(len(scores.pairs), 'candidate pair')}")
    print(f"entities: {found.count:,.1f} (95% from {found.interval[0]:,} to {found.interval[1]:,})")
    print(f"in the likeliest grouping: {len(set(found.entities)):,}")
    for first, second, probability, _ in found.most_doubtful(_SHOWN):
        print(display(f"worth a look: {records.ids[first]} and {records.ids[second]}, probability {probability:.2f}"))


def _check(arguments: argparse.Namespace) -> None:
    """Refuses now what would otherwise fail after a long run."""
    if arguments.truth is None and arguments.scores is None:
        raise pdbsqlite.Error("give --truth COLUMN to learn from labelled records, or --scores FILE of pair scores")
    if arguments.scores is not None and (arguments.fields or arguments.block):
        raise pdbsqlite.Error("--fields and --block are for training, and cannot go with --scores")
    folder = arguments.out
    if folder is None:
        return
    if not (folder if folder.exists() else folder.parent).is_dir():
        raise pdbsqlite.Error(f"{folder if folder.exists() else folder.parent}: no such folder")
    inputs = {Path(name).resolve() for name in (arguments.file, arguments.scores) if name}
    for path in (folder / name for name in _OUTPUTS):
        if path.resolve() in inputs or path.is_dir():
            raise pdbsqlite.Error(f"{path} is an input or a folder, and must not be replaced; choose another --out")


def _trained(records: Records, labels: Labels, arguments: argparse.Namespace, bar: ProgressBar) -> Scores:
    truth = records.name(arguments.truth)
    fields = [name for name in records.names if name not in (truth, records.id_name)]
    if arguments.fields:
        fields = list(dict.fromkeys(map(records.name, arguments.fields.split(","))))
    rules = [list(map(records.name, rule.split(","))) for rule in arguments.block or ()]
    if any(truth in names for names in (fields, *rules)):
        raise pdbsqlite.Error(f"{truth!r} is the truth, so it cannot also be in --fields or --block")
    if not fields:
        raise records.file.error("there is no column to compare")
    columns = [records.texts(name) for name in fields]
    pairs = agreeing([list(map(records.texts, rule)) for rule in rules]) if rules else sharing_rare_words(columns)
    weights = fit(labels, pairs, comparisons(columns, pairs), arguments.seed or 0, bar)
    return weights.scores(pairs, comparisons(columns, pairs), len(labels))


def _write(folder: Path, records: Records, found: Resolution) -> None:
    ids, rows, stem = records.ids, records.rows, records.id_name or "row"
    head = [f"{stem}_l", f"{stem}_r", "probability", "stderr"]
    places = [place for place, name in enumerate(records.names) if name != records.id_name]
    sides = [f"{records.names[place]}_{side}" for place in places for side in "lr"]
    tables: list[tuple[Sequence[str], Iterable[Sequence[Any]]]] = [
        (
            [*unique_names(["entity"], records.names), *records.names],
            ((ids[entity], *row) for entity, row in zip(found.entities, rows)),
        ),
        (head, ((ids[a], ids[b], *estimate) for a, b, *estimate in found.matches)),
        (
            head + unique_names(sides, head),
            (
                (ids[a], ids[b], *estimate, *(rows[own][place] for place in places for own in (a, b)))
                for a, b, *estimate in found.most_doubtful(_REVIEWED)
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
