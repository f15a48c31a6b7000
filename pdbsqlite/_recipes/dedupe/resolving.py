"""Asks the model which records are one entity, and how sure it is."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import pdbsqlite
from pdbsqlite._recipes.dedupe.model import Labels, Scores, declared

_SWEEPS_PER_SAMPLE = 20  # a proposal costs far less than bringing an answer up to date


class Match(NamedTuple):
    first: int
    second: int
    probability: float
    stderr: float


@dataclass(frozen=True)
class Resolution:
    entities: list[int]  # for each record, the first record of its entity in the likeliest grouping found
    matches: list[Match]  # likeliest first
    count: float  # the mean number of entities
    interval: tuple[int, int]  # its central 95%

    def most_doubtful(self, limit: int) -> list[Match]:
        """The pairs nearest to even odds, but only one for any two entities, since its answer settles the others."""
        chosen: dict[frozenset[int], Match] = {}
        for match in sorted(self.matches, key=lambda match: abs(match.probability - 0.5)):
            if len(chosen) < limit and 0.05 <= match.probability <= 0.95:
                chosen.setdefault(frozenset(self.entities[record] for record in match[:2]), match)
        return list(chosen.values())


def resolve(labels: Labels, scores: Scores, **options: Any) -> Resolution:
    """`options` are those of `marginals`."""
    options = {"thin": _SWEEPS_PER_SAMPLE * len(labels), **options}
    with closing(declared(labels, scores)) as db:
        # The stored world is also one of the chains' starts.
        pdbsqlite.store_world(db, **options)
        pairs = "SELECT x.id, y.id FROM record x JOIN record y ON x.entity = y.entity AND x.id < y.id"
        matches = [Match(*row) for row in pdbsqlite.marginals(db, pairs, **options)]
        (count,) = pdbsqlite.expectations(db, "SELECT count(DISTINCT entity) FROM record", **options)
        entities = [entity for (entity,) in db.execute("SELECT entity FROM record ORDER BY id")]
    return Resolution(entities, matches, count.mean, (int(count.low), int(count.high)))
