"""Reads maintained views, and compares them with fresh answers."""

from worlds import Z, caseless, estimates

import pdbsqlite


def opened(path):
    db = pdbsqlite.connect(path)
    db.execute("PRAGMA synchronous = OFF")
    return db


def stored(db, name):
    rows = db.execute(f"SELECT * FROM {name}").fetchall()
    found = {caseless(row[:-2]): row[-2:] for row in rows}
    assert len(found) == len(rows)
    return found


def assert_matches_fresh(db, name, query, tolerance=0):
    """The models are small enough for the fresh answer to be exact."""
    found, fresh = stored(db, name), estimates(db, query)
    assert all(stderr == 0 for _, stderr in fresh.values())
    assert {row for row, (probability, _) in found.items() if probability > 1e-12} <= set(fresh), query
    for row, (truth, _) in fresh.items():
        probability, stderr = found.get(row, (0, 0))
        assert stderr <= tolerance * (1 + 1e-9)
        # The bound of `assert_close`, for the fewest samples that a tolerance allows.
        samples = 4 / tolerance if tolerance else float("inf")
        bound = Z * max(stderr, min(tolerance, (truth * (1 - truth) / samples) ** 0.5)) + Z**2 / 3 / samples
        assert abs(probability - truth) <= bound + 1e-9, (query, row)


def dump(db):
    tables = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY 1")]
    schema = sorted(db.execute("SELECT name, sql FROM sqlite_master WHERE sql NOT NULL"))
    return schema, [db.execute(f'SELECT * FROM "{name}"').fetchall() for name in tables]
