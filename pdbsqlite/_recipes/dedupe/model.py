"""Writes the model of a table's entities in the public SQL."""

import math

import apsw
import numpy as np

import pdbsqlite
from pdbsqlite._recipes.dedupe.values import Numbers, Pairs, Reals, pairs_across
from pdbsqlite._sql.quoting import quote_name

_STRAYS = 30  # all pairs without a score together then have a chance of exp(-30)
TABLES = ("link", "pair", "decided")  # each named after the records' table


def declare(
    db: apsw.Connection,
    table: str,
    column: str,
    rowid: str,
    ids: Numbers,
    group: Numbers,
    pairs: Pairs,
    log_odds: Reals,
) -> None:
    """`group` has each record's first, and `pairs` are of those. Two groups' records share their log odds."""
    links, listed = (quote_name(f"{table}_{name}") for name in TABLES[:2])
    db.execute(f"CREATE TABLE main.{links}(a INTEGER, b INTEGER)")
    db.execute(f"CREATE TABLE main.{listed}(a INTEGER, b INTEGER, log_odds REAL)")
    members = np.flatnonzero(group != np.arange(len(group)))
    db.executemany(f"INSERT INTO main.{links} VALUES (?, ?)", zip(ids[group[members]].tolist(), ids[members].tolist()))
    across, origin = pairs_across(group, pairs)
    shares = (log_odds / np.bincount(origin, minlength=len(pairs)))[origin]
    db.executemany(f"INSERT INTO main.{listed} VALUES (?, ?, ?)", zip(*ids[across].T.tolist(), shares.tolist()))

    # No group gains by joining any that it has no score with, whatever others it joins.
    pull = np.bincount(pairs.ravel(), np.repeat(np.maximum(log_odds, 0), 2)).max(initial=0)
    charge, records, own = math.ceil(_STRAYS + 2 * math.log(len(ids) + 1) + pull), quote_name(table), quote_name(column)
    both = f"p JOIN {records} x ON x.{rowid} = p.a JOIN {records} y ON y.{rowid} = p.b"
    strangers = f"{records} x JOIN {records} y ON x.{own} = y.{own} AND x.{rowid} < y.{rowid}"
    pdbsqlite.uncertain_clusters(db, table, column)
    pdbsqlite.constraint(db, f"{table} links", f"SELECT 1 FROM {links} {both} WHERE x.{own} <> y.{own}")
    pdbsqlite.factor(db, f"{table} strangers", f"SELECT -{charge} FROM {strangers}")
    pdbsqlite.factor(db, f"{table} pairs", f"SELECT p.log_odds + {charge} FROM {listed} {both} WHERE x.{own} = y.{own}")


def declared(db: apsw.Connection) -> set[str]:
    """The names of the database's declarations."""
    if not db.table_exists("main", "pdb_declarations"):
        return set()
    return {name.lower() for (name,) in db.execute("SELECT name FROM main.pdb_declarations")}


def remove(db: apsw.Connection, table: str) -> None:
    """An earlier model of the table. Its decided pairs stay."""
    names = declared(db)
    if f"{table} pairs".lower() not in names:
        for name in (f"{table}_{own}" for own in TABLES if db.table_exists("main", f"{table}_{own}")):
            raise pdbsqlite.Error(f"the table {name} is in the way of the model; rename it")
        return
    for name in (f"{table} pairs", f"{table} strangers", f"{table} links"):
        if name.lower() in names:
            pdbsqlite.drop(db, name)
    for name in TABLES[:2]:
        db.execute(f"DROP TABLE IF EXISTS main.{quote_name(f'{table}_{name}')}")
