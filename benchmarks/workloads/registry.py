"""What a workload is. Each has generated data from a fixed seed and, if it can, a truth that needs no pdbsqlite."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class Workload:
    setup: Callable  # fills and declares a database; what it returns goes to `truth`
    kind: str  # marginals, expectations or most_likely
    query: str
    truth: Callable | None = None  # (db, data) -> {row: probability}, or {group: probability * mean}, or None
    given: str | None = None


WORKLOADS: dict[str, Workload] = {}


def add(name, *arguments, **keywords):
    WORKLOADS[name] = Workload(*arguments, **keywords)


def table(db, definition, rows):
    rows = list(rows)
    with db:
        db.execute(f"CREATE TABLE {definition}")
        db.executemany(f"INSERT INTO {definition.split('(')[0]} VALUES ({','.join('?' * len(rows[0]))})", rows)


def by_sql(sql):
    """A truth whose last column is the number and whose others are the key."""
    return lambda db, _: {row[:-1]: row[-1] for row in db.execute(sql) if row[-1] is not None}
