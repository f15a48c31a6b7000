"""Counts, matchings and dependencies at sizes that no table could hold, against closed forms."""

import itertools
import random

import numpy as np
import pytest
from closed_forms import own_partners, table
from scipy.optimize import linear_sum_assignment
from worlds import Z

import pdbsqlite
from benchmarks.workloads.cleaning import CITIES, THREE, agreed_cities, dirty
from benchmarks.workloads.correlated import matched, matching


def chances(db, query, **options):
    return {row.value: (row.probability, row.stderr) for row in pdbsqlite.marginals(db, query, threads=1, **options)}


def assert_within_bars(found, truth, least=1e-9):
    for row, p in truth.items():
        probability, stderr = found.get(row, (0, least))
        assert abs(probability - p) <= Z * stderr + 1e-9, row


def is_exact(found):
    return not any(stderr for _, stderr in found.values())


@pytest.mark.parametrize("form", ["column", "having", "join"])
def test_a_matching_is_exact_in_any_words(db, form):
    truth = matched(db, matching(db, 12, form))
    found = chances(db, f"SELECT a, b FROM {'link' if form == 'column' else 'pair'}")
    assert is_exact(found)
    assert_within_bars(found, truth)


def links(db, offers, rule="SELECT 1 FROM link x JOIN link y ON x.b = y.b AND x.a < y.a"):
    """Every record starts with the same partner."""
    table(db, "offer(a INT, b INT, p REAL)", offers)
    db.execute("CREATE TABLE link(a INTEGER PRIMARY KEY, b INT); INSERT INTO link SELECT DISTINCT a, 0 FROM offer")
    pdbsqlite.uncertain_column(db, "link", "b", "SELECT * FROM offer")
    pdbsqlite.constraint(db, "once", rule)


def test_a_large_matching_is_crossed(db):
    truth = own_partners(db, 60, 30)
    found = chances(db, "SELECT a FROM link WHERE a = b", tolerance=0.02)
    assert not is_exact(found)
    assert_within_bars(found, truth)


def test_a_matching_of_rows_under_two_rules_is_crossed(db):
    n = 24
    table(db, "pair(a INT, b INT)", itertools.product(range(n), repeat=2))
    table(db, "record(id INTEGER PRIMARY KEY)", zip(range(n)))
    pdbsqlite.uncertain_rows(db, "pair", "0.5")
    for side in "ab":
        pdbsqlite.constraint(db, side, f"SELECT 1 FROM record WHERE (SELECT count(*) FROM pair WHERE {side} = id) <> 1")
    found = chances(db, "SELECT a, b FROM pair WHERE a < 3", tolerance=0.02)
    assert_within_bars(found, dict.fromkeys(itertools.product(range(3), range(n)), 1 / n))


def test_the_likeliest_assignment_is_exact(db):
    weight = np.random.default_rng(0).uniform(0.1, 1, (50, 50))
    links(db, ((a, b, float(p)) for (a, b), p in np.ndenumerate(weight)))
    best = linear_sum_assignment(np.log(weight), maximize=True)[1]
    assert [b for (b,) in pdbsqlite.most_likely(db, "SELECT b FROM link ORDER BY a")] == best.tolist()


def test_too_few_partners_are_proved_impossible(db):
    links(db, ((a, b, 1) for a in range(40) for b in range(39)))
    with pytest.raises(pdbsqlite.Error, match="no world is possible: constraint 'once'"):
        chances(db, "SELECT * FROM link")


