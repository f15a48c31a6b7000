"""Records with noisy values that are close within an entity, and their distribution by linear algebra."""

import itertools
import math
from collections import defaultdict

import numpy as np
from closed_forms import table
from worlds import Z

import pdbsqlite

PAIRS = "FROM r a JOIN r b ON a.entity = b.entity AND a.id < b.id"
TOGETHER = f"SELECT a.id, b.id {PAIRS}"


def declare(db, readings, log_odds, spread=0.5):
    """Each value is normal about its reading, and `log_odds` are for the pairs that are not strangers."""
    table(
        db,
        "r(id INTEGER PRIMARY KEY, reading, x REAL, entity)",
        ((k, own, None, None) for k, own in enumerate(readings)),
    )
    table(db, "pair(a, b, log_odds)", ((*pair, own) for pair, own in log_odds.items()))
    pdbsqlite.uncertain_number(db, "r", "x", "normal(reading, 1)")
    pdbsqlite.uncertain_clusters(db, "r", "entity")
    pdbsqlite.factor(db, "strangers", f"SELECT -45 {PAIRS}")
    listed = "FROM pair JOIN r a ON a.id = pair.a JOIN r b ON b.id = pair.b WHERE a.entity = b.entity"
    pdbsqlite.factor(db, "candidates", f"SELECT log_odds + 45 {listed}")
    pdbsqlite.factor(db, "close", f"SELECT pdb_log_density('normal', a.x, b.x, {spread}) {PAIRS}")


def groupings(rows):
    found = [[]]
    for row in rows:
        found = [
            [*own[:k], [*own[k], row], *own[k + 1 :]] if k < len(own) else [*own, [row]]
            for own in found
            for k in range(len(own) + 1)
        ]
    return found


def entity(readings, log_odds, rows, spread):
    """Its log weight with the values integrated out, its greatest with them, and their means."""
    pairs, own = list(itertools.combinations(rows, 2)), np.array([readings[row] for row in rows])
    precision = np.eye(len(rows)) + (len(rows) * np.eye(len(rows)) - 1) / spread**2
    mean = np.linalg.solve(precision, own)
    peak = sum(log_odds.get(pair, -45) - math.log(spread * math.sqrt(2 * math.pi)) for pair in pairs)
    peak += (own @ mean - own @ own) / 2
    return peak - np.linalg.slogdet(precision)[1] / 2, peak, dict(zip(rows, mean))


def truth(readings, log_odds, blocks, spread=0.5):
    """The chance of each pair, the mean of each value, and each row's entity and value in the likeliest world."""
    chances, means, best = defaultdict(float), defaultdict(float), {}
    for block in blocks:
        worlds = [[(rows, *entity(readings, log_odds, rows, spread)) for rows in own] for own in groupings(block)]
        weights = np.exp([sum(own[1] for own in world) for world in worlds])
        for chance, world in zip(weights / weights.sum(), worlds):
            for rows, _, _, values in world:
                for pair in itertools.combinations(rows, 2):
                    chances[pair] += chance
                for row, value in values.items():
                    means[row] += chance * value
        for rows, _, _, values in max(worlds, key=lambda world: sum(own[2] for own in world)):
            best |= {row: (rows[0], value) for row, value in values.items()}
    return chances, means, best


def assert_chances(db, query, truths, tolerance=0.02, **options):
    """Within Z standard errors. Near 0 or 1 those are noisy, so Bernstein's term for that tolerance is added."""
    found = {row[:-2]: row[-2:] for row in pdbsqlite.marginals(db, query, tolerance=tolerance, **options)}
    assert set(found) <= set(truths)
    for row, chance in truths.items():
        probability, stderr = found.get(row, (0, 0))
        assert stderr <= 1.1 * tolerance
        slack = (2 * Z * tolerance) ** 2 / 3 if min(chance, 1 - chance) < 0.02 else 1e-9
        assert abs(probability - chance) <= Z * stderr + slack, (row, probability, chance, stderr)


def assert_means(db, query, truths, **options):
    rows = pdbsqlite.expectations(db, query, **{"tolerance": 0.03} | options)
    assert len(rows) == len(truths)
    for row in rows:
        assert row.stderr <= 0.033 * row.stddev
        assert abs(row.mean - truths[row.value]) <= Z * row.stderr + 1e-9
