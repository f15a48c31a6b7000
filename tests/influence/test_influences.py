"""Influences beside listed worlds, and at middle sizes beside closed forms."""

import json
import math
import os
from collections import defaultdict
from unittest.mock import patch

import numpy as np
import pytest
from closed_forms import all_lit, rooms, table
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
    is_whole = is_exact(result) and samples is None
    for pair, settings in found.items():
        gain, true = truth[pair]
        assert gain > 1e-25, (query, pair)
        assert set(settings) == set(true) if is_exact(settings.values()) else set(settings) <= set(true)
        for setting, row in settings.items():
            if row.stderr == 0:
                assert (row.chance, row.conditional, row.gain) == pytest.approx((*true[setting], gain), abs=1e-9), query
            else:
                assert abs(row.conditional - true[setting][1]) <= Z * row.stderr + Z**2 / 3 / (
                    row.chance * SAMPLES
                ) * max(1, *(abs(given) for _, given in true.values())), (query, pair)
    if is_whole:
        assert {pair for pair, (gain, _) in truth.items() if gain > 1e-12} <= set(found), query
        totals = defaultdict(float)
        for (_, *fact), (gain, _) in truth.items():
            totals[*fact] += gain
        checks = pdbsqlite.to_check(db, query, top=2, **options)
        assert [row.gain for row in checks] == pytest.approx([totals[row[:2]] for row in checks], abs=1e-9)
        assert [row.gain for row in checks] == pytest.approx(sorted(totals.values())[::-1][: len(checks)], abs=1e-9)
    return is_whole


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


def is_exact(answer):
    return all(row.stderr == 0 for row in answer)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(12)
@pytest.mark.parametrize("lacking", ["by_gates", "by_convolution"])
def test_exact_wherever_the_answer_is(seed, lacking, monkeypatch):
    """Neither may list worlds. Each way is checked alone too."""
    monkeypatch.setattr(Solver, "by_listing", declining)
    monkeypatch.setattr("pdbsqlite._questions.choosing.MOST_WORLDS", 0)
    monkeypatch.setattr("pdbsqlite._questions.approach.MOST_WORLDS", 0)
    (model, composer), (tied, rng) = independent_model(seed), random_model(seed)
    own = [composer.select(number % 2 + 1) for number in range(6)]
    for source, asked, facts in ((model, own + SHAPES, OF_U), (tied, queries(rng, COMPILED, 4), OF_T)):
        db = source.connect()
        for query, worlds in cases(source, asked, facts):
            truth = truths(worlds)
            with patch.object(Solver, lacking, declining):
                check(db, query, truth, SAMPLES)
            if lacking == "by_gates" and is_exact(pdbsqlite.marginals(db, query, samples=SAMPLES)):
                assert check(db, query, truth), query
    db = model.connect()
    for query, worlds in cases(model, RATIOS if lacking == "by_gates" else [], OF_U):
        is_solved = is_exact(pdbsqlite.expectations(db, query, samples=SAMPLES))
        assert check(db, query, truths(worlds, True), None if is_solved else SAMPLES, measures=1) == is_solved, query


RATIOS = ["SELECT g, avg(n) FROM r GROUP BY g", "SELECT avg(coalesce(x, 1)) FROM u", "SELECT sum(x) * count(x) FROM u"]
SHAPES = [
    "SELECT id FROM r ORDER BY w, id LIMIT 2 OFFSET 1",
    "SELECT max(x) FROM u",
    "SELECT g, min(x) FROM u GROUP BY g",
    "SELECT count(*), sum(x) FROM u WHERE x > 0",
    "SELECT count(*) FROM r GROUP BY g",
    "SELECT g FROM r GROUP BY g HAVING avg(n) > 1",
]


SUMS = [
    "SELECT g, sum(x) FROM u GROUP BY g",
    "SELECT r.g, total(w * x) - count(*) FROM r JOIN u USING (id) GROUP BY 1",
    "SELECT id, x FROM u",
    "SELECT max(x) FROM u",
    "SELECT sum(w) + 1 FROM r",
    "SELECT count(*) FROM r WHERE NOT EXISTS (SELECT 1 FROM u WHERE x = r.g)",
]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every(12)
def test_measures(seed):
    model = independent_model(seed)[0]
    db = model.connect()
    for query, worlds in cases(model, [*SUMS, *RATIOS], OF_U):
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
        with patch.object(Inquiry, "_solve", lambda _: False):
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


def scattered(db, count):
    chances = 0.05 + 0.5 * (np.arange(count) * 0.618 % 1)
    table(db, "s(id INTEGER PRIMARY KEY, p)", enumerate(chances.tolist()))
    pdbsqlite.uncertain_rows(db, "s", "p")
    return chances


def masses(chances):
    found = np.ones(1)
    for chance in chances:
        found = np.convolve(found, [1 - chance, chance])
    return found


