"""Influences beside listed worlds, and at middle sizes beside closed forms."""

import json
import math
import os
from collections import defaultdict
from unittest.mock import patch

import numpy as np
import pytest
from families import all_lit, rooms, table
from random_models import COMPILED, MAINTAINED, OTHERS, queries, random_model
from random_queries import independent_model
from scipy import stats
from worlds import Model, Z, caseless

import pdbsqlite
from pdbsqlite._errors import Declined
from pdbsqlite._influence.inquiry import Inquiry
from pdbsqlite._influence.solving import Solver

SEEDS = range(int(os.environ.get("PDBSQLITE_TEST_SEEDS", "24")))
SAMPLES = 4096
ALL = 1000
pytestmark = pytest.mark.filterwarnings("ignore::pdbsqlite.ModelWarning", "ignore:no variable's influence")
OF_T = """SELECT 't.x', id, x FROM t UNION ALL SELECT 't.y', id, y FROM t
          UNION ALL SELECT 'e', value, value IN (SELECT id FROM e) FROM json_each('[1, 2, 3]')"""
OF_U = (
    "SELECT 'u.x', id, x FROM u UNION ALL SELECT 'r', value, value IN (SELECT id FROM r) FROM json_each('[1, 2, 3, 4]')"
)


def truths(worlds, has_measure=False):
    """From (chance, rows, facts): {(row, name, key): (gain, {setting: (chance, conditional)})}."""
    chances, sums, means = defaultdict(lambda: defaultdict(float)), defaultdict(float), defaultdict(float)
    for chance, rows, facts in worlds:
        numbers = {row[:-1]: row[-1] or 0 for row in rows} if has_measure else dict.fromkeys(rows, 1)
        for *fact, setting in facts:
            chances[*fact][setting] += chance
        for row, number in numbers.items():
            means[row] += chance * number
            for fact in facts:
                sums[row, *fact] += chance * number
    found = {}
    for row, mean in means.items():
        for fact, own in chances.items():
            settings = {setting: (p, sums[row, *fact, setting] / p) for setting, p in own.items()}
            found[row, *fact] = sum(p * (given - mean) ** 2 for p, given in settings.values()), settings
    return found


def has_spellings(worlds):
    return any(caseless(row) != row or "q" in row or "r" in row for _, rows, _ in worlds for row in rows)


def check(db, query, truth, samples=None, **options):
    """Returns whether the answer was exact. Sampled ones are within Z of their own errors, which have floors."""
    result, found = pdbsqlite.influences(db, query, top=ALL, samples=samples, **options), defaultdict(dict)
    for row in result:
        found[row[:-7], row.name, row.key][row.setting] = row
    is_exact = all(row.stderr == 0 for row in result) and (len(result) > 0 or samples is None)
    for pair, settings in found.items():
        gain, true = truth[pair]
        assert gain > 1e-25, (query, pair)
        assert set(settings) == set(true) if is_exact else set(settings) <= set(true)
        for setting, row in settings.items():
            if is_exact:
                assert (row.chance, row.conditional, row.gain) == pytest.approx((*true[setting], gain), abs=1e-9), query
            else:
                assert abs(row.conditional - true[setting][1]) <= Z * row.stderr + Z**2 / 3 / (
                    row.chance * SAMPLES
                ) * max(1, *(abs(given) for _, given in true.values())), (query, pair)
    if is_exact:
        assert {pair for pair, (gain, _) in truth.items() if gain > 1e-12} <= set(found), query
        totals = defaultdict(float)
        for (_, *fact), (gain, _) in truth.items():
            totals[*fact] += gain
        checks = pdbsqlite.to_check(db, query, top=2, **options)
        assert [row.gain for row in checks] == pytest.approx([totals[row[:2]] for row in checks], abs=1e-9)
        assert [row.gain for row in checks] == pytest.approx(sorted(totals.values())[::-1][: len(checks)], abs=1e-9)
    return is_exact


def cases(model, asked, facts):
    worlds = model.worlds([*asked, facts])
    for place, query in enumerate(asked if worlds else ()):
        own = [(chance, answers[place], answers[-1]) for chance, answers in worlds]
        if not has_spellings(own) and "row_number" not in query:
            yield query, own


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(8)
def test_correlated_models(seed):
    model, rng = random_model(seed)
    asked = [*queries(rng, COMPILED, 3), *queries(rng, MAINTAINED, 2), *queries(rng, OTHERS, 1)]
    db = model.connect()
    for place, (query, worlds) in enumerate(cases(model, asked, OF_T)):
        check(db, query, truths(worlds), **({} if place % 3 else {"sampler": "block", "samples": SAMPLES}))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(25)
@pytest.mark.parametrize("may_list", [False, True])
def test_random_operators(seed, may_list):
    """Without listing, the backward pass is what is exact, and independent worlds serve the rest."""
    model, composer = independent_model(seed)
    db, asked = model.connect(), [composer.select(number % 3 + 1) for number in range(12)]
    with patch.object(Solver, "by_listing", Solver.by_listing if may_list else declining):
        exact = [
            check(db, query, truths(own), None if may_list else SAMPLES) for query, own in cases(model, asked, OF_U)
        ]
    assert all(exact) or not may_list


