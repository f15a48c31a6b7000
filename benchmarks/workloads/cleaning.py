"""Cleaning: every cell has a few candidates, and a zip code determines the city and the state."""

import math
import random
from collections import defaultdict
from functools import partial

import pdbsqlite
from benchmarks.workloads.registry import add, table


def dirty(db, n, hard, columns=("city", "state"), per_zip=20):
    rng, zips = random.Random(3), n // per_zip
    sizes, rows, candidates = {"zip": zips, "city": zips // 2, "state": 50}, [], []
    for i in range(n):
        z = rng.randrange(zips)
        cells = {"zip": z, "city": z // 2, "state": z // 2 % 50}
        for column in columns:
            others = rng.sample([v for v in rng.sample(range(sizes[column]), 3) if v != cells[column]], 2)
            options = [cells[column], *others]
            cells[column] = seen = others[0] if rng.random() < 0.1 else options[0]
            candidates += [(column, i, f"{column}{v}", 0.8 if v == seen else 0.1) for v in options]
        rows.append((i, *(f"{column}{value}" for column, value in cells.items())))
    table(db, "address(id INTEGER PRIMARY KEY, zip TEXT, city TEXT, state TEXT)", rows)
    table(db, "candidate(col TEXT, row INT, value TEXT, p REAL, PRIMARY KEY(col, row, value))", candidates)
    for column in columns:
        pdbsqlite.uncertain_column(db, "address", column, f"SELECT row, value FROM candidate WHERE col = '{column}'")
        prior = f"SELECT ln(p) FROM address JOIN candidate ON col = '{column}' AND row = id AND value = {column}"
        pdbsqlite.factor(db, f"seen {column}", prior)
    for column in ("city", "state"):
        clash = f"FROM address a JOIN address b ON a.zip = b.zip AND a.id < b.id WHERE a.{column} <> b.{column}"
        if hard:
            pdbsqlite.constraint(db, f"zip gives {column}", f"SELECT 1 {clash}")
        else:
            pdbsqlite.factor(db, f"zip gives {column}", f"SELECT -1 {clash}")


def agreed_cities(db, _):
    """With certain zip codes and a hard rule, all rows of a zip code take one city that all of them offer."""
    weights, members = defaultdict(dict), defaultdict(list)
    for i, z in db.execute("SELECT id, zip FROM address"):
        members[z].append(i)
    offers = "SELECT zip, value, count(*), sum(ln(p)) FROM address JOIN candidate ON col = 'city' AND row = id"
    for z, city, count, weight in db.execute(f"{offers} GROUP BY 1, 2"):
        if count == len(members[z]):
            weights[z][city] = math.exp(weight)
    return {(i, c): w / sum(own.values()) for z, own in weights.items() for c, w in own.items() for i in members[z]}


CITIES, THREE = "SELECT id, city FROM address", ("zip", "city", "state")
for size in (1000, 20_000):
    add(f"clean_soft_{size}", partial(dirty, n=size, hard=False), "marginals", CITIES)
    add(f"clean_hard_{size}", partial(dirty, n=size, hard=True), "marginals", CITIES, agreed_cities)
for size in (1000, 5000, 20_000):
    add(f"clean_zip_soft_{size}", partial(dirty, n=size, hard=False, columns=THREE), "marginals", CITIES)
    add(f"clean_zip_hard_{size}", partial(dirty, n=size, hard=True, columns=THREE), "marginals", CITIES)
add("clean_big_groups", partial(dirty, n=20_000, hard=True, per_zip=400), "marginals", CITIES, agreed_cities)
add("clean_repair_5000", partial(dirty, n=5000, hard=False), "most_likely", CITIES)