def test_a_count_of_hundreds_is_exact_in_its_tails_too(db):
    chances = scattered(db, 400)
    found = pdbsqlite.influences(db, "SELECT count(*) FROM s", top=1)
    others = {key: np.append(masses(np.delete(chances, key)), 0) for key in {row.key for row in found}}
    assert len(found) > 500
    assert [row.conditional for row in found] == pytest.approx(
        [others[row.key][row.value - row.setting] for row in found], rel=1e-7, abs=1e-99
    )
    found = pdbsqlite.influences(db, "SELECT 1 FROM s GROUP BY p > 0 HAVING count(*) > 130", top=ALL)
    assert len(found) == 800
    assert [row.conditional for row in found[::37]] == pytest.approx(
        [masses(np.delete(chances, row.key))[131 - row.setting :].sum() for row in found[::37]], abs=1e-9
    )


def test_a_limit_and_a_maximum_over_thousands_of_rows_are_exact(db):
    chances = scattered(db, 5000)
    found = [
        row for row in pdbsqlite.influences(db, "SELECT id FROM s ORDER BY id LIMIT 10", top=2) if row.key < row.value
    ]
    assert len(found) > 1000
    assert [row.conditional for row in found[::19]] == pytest.approx(
        [
            chances[row.value] * masses(np.delete(chances[: row.value], row.key))[: 10 - row.setting].sum()
            for row in found[::19]
        ],
        rel=1e-7,
        abs=1e-99,
    )
    found = pdbsqlite.influences(db, "SELECT min(id) FROM s", measures=1)
    assert len(found) == 20
    for row in found:
        given = np.where(np.arange(5000) == row.key, row.setting, chances)
        assert row.conditional == pytest.approx(
            np.arange(5000) @ (given * np.append(1, np.cumprod(1 - given)[:-1])), abs=1e-9
        )


def test_the_rows_that_can_be_exact_are(db):
    """The first room is too wide for elimination."""
    table(db, "lamp(id INTEGER PRIMARY KEY, room, lit)", ((k, max(k - 59, 0), 0) for k in range(63)))
    pdbsqlite.uncertain_column(db, "lamp", "lit", [0, 1])
    pdbsqlite.factor(
        db, "pull", "SELECT 0.01 * sin(a.id * b.id) FROM lamp a JOIN lamp b USING (room, lit) WHERE a.id < b.id"
    )
    for query in (
        "SELECT room FROM lamp WHERE lit AND id > 58",
        "SELECT room FROM lamp WHERE id > 58 EXCEPT SELECT room FROM lamp WHERE id > 58 AND NOT lit",
    ):
        found = pdbsqlite.influences(db, query, top=1, samples=SAMPLES)
        assert sorted((row.value, row.key, row.setting, row.stderr > 0) for row in found) == [
            (room, 59 + room, lit, room == 0) for room in range(4) for lit in (0, 1)
        ]
        assert [row.conditional for row in found] == pytest.approx([row.setting for row in found], abs=1e-9)
        assert [row.gain for row in pdbsqlite.to_check(db, query, top=4, samples=SAMPLES)] == pytest.approx(
            [0.25] * 4, abs=Z**2 / 4 / SAMPLES
        )


def test_clusters_of_eight_rows_are_exact(db):
    """Every grouping is as likely, so each is counted by Stirling's numbers."""
    table(db, "t(id INTEGER PRIMARY KEY, c)", ((k, None) for k in range(24)))
    pdbsqlite.uncertain_clusters(db, "t", "c")
    pdbsqlite.factor(db, "apart", "SELECT -60 FROM t a JOIN t b USING (c) WHERE a.id < b.id")
    pdbsqlite.factor(db, "near", "SELECT 60 FROM t a JOIN t b ON a.id / 8 = b.id / 8 AND a.c = b.c WHERE a.id < b.id")
    found = pdbsqlite.influences(db, "SELECT count(DISTINCT c) FROM t", measures=1, top=ALL)
    bell = {7: 877, 8: 4140, 9: 21147}  # the groupings of n rows have bell[n + 1] - bell[n] clusters in all
    mean, together, chance = bell[9] / bell[8] - 1, bell[8] / bell[7] - 1, bell[7] / bell[8]
    given = [(mean - chance * together) / (1 - chance), together]
    assert len(found) == 3 * 28 * 2
    assert [row.conditional for row in found] == pytest.approx(
        [2 * mean + given[row.setting] for row in found], abs=1e-8
    )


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
    found, pull = pdbsqlite.influences(db, "SELECT sum(up) FROM spin", measures=1, top=3000), math.tanh(1.5)
    reach = [(1 + pull - pull ** (row.key + 1) - pull ** (3000 - row.key)) / (1 - pull) for row in found]
    assert len(found) == 6000
    assert [row.conditional for row in found] == pytest.approx(
        [1500 + (row.setting - 0.5) * own for row, own in zip(found, reach)], rel=1e-10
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
