"""Small random models of counts, matchings and dependencies, each worded in several ways."""

import json
import random
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from worlds import Model

from pdbsqlite._graph import exclusions
from pdbsqlite._grounding import groups, pair_counts, tallies
from pdbsqlite._lineage import overlaps

PAIRS = "FROM t a JOIN t b ON a.id < b.id"
# What two rows, or a group, may not do. Each is also tried as a penalty.
ON_COLUMNS = [
    f"{PAIRS} AND a.x = b.x",
    f"{PAIRS} AND a.g = b.g AND a.x <> b.x",
    f"{PAIRS} AND a.x = b.x WHERE a.y <> b.y",
    f"{PAIRS} AND a.x = b.x AND a.y = b.y",
    f"{PAIRS} AND a.x IS b.x AND a.y IS NOT b.y",
    f"{PAIRS} AND a.x = b.x AND a.x <> 1",
    f"{PAIRS} AND (a.x = b.x) + (a.y = b.y) = 2",
    f"{PAIRS} AND a.x - b.x = 0",
    f"{PAIRS} AND a.g IS b.g AND abs(a.x - b.x) > 0",
    f"{PAIRS} AND a.x = b.y AND a.w < b.w",
    "FROM t a JOIN t b USING (x) WHERE a.y < b.y",
    "FROM t a JOIN t b USING (x) WHERE a.y <> b.y AND a.w < b.w",
    "FROM t a JOIN t b USING (x, g) WHERE a.w <> b.w",
    "FROM t a JOIN t b ON b.id = a.id + 1 AND a.x = b.x",
    "FROM t WHERE x <> y AND w > 1",
    "FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.x = a.x AND b.id <> a.id)",
    "FROM t GROUP BY x HAVING count(*) > 2",
    "FROM t GROUP BY x HAVING count(DISTINCT y) > 1",
    "FROM t GROUP BY g HAVING min(x) < max(x)",
    "FROM t GROUP BY g HAVING count(DISTINCT x) < count(*)",
    "FROM t GROUP BY g HAVING count(x) <> count(DISTINCT x)",
    "FROM t GROUP BY '' HAVING sum(x = 1) <> 2",
    "FROM t GROUP BY '' HAVING sum(w * x) NOT BETWEEN 7 AND 9",
    "FROM t GROUP BY g HAVING total(x * y - w) % 2 = 0",
    "FROM t WHERE x = y GROUP BY '' HAVING sum(w / 2.0) > count(*)",
]
ON_ROWS = [
    "FROM e GROUP BY b HAVING count(*) > 1",
    "FROM e GROUP BY a HAVING count(*) > 1",
    "FROM e x JOIN e y USING (b) WHERE x.a < y.a",
    "FROM e x JOIN e y USING (a) WHERE x.id <> y.id",
    "FROM e GROUP BY b HAVING sum(w) > 3",
    "FROM (SELECT DISTINCT a AS k FROM n) WHERE (SELECT count(*) FROM e WHERE a = k) <> 1",
    "FROM (SELECT DISTINCT b AS k FROM n) WHERE (SELECT count(*) FROM e WHERE b = k) <> 1",
    "WHERE (SELECT count(*) FROM e) <> 3",
    "WHERE (SELECT sum(w) FROM e) IS NOT 6",
]


def random_constraints(seed):
    """A model, and queries about it."""
    rng = random.Random(seed)
    model, queries, rules = (_of_rows if seed % 3 == 0 else _of_columns)(rng)
    first = seed // 3 * (1 if seed % 3 == 0 else 2) + (seed % 3 == 2)
    for rule in [rules[first % len(rules)], *rng.sample(rules, rng.randrange(2 + (seed % 3 == 0)))]:
        weight = rng.choice([None, None, None, -5, -0.7, 0.6])
        model.factors.append(("factor" if weight else "constraint", f"SELECT {weight or 1} {rule}"))
    return model, queries


def _of_columns(rng):
    rows = [(k, rng.choice([0, 0, 1, None]), rng.randint(1, 3), rng.randrange(3), rng.randrange(2)) for k in range(5)]
    offers = [
        (column, k, value, rng.uniform(0.2, 1))
        for column, values, sizes in (("x", range(5), (1, 2, 3, 3, 4)), ("y", range(3), (1, 2, 2, 2, 1)))
        for pool in [[*values, *[None] * (rng.random() < 0.3)]]
        for k, size in enumerate(rng.sample(sizes, 5))
        for value in rng.sample(pool, size)
    ]
    model = Model(_table("t", "id INTEGER PRIMARY KEY, g, w, x INT, y INT", rows) + _table("o", "c, k, v, p", offers))
    model.columns = [("t", column, f"SELECT k, v, p FROM o WHERE c = '{column}'", None) for column in "xy"]
    joined = "SELECT a.id, b.id FROM t a JOIN t b ON a.x = b.x AND a.id < b.id"
    return model, ["SELECT id, x FROM t", "SELECT id, y FROM t", joined, "SELECT max(x * w) FROM t"], ON_COLUMNS


def _of_rows(rng):
    pairs = [(a, b) for a in range(3) for b in range(3 + rng.randrange(2)) if rng.random() < 0.9][:9]
    rows = [(k, a, b, rng.randint(1, 3), rng.uniform(0.05, 0.25)) for k, (a, b) in enumerate(pairs)]
    model = Model(_table("e", "id INTEGER PRIMARY KEY, a, b, w, p", rows) + "CREATE TABLE n AS SELECT a, b FROM e;")
    model.rows = [rng.choice([("e", "p", "a"), ("e", "3 * p", None)])]
    joined = "SELECT x.id, y.id FROM e x JOIN e y ON x.a < y.a"
    return model, ["SELECT id FROM e", "SELECT a FROM e", joined, "SELECT max(w * b) FROM e"], ON_ROWS


def _table(name, columns, rows):
    values = ", ".join(f"({json.dumps(row)[1:-1]})" for row in rows).replace('"', "'")
    return f"CREATE TABLE {name}({columns}); INSERT INTO {name} VALUES {values};"


@contextmanager
def as_if_large(by_groups=False):
    """Models this small would be tabulated."""
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(pair_counts, _FEW_PAIRS=0, _PAIRS_A_ROW=0))
        stack.enter_context(patch.object(groups, "_FEW_LABELS", 32 * by_groups))
        for module, name, value in (
            (tallies, "_SMALL_GATE", 1),
            (overlaps, "_FEW_PAIRS", 0),
            (exclusions, "_ELIMINABLE_BITS", 2),
        ):
            stack.enter_context(patch.object(module, name, value))
        yield
