"""Asks the model which records are one entity, and how sure it is.

Only the groups that are in doubt are put to it. Any components that must be sampled are asked about apart.
"""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import apsw
import numpy as np

import pdbsqlite
from pdbsqlite._errors import LimitError
from pdbsqlite._recipes.dedupe.linking import Links
from pdbsqlite._recipes.dedupe.model import declare
from pdbsqlite._recipes.dedupe.scoring import Scores
from pdbsqlite._recipes.dedupe.values import Numbers, Pairs, Reals, pairs_across, pairs_within

_SWEEPS_PER_SAMPLE = 20  # a proposal costs far less than bringing an answer up to date
_LISTED = "SELECT a, b FROM node_pair JOIN node x ON x.id = a JOIN node y ON y.id = b WHERE x.entity = y.entity"
_GIVEN = """SELECT key FROM json_each(?) CROSS JOIN node x ON x.id = value ->> 0 CROSS JOIN node y ON y.id = value ->> 1
            WHERE x.entity = y.entity"""
_SETTLED, _SAMPLES = 0.05, 1024  # chosen: a pair this near to sure is not reviewed; and gains need only be rough
_NORMAL = 1.96
_MOST_MISSED = 3  # times the estimate, whose weights come from the matches that were found; set on generated records


class Match(NamedTuple):
    first: int
    second: int
    probability: float
    stderr: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Resolution:
    entities: Numbers  # for each record, the first record of its entity in the likeliest grouping found
    group: Numbers
    of_groups: list[Match]
    worth_checking: list[Match]  # of those, by their gain
    count: float  # the mean number of entities
    interval: tuple[int, int]  # its central 95%

    def matches(self) -> Iterator[Match]:
        """Likeliest first."""
        sure, estimates = pairs_within(self.group), np.array(self.of_groups).reshape(-1, 4)
        across, origin = pairs_across(self.group, estimates[:, :2].astype(np.int64))
        pairs, numbers = (
            np.vstack([sure, across]),
            np.vstack([np.tile([1.0, 0], (len(sure), 1)), estimates[origin, 2:]]),
        )
        order = np.lexsort([*pairs.T[::-1], -numbers[:, 0]])
        return map(Match, *pairs[order].T.tolist(), *numbers[order].T.tolist())

    def most_doubtful(self, limit: int) -> list[Match]:
        """The pairs whose answer would tell most, but only one for any two entities, since it settles the others."""
        chosen: dict[frozenset[int], Match] = {}
        for match in self.worth_checking:
            if len(chosen) < limit:
                chosen.setdefault(frozenset(self.entities[list(match[:2])].tolist()), match)
        return list(chosen.values())


def resolve(links: Links, scores: Scores, **options: Any) -> Resolution:
    """`options` are those of `marginals`."""
    first, matches = np.arange(len(links.group)), list[Match]()
    gains = list[tuple[float, Match]]()
    groups = int((links.group == first).sum())
    count, below, above = float(groups), list[float](), list[float]()
    for is_large in (False, True):
        if (own := links.is_large == is_large).any():
            nodes, heads, found, (mean, low, high) = _asked(
                links.pairs[own], links.log_odds[own], is_large, options, gains
            )
            first[nodes], count = heads, count + mean - len(nodes)
            matches, below, above = matches + found, [*below, max(mean - low, 0)], [*above, max(high - mean, 0)]
    beyond = [_NORMAL * scores.doubt, _NORMAL * math.sqrt(links.rounded + scores.missed)]
    low = count - math.hypot(*below, *beyond) - _MOST_MISSED * scores.missed
    high = count + math.hypot(*above, *beyond)
    interval = max(round(low), min(groups, 1)), min(round(high), len(first))
    return Resolution(
        entities=first[links.group],
        group=links.group,
        of_groups=matches,
        worth_checking=[match for _, match in sorted(gains, key=lambda own: -own[0])],
        count=count,
        interval=interval,
    )


def _asked(
    pairs: Pairs, log_odds: Reals, is_large: bool, options: dict[str, Any], gains: list[tuple[float, Match]]
) -> tuple[Numbers, Numbers, list[Match], tuple[float, float, float]]:
    """The groups, each one's first in the likeliest grouping, the pairs' chances, and the number of entities.

    The doubtful pairs are added to `gains`.
    """
    nodes, places = np.unique(pairs.ravel(), return_inverse=True)
    with closing(pdbsqlite.connect(":memory:")) as db:
        with db:
            db.execute("CREATE TABLE node(id INTEGER PRIMARY KEY, entity INTEGER)")
            db.executemany("INSERT INTO node(id) VALUES (?)", zip(nodes.tolist()))
            declare(db, "node", "entity", "id", nodes, np.arange(len(nodes)), places.reshape(-1, 2), log_odds)
        pdbsqlite.store_world(db, **options)  # it is also one of the chains' starts
        if is_large and "split-merge" in pdbsqlite.explain(db, _LISTED, **options):
            options = {"thin": _SWEEPS_PER_SAMPLE * len(nodes), **options}
        matches = [Match(*row) for row in pdbsqlite.marginals(db, _LISTED, **options)]
        gains += _gains(db, matches, options)
        (count,) = pdbsqlite.expectations(db, "SELECT count(*) FROM node WHERE entity = id", **options)
        heads = np.array([head for (head,) in db.execute("SELECT entity FROM node ORDER BY id")])
    return nodes, heads, matches, (count.mean, count.low, count.high)


def _gains(db: apsw.Connection, matches: list[Match], options: dict[str, Any]) -> list[tuple[float, Match]]:
    """Of each doubtful pair, over all of those. It is at least the pair's own variance, however rough the samples."""
    doubtful = [match for match in matches if _SETTLED <= match.probability <= 1 - _SETTLED]
    if not doubtful:
        return []
    rough: dict[str, Any] = options | {
        "tolerance": None,
        "samples": _SAMPLES,
        "params": [json.dumps([match[:2] for match in doubtful])],
    }
    gains = dict[frozenset[int], float]()
    # Only an order depends on them, so neither a doubt nor a limit may cost the user the entities.
    with warnings.catch_warnings(action="ignore", category=pdbsqlite.ConvergenceWarning), suppress(LimitError):
        for row in pdbsqlite.to_check(db, _GIVEN, top=len(matches), **rough):
            gains[frozenset(json.loads(row.key))] = row.gain
    return [(max(gains.get(frozenset(own[:2]), 0), own.probability * (1 - own.probability)), own) for own in doubtful]