def declining(*_):
    raise Declined


SUMS = [
    "SELECT g, sum(x) FROM u GROUP BY g",
    "SELECT r.g, total(w * x) - count(*) FROM r JOIN u USING (id) GROUP BY 1",
    "SELECT id, x FROM u",
    "SELECT count(*) FROM r WHERE NOT EXISTS (SELECT 1 FROM u WHERE x = r.g)",
]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(12)
def test_measures(seed):
    model = independent_model(seed)[0]
    db = model.connect()
    for query, worlds in cases(model, [*SUMS, "SELECT g, avg(n) FROM r GROUP BY g", "SELECT max(x) FROM u"], OF_U):
        truth = truths(worlds, has_measure=True)
        with patch.object(Solver, "by_listing", declining if query in SUMS else Solver.by_listing):
            assert check(db, query, truth, measures=1)
        check(db, query, truth, SAMPLES, measures=1, sampler="block")


@pytest.mark.parametrize("options", [{}, {"sampler": "block", "samples": SAMPLES}])
def test_pairs_of_rows(options):
    model = Model(
        "CREATE TABLE t(id INTEGER PRIMARY KEY, c); INSERT INTO t(id) VALUES (1), (2), (4), (7)",
        clusters=[("t", "c")],
        factors=[("factor", "SELECT 2.0 - abs(a.id - b.id) FROM t a JOIN t b USING (c) WHERE a.id < b.id")],
    )
    facts = "SELECT 't.c', json_array(a.id, b.id), a.c = b.c FROM t a, t b WHERE a.id < b.id"
    for query, worlds in cases(model, ["SELECT count(DISTINCT c) FROM t"], facts):
        assert check(model.connect(), query, truths(worlds), **options) == (not options)


def test_pairs_of_tabulated_clusters(monkeypatch):
    monkeypatch.setattr("pdbsqlite._grounding.tabulating._MOST_LISTED_WHOLE", 0)
    monkeypatch.setattr(Solver, "by_listing", declining)
    together = "FROM t a JOIN t b USING (c) WHERE a.id < b.id"
    near = "FROM t a JOIN t b ON a.c = b.c AND b.id = a.id"
    model = Model(
        "CREATE TABLE t(id INTEGER PRIMARY KEY, c); INSERT INTO t(id) VALUES (1), (2), (3), (5), (11), (12)",
        clusters=[("t", "c")],
        factors=[
            ("factor", f"SELECT -60 {together}"),
            *(("factor", f"SELECT {62 - k} {near} + {k}") for k in (1, 2, 3)),
        ],
    )
    facts = "SELECT 't.c', json_array(a.id, b.id), a.c = b.c FROM t a, t b WHERE a.id < b.id"
    db = model.connect()
    for query, worlds in cases(model, ["SELECT id FROM t WHERE c = 1", "SELECT count(*) FROM t WHERE c = id"], facts):
        assert check(db, query, truths(worlds))
        with patch.object(Inquiry, "_solved", lambda _: None):
            assert not check(db, query, truths(worlds), SAMPLES)


def test_counts_and_limits_over_sixty_rows_are_exact(db):
    table(db, "s(id INTEGER PRIMARY KEY)", zip(range(60)))
    pdbsqlite.uncertain_rows(db, "s", 0.3)
    counts = pdbsqlite.influences(db, "SELECT count(*) FROM s", top=1)
    assert len(counts) > 60
    assert [row.conditional for row in counts] == pytest.approx(
        [stats.binom.pmf(row.value - row.setting, 59, 0.3) for row in counts], abs=1e-9
    )
    earlier = [row for row in pdbsqlite.influences(db, "SELECT id FROM s ORDER BY id LIMIT 5") if row.key < row.value]
    truth = [0.3 * stats.binom.cdf(4 - row.setting, row.value - 1, 0.3) for row in earlier]
    assert len(earlier) > 500
    assert [row.conditional for row in earlier] == pytest.approx(truth, abs=1e-9)


def test_many_clusters_are_exact(db):
    table(db, "t(id INTEGER PRIMARY KEY, c)", ((k, None) for k in range(200)))
    pdbsqlite.uncertain_clusters(db, "t", "c")
    pdbsqlite.factor(db, "apart", "SELECT -60 FROM t a JOIN t b USING (c) WHERE a.id < b.id")
    pdbsqlite.factor(db, "twins", "SELECT 60 FROM t a JOIN t b ON b.id = a.id + 1 WHERE a.id % 2 = 0 AND a.c = b.c")
    (best,) = pdbsqlite.to_check(db, "SELECT 1 FROM t WHERE id = 7 AND c = 6")
    assert (best.name, json.loads(best.key), best.gain) == ("t.c", [6, 7], pytest.approx(0.25, abs=1e-9))


