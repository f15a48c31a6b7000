"""The reference for every answer: list the worlds, and run plain SQL in each. It uses nothing of the engine's."""

import itertools
import json
import math
from collections import defaultdict
from dataclasses import dataclass, field
from fractions import Fraction
from statistics import NormalDist

import apsw

import pdbsqlite


@dataclass
class Model:
    setup: str
    columns: list = field(default_factory=list)  # (table, column, domain, where)
    rows: list = field(default_factory=list)  # (table, probability, key)
    factors: list = field(default_factory=list)  # (kind, select)
    weights: list = field(default_factory=list)  # (index of the feature, key, weight)

    clusters: list = field(default_factory=list)  # (table, column)
    numbers: list = field(default_factory=list)  # (table, column, distribution, where); only binomials can be listed

    def connect(self, path=":memory:"):
        db = pdbsqlite.connect(path)
        db.execute(self.setup)
        for column in self.columns:
            db.execute("SELECT pdb_uncertain_column(?, ?, ?, ?)", column).fetchall()
        for rows in self.rows:
            db.execute("SELECT pdb_uncertain_rows(?, ?, ?)", rows).fetchall()
        for clusters in self.clusters:
            db.execute("SELECT pdb_uncertain_clusters(?, ?)", clusters).fetchall()
        for numbers in self.numbers:
            db.execute("SELECT pdb_uncertain_number(?, ?, ?, ?)", numbers).fetchall()
        for number, (kind, select) in enumerate(self.factors):
            db.execute(f"SELECT pdb_{kind}(?, ?)", (f"f{number}", select)).fetchall()
        for number, key, weight in self.weights:
            db.execute("INSERT OR REPLACE INTO pdb_weights VALUES (?, ?, ?)", (f"f{number}", key, weight))
        return db

    def _choices(self, db):
        """For each variable, its alternatives as (statements to run, log prior)."""
        for table, column, domain, where in self.columns:
            for (key,) in db.execute(f"SELECT id FROM {table} WHERE {where or 1}").fetchall():
                listed = (
                    [[value] for value in json.loads(domain)] if domain[0] == "[" else db.execute(domain).fetchall()
                )
                weights = {}
                for value, *weight in (row[len(row) > 1 :] for row in listed if len(row) == 1 or row[0] == key):
                    weights[value, type(value)] = weights.get((value, type(value)), 0) + weight[0] if weight else 1
                update = f"UPDATE {table} SET {column} = ? WHERE id = ?"
                if weights:
                    yield [([(update, (value, key))], math.log(p)) for (value, _), p in weights.items() if p]
        for table, column, distribution, where in self.numbers:
            arguments, update = (
                distribution.removeprefix("binomial(")[:-1],
                f"UPDATE {table} SET {column} = ? WHERE id = ?",
            )
            for key, n, p in db.execute(f"SELECT id, {arguments} FROM {table} WHERE {where or 1}").fetchall():
                yield [
                    ([(update, (k, key))], math.log(math.comb(n, k) * p**k * (1 - p) ** (n - k))) for k in range(n + 1)
                ]
        for table, column in self.clusters:
            partitions = [{}]
            for (key,) in db.execute(f"SELECT rowid FROM {table} ORDER BY 1").fetchall():
                partitions = [{**first, key: label} for first in partitions for label in {*first.values(), key}]
            update = f"UPDATE {table} SET {column} = ? WHERE rowid = ?"
            yield [([(update, (label, key)) for key, label in partition.items()], 0) for partition in partitions]
        for table, probability, key in self.rows:
            groups = f"SELECT json_group_array(json_array(id, {probability})) FROM {table} GROUP BY {key or 'id'}"
            for (listed,) in db.execute(groups).fetchall():
                chances = dict(json.loads(listed))
                chances[None] = round(1 - sum(chances.values()), 12)
                yield [
                    (
                        [(f"DELETE FROM {table} WHERE id = ?", (other,)) for other in chances if other != kept],
                        math.log(p),
                    )
                    for kept, p in chances.items()
                    if p > 0
                ]

    def log_weight(self, db):
        weights = {(number, key): weight for number, key, weight in self.weights}
        terms = []
        for number, (kind, select) in enumerate(self.factors):
            cursor = db.execute(select)
            for row in cursor:
                if kind == "feature":
                    names = [name for name, _ in cursor.get_description()]
                    value = (row[names.index("pdb_value")] or 0) if "pdb_value" in names else 1
                    key = [part for name, part in zip(names, row) if name != "pdb_value"]
                    terms.append(value * weights.get((number, json.dumps(key, separators=(",", ":"))), 0))
                else:
                    terms.append(-math.inf if kind == "constraint" else row[0] or 0)
        return -math.inf if -math.inf in terms else sum(map(Fraction, filter(None, terms)))

    def worlds(self, queries, given=None, prepare=lambda db: None):
        """Each possible world's probability, with the rows of each query in it."""
        db = apsw.Connection(":memory:")
        prepare(db)
        db.execute(self.setup)
        found = []
        for world in itertools.product(*list(self._choices(db))):
            db.execute("BEGIN")
            for statements, _ in world:
                for statement in statements:
                    db.execute(*statement)
            weight = Fraction(sum(prior for _, prior in world)) + self.log_weight(db)
            if weight > -math.inf and (given is None or db.execute(given).fetchall()):
                found.append(
                    (weight, [db.execute(f"SELECT DISTINCT * FROM ({query})").fetchall() for query in queries])
                )
            db.execute("ROLLBACK")
        peak = max((weight for weight, _ in found), default=0)
        total = sum(math.exp(weight - peak) for weight, _ in found)
        return [(math.exp(weight - peak) / total, answers) for weight, answers in found]

    def truths(self, queries, given=None, **more):
        """For each query, each row's probability. None if no world is possible."""
        worlds = self.worlds(queries, given, **more)
        truths = [defaultdict(float) for _ in queries]
        for probability, answers in worlds:
            for truth, rows in zip(truths, answers):
                for row in rows:
                    truth[caseless(row)] += probability
        return truths if worlds else None

    def truth(self, query, given=None, **more):
        return self.truths([query], given, **more)[0]


