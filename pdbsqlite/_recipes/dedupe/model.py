"""The model of a set of records: their tables, and the factors over their entities."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass

import apsw
import numpy as np

import pdbsqlite
from pdbsqlite._recipes.dedupe.blocking import Pairs
from pdbsqlite._recipes.dedupe.comparing import Reals

Labels = Sequence[Hashable | None]
Watcher = Callable[[pdbsqlite.Progress], object] | None

_CANDIDATES = "FROM pair JOIN record x ON x.id = pair.a JOIN record y ON y.id = pair.b WHERE x.entity = y.entity"
_ALL_PAIRS = "FROM record x JOIN record y ON x.entity = y.entity AND x.id < y.id"
_ENTITIES = "FROM record GROUP BY entity"
_GROWTH = "count(*) * ln(count(*))"
_L2 = 0.01  # small, since measures from 0 to 1 need large weights


@dataclass(frozen=True)
class Scores:
    """What each thing adds to the log-probability of a grouping."""

    pairs: Pairs
    of_pairs: Reals  # each of `pairs`, if it is in one entity
    of_any_pair: float  # every two records in one entity
    of_entity: float = 0
    of_growth: float = 0  # times n log n, for an entity of n records


@dataclass(frozen=True)
class Weights:
    of_measures: Reals
    of_any_pair: float
    of_entity: float
    of_growth: float
    records: int  # that they were fitted to

    def scores(self, pairs: Pairs, measures: Iterable[Reals], records: int) -> Scores:
        total = np.zeros(len(pairs))
        for weight, measure in zip(self.of_measures, measures, strict=True):
            total += weight * measure
        # Among more records there are as many more to be mistaken for.
        return Scores(
            pairs=pairs,
            of_pairs=total,
            of_any_pair=self.of_any_pair,
            of_entity=self.of_entity + math.log(records / self.records),
            of_growth=self.of_growth,
        )


def _tables(labels: Labels, pairs: Pairs, columns: Sequence[Reals]) -> apsw.Connection:
    db = pdbsqlite.connect(":memory:")
    numbers = {label: number for number, label in enumerate(set(labels)) if label is not None}
    names = "".join(f", m{number} REAL" for number in range(len(columns)))
    with db:
        db.execute("CREATE TABLE record(id INTEGER PRIMARY KEY, truth INTEGER, entity INTEGER)")
        db.executemany("INSERT INTO record(id, truth) VALUES (?, ?)", enumerate(map(numbers.get, labels)))
        db.execute(f"CREATE INDEX record_truth ON record(truth); CREATE TABLE pair(a INTEGER, b INTEGER{names})")
        rows = zip(*(column.tolist() for column in (*pairs.T, *columns)))
        db.executemany(f"INSERT INTO pair VALUES (?, ?{', ?' * len(columns)})", rows)
    pdbsqlite.uncertain_clusters(db, "record", "entity")
    return db


def fit(labels: Labels, pairs: Pairs, measures: Iterable[Reals], seed: int = 0, progress: Watcher = None) -> Weights:
    """Learns from the labelled records alone. The others would add much noise to the fit, and little else."""
    is_labelled = np.array([label is not None for label in labels])
    kept, known = is_labelled[pairs].all(1), [label for label in labels if label is not None]
    among = (np.cumsum(is_labelled) - 1)[pairs[kept]]
    if len(set(known)) < 2 or not any(known[a] == known[b] for a, b in among.tolist()):
        raise pdbsqlite.Error("the labels must show at least two entities, and two records of one that are compared")
    columns = [measure[kept] for measure in measures]
    with closing(_tables(known, among, columns)) as db:
        selects = [f"SELECT m{number} AS pdb_value {_CANDIDATES} AND m{number} > 0" for number in range(len(columns))]
        selects += [
            f"SELECT 1 AS pdb_value {_ALL_PAIRS}",
            f"SELECT 1 AS pdb_value {_ENTITIES}",
            f"SELECT {_GROWTH} AS pdb_value {_ENTITIES}",
        ]
        for number, select in enumerate(selects):
            pdbsqlite.feature(db, str(number), select)
        pdbsqlite.train(db, "record", "entity", "truth", l2=_L2, seed=seed, progress=progress)
        stored = dict(db.execute("SELECT feature, weight FROM pdb_weights"))
    *of_measures, of_any_pair, of_entity, of_growth = (stored.get(str(number), 0.0) for number in range(len(selects)))
    return Weights(
        of_measures=np.array(of_measures),
        of_any_pair=of_any_pair,
        of_entity=of_entity,
        of_growth=of_growth,
        records=len(known),
    )


def declared(labels: Labels, scores: Scores) -> apsw.Connection:
    """A database with the uncertain column record.entity. Labelled records are together or apart as labelled."""
    db = _tables(labels, scores.pairs, [scores.of_pairs])
    pdbsqlite.factor(db, "candidates", f"SELECT m0 {_CANDIDATES}")
    pdbsqlite.factor(db, "strangers", f"SELECT {scores.of_any_pair!r} {_ALL_PAIRS}")
    pdbsqlite.factor(db, "entities", f"SELECT {scores.of_entity!r} + {scores.of_growth!r} * {_GROWTH} {_ENTITIES}")
    if any(label is not None for label in labels):
        pdbsqlite.constraint(
            db, "together", "SELECT 1 FROM record x JOIN record y USING (truth) WHERE x.entity <> y.entity"
        )
        pdbsqlite.constraint(db, "apart", f"SELECT 1 {_ALL_PAIRS} WHERE x.truth <> y.truth")
    return db