def test_a_chain_carries_influence_to_what_the_query_never_reads(db):
    table(db, "spin(id INTEGER PRIMARY KEY, up)", ((k, 0) for k in range(3000)))
    pdbsqlite.uncertain_column(db, "spin", "up", [0, 1])
    pdbsqlite.factor(db, "pull", "SELECT 3 FROM spin a JOIN spin b ON b.id = a.id + 1 AND a.up = b.up")
    found = pdbsqlite.influences(db, "SELECT 1 FROM spin WHERE id = 0 AND up", top=40)
    assert [row.key for row in found[1::2]] == list(range(40))
    assert [row.conditional for row in found[1::2]] == pytest.approx(
        (1 + math.tanh(1.5) ** np.arange(40)) / 2, abs=1e-9
    )


def test_a_nested_query_over_thousands_of_rows_is_exact(db):
    table(db, "part(id INTEGER PRIMARY KEY, kit, p)", ((k, k // 3, 0.9 + k % 7 / 100) for k in range(6000)))
    pdbsqlite.uncertain_rows(db, "part", "p")
    table(db, "need(id, kit)", ((k, k // 3) for k in range(6000)))
    query = "SELECT kit FROM need EXCEPT SELECT kit FROM need WHERE id NOT IN (SELECT id FROM part)"
    found, chances = pdbsqlite.influences(db, query), 0.9 + np.arange(6000) % 7 / 100
    assert len(found) == 12_000
    others = chances.reshape(-1, 3).prod(1).repeat(3) / chances
    assert [row.conditional for row in found] == pytest.approx(
        [row.setting * others[row.key] for row in found], abs=1e-9
    )


def test_noise_puts_no_stranger_on_the_list(db):
    """Rooms are independent, but without a lineage that is not known."""
    counts = rooms(db, 40, 6, -1.5, 0.5)
    query = "SELECT room FROM lamp WHERE place = 0 AND lit"
    found = pdbsqlite.influences(db, query, sampler="gibbs", evaluator="naive", tolerance=0.02, top=ALL)
    assert all((row.key - 1) // 6 == row.value for row in found)
    others = [row for row in found if (row.key - 1) % 6 and row.setting]
    assert len(others) > 100
    assert all(abs(row.conditional - all_lit(counts, 2) / all_lit(counts, 1)) <= Z * row.stderr for row in others)


def test_a_number_has_bands_and_bears_through_a_factor(db):
    table(db, "t(id INTEGER PRIMARY KEY, x)", [(1, 0), (2, 0), (3, 0)])
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 1)")
    pdbsqlite.factor(db, "near", "SELECT -pow(a.x - b.x, 2) FROM t a, t b WHERE a.id = 1 AND b.id = 2")
    found, sd = pdbsqlite.influences(db, "SELECT x FROM t WHERE id = 1", measures=1), math.sqrt(3 / 5)
    assert [row.key for row in found] == [1] * 4 + [2] * 4
    for row in found:
        low, high = (
            sign * math.inf if end is None else end / sd for sign, end in zip((-1, 1), json.loads(row.setting))
        )
        assert (
            abs(row.conditional - (1 if row.key == 1 else 2 / 3) * sd * stats.truncnorm(low, high).mean())
            <= Z * row.stderr
        )


def test_the_sql_forms(db):
    table(db, "s(name TEXT PRIMARY KEY, p)", [("wren", 0.5), ("owl", 0.2)])
    pdbsqlite.uncertain_rows(db, "s", "p")
    db.execute("""CREATE VIRTUAL TABLE i USING influences('SELECT name FROM s', '{top: 1}');
                  CREATE VIRTUAL TABLE c USING to_check('SELECT name FROM s');
                  CREATE VIRTUAL TABLE w USING worlds('SELECT name FROM s WHERE p = 0.5', '{samples: 50}')""")
    assert db.execute("SELECT * FROM i").fetchall()[:2] == [("wren", "s", "wren", k, 0.5, k, 0, 0.25) for k in (0, 1)]
    checks = [("s", "wren", 0.25), ("s", "owl", pytest.approx(0.16))]
    assert db.execute("SELECT * FROM c").fetchall() == checks
    assert db.execute("SELECT * FROM to_check('SELECT name FROM s')").fetchall() == checks
    assert db.execute("SELECT name, max(world) <= 50 FROM w").fetchall() == [("wren", 1)]
    counts = "SELECT measure, key FROM influences(?, '{measures: 2, top: 1}') WHERE setting"
    assert db.execute(counts, ["SELECT count(*) n, total(p) t FROM s"]).fetchall() == [("n", "wren"), ("t", "wren")]
    assert db.execute("SELECT * FROM influences('SELECT 1')").fetchall() == []
    frame = pdbsqlite.influences(db, "SELECT name FROM s").to_pandas()
    assert list(frame) == ["name:1", "name", "key", "setting", "chance", "conditional", "stderr", "gain"]