def caseless(row):
    """The tests' NOCASE columns hold only q and r, in either case; SQLite may show either spelling."""
    return tuple(value.lower() if value in ("Q", "R") else value for value in row)


def estimates(db, query, **options):
    """Each row's probability and standard error."""
    result = pdbsqlite.marginals(db, query, **options)
    found = {caseless(row[:-2]): tuple(row[-2:]) for row in result}
    assert len(found) == len(result)
    return found


def assert_exact(found, truth):
    assert {row for row, p in truth.items() if p > 1e-12} <= set(found) <= set(truth)
    for row, (probability, stderr) in found.items():
        assert stderr == 0
        assert abs(probability - truth[row]) < 1e-9, row


# A correct sampler breaks one such bound with a chance of 1e-8, so a suite of 10,000 of them fails once in 10,000 runs.
Z = NormalDist().inv_cdf(1 - 1e-8 / 2)


def assert_close(found, truth, samples):
    """Within Z standard errors. An error bar near 0 or 1 is itself noisy, so it is scaled to the true probability."""
    assert set(found) <= set(truth)
    times = [samples * se**2 / (p * (1 - p)) for p, se in found.values() if 0.02 < p < 0.98]
    effective = samples / max([1, *times])
    for row, p in truth.items():
        probability, stderr = found.get(row, (0, 0))
        # Bernstein's bound, for as many independent samples as the worst row of this run is worth.
        bound = Z * max(stderr, math.sqrt(max(p * (1 - p), 0) / effective)) + Z**2 / 3 / effective
        assert abs(probability - p) <= bound, (row, probability, p, stderr)