@pytest.mark.parametrize("count", [500, pytest.param(50_000, marks=pytest.mark.soak)])
def test_the_likeliest_choice_of_k_is_the_top_k(db, count):
    scores = np.random.default_rng(1).normal(size=count)
    table(db, "item(id INTEGER PRIMARY KEY, score, picked)", zip(range(count), scores.tolist(), [0] * count))
    pdbsqlite.uncertain_column(db, "item", "picked", [0, 1])
    pdbsqlite.factor(db, "score", "SELECT score FROM item WHERE picked")
    pdbsqlite.constraint(db, "a tenth", f"SELECT sum(picked) AS n FROM item HAVING n <> {count // 10}")
    found = {key for (key,) in pdbsqlite.most_likely(db, "SELECT id FROM item WHERE picked")}
    assert found == set(np.argsort(scores)[-count // 10 :].tolist())


def test_a_fixed_sum_is_exact_and_gives_exact_means(db):
    rng = random.Random(2)
    amounts = [rng.randint(10, 300) for _ in range(18)]
    table(db, "invoice(id INTEGER PRIMARY KEY, amount, paid)", ((k, a, 0) for k, a in enumerate(amounts)))
    pdbsqlite.uncertain_column(db, "invoice", "paid", [0, 1])
    pdbsqlite.constraint(db, "adds up", "SELECT sum(amount * paid) AS total FROM invoice HAVING total <> 700")
    worlds = np.arange(2**18)[:, None] >> np.arange(18) & 1
    worlds = worlds[worlds @ amounts == 700]
    found = chances(db, "SELECT id FROM invoice WHERE paid")
    assert is_exact(found)
    assert_within_bars(found, dict(enumerate(worlds.mean(0))))
    (row,) = pdbsqlite.expectations(db, "SELECT sum(paid * id) FROM invoice")
    numbers = worlds @ np.arange(18)
    assert (row.mean, row.stderr) == (pytest.approx(numbers.mean()), 0)
    assert row.stddev == pytest.approx(numbers.std(), rel=0.03 * Z / 2)  # three tolerances are two standard errors


@pytest.mark.parametrize("amount", ["1", pytest.param("0.1 + id * 1e-9", marks=pytest.mark.soak)])
def test_evidence_about_a_count_of_tied_variables(db, amount):
    """The second kind of amount has too many totals for a count, so it stays a tally."""
    table(db, "circuit(id INTEGER PRIMARY KEY, switch, lamp)", ((k, 0, 0) for k in range(16)))
    for column in ("switch", "lamp"):
        pdbsqlite.uncertain_column(db, "circuit", column, [0, 1])
    pdbsqlite.constraint(db, "wired", "SELECT 1 FROM circuit WHERE switch <> lamp")
    given = f"SELECT 1 WHERE round((SELECT sum({amount}) FROM circuit WHERE lamp), 3) IN (4, 0.4)"
    found = chances(db, "SELECT id FROM circuit WHERE switch", given=given, tolerance=0.04)
    assert_within_bars(found, dict.fromkeys(range(16), 0.25))


@pytest.mark.parametrize(
    "rule",
    [
        None,
        "SELECT zip FROM address GROUP BY zip HAVING count(DISTINCT city) > 1",
        "SELECT 1 FROM address a WHERE EXISTS (SELECT 1 FROM address b WHERE b.zip = a.zip AND b.city <> a.city)",
    ],
)
def test_a_dependency_on_a_certain_key_is_exact(db, rule):
    dirty(db, 600, hard=True, per_zip=60)
    if rule:
        pdbsqlite.constraint(db, "zip gives city", rule)
    found = chances(db, CITIES)
    assert is_exact(found)
    assert_within_bars(found, agreed_cities(db, None))


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.soak
def test_a_dependency_on_an_uncertain_key_lists_no_pairs(db, hard):
    dirty(db, 300, hard=hard, columns=THREE)
    found = chances(db, "SELECT id, zip FROM address", max_matches=40_000, tolerance=0.03)  # there are 44,850 pairs
    assert sum(p for p, _ in found.values()) == pytest.approx(300)
    clashes = "SELECT 1 FROM address a JOIN address b USING (zip) WHERE a.city <> b.city"
    pdbsqlite.store_world(db, seconds=30)
    assert not hard or db.execute(clashes).get is None


def test_a_query_joins_only_rows_with_a_common_candidate(db):
    count = 3000
    table(
        db, "offer(id, zip, p)", ((k, (k + step) % count, p) for k in range(count) for step, p in ((0, 0.7), (1, 0.3)))
    )
    table(db, "address(id INTEGER PRIMARY KEY, zip)", ((k, k) for k in range(count)))
    pdbsqlite.uncertain_column(db, "address", "zip", "SELECT * FROM offer")
    query = "SELECT a.id, b.id FROM address a JOIN address b ON a.zip = b.zip AND a.id < b.id"
    found = chances(db, query, max_matches=10 * count)
    assert found == {pair: (pytest.approx(0.21), 0) for pair in [*itertools.pairwise(range(count)), (0, count - 1)]}


@pytest.mark.parametrize(
    ("left", "right"), [("INT", "TEXT"), ("TEXT COLLATE NOCASE", "TEXT"), ("TEXT", "TEXT COLLATE NOCASE"), ("", "REAL")]
)
@pytest.mark.parametrize("equals", ["=", "IS"])
def test_common_candidates_are_those_that_sqlite_finds_equal(db, left, right, equals):
    values = [None, "a", "A", 1, "1", "1.0", 2.0, *range(10, 60)]
    for name, kind in (("l", left), ("r", right)):
        table(db, f"{name}(id INTEGER PRIMARY KEY, x {kind})", enumerate(values))
        pdbsqlite.uncertain_column(db, name, "x", "SELECT 0, 0 WHERE 0")
    query = f"SELECT l.id, r.id FROM l JOIN r ON l.x {equals} r.x"
    assert set(chances(db, query, max_matches=1000)) == set(db.execute(query))


def test_a_view_follows_a_model_with_counts(db):
    dirty(db, 200, hard=False)
    pdbsqlite.materialize(db, "answer", CITIES)
    db.execute("UPDATE address SET zip = 'zip0' WHERE id < 3")
    pdbsqlite.refresh(db, "answer")
    found = {(key, city): (p, stderr) for key, city, p, stderr in db.execute("SELECT * FROM answer")}
    assert_within_bars(found, {row: p for row, (p, _) in chances(db, CITIES).items()}, least=0.01)
