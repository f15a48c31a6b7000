"""Questions about clusters, and views of them, are answered component by component."""

import math
import random
from dataclasses import replace

import pytest
from closed_forms import table
from scipy.stats import binom
from view_checks import stored
from worlds import Model, Z, assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._grounding import tabulating
from pdbsqlite._kinds.clusters import listing
from pdbsqlite._questions import choosing

TOGETHER = "FROM r x JOIN r y ON x.c = y.c AND x.id < y.id"
FACTORS = [
    ("factor", "SELECT w + 45 FROM pair JOIN r x ON x.id = a JOIN r y ON y.id = b WHERE x.c = y.c"),
    ("factor", f"SELECT -45 {TOGETHER}"),
]
COUNT, SPENT = "SELECT count(DISTINCT c) FROM r", "SELECT c, sum(spent) FROM r GROUP BY c"
DIVIDED = [
    COUNT,
    SPENT,
    "SELECT count(DISTINCT c), region FROM r GROUP BY region",
    "SELECT region, count(DISTINCT c) FROM r WHERE c <> id GROUP BY region",
    "SELECT region, sum(visits) FROM r WHERE c <> id GROUP BY region",
    "SELECT region, count(visits) FROM r WHERE c <> id GROUP BY region",
    "SELECT sum(visits) FROM r WHERE c <> id",
    "SELECT sum(n) FROM (SELECT sum(visits) AS n FROM r GROUP BY c HAVING count(*) > 1)",
    "SELECT count(*) FROM r GROUP BY c",
    "SELECT count(DISTINCT c) FROM r GROUP BY region",
    "SELECT c, count(*), avg(spent), min(region), max(visits) FROM r GROUP BY c",
    "SELECT id, row_number() OVER (PARTITION BY c ORDER BY id) FROM r",
]
MAY_BE_ONE_UNIT = [
    "SELECT c FROM r GROUP BY c HAVING sum(spent) > 0.6",
    "SELECT region, count(DISTINCT c) FROM r GROUP BY region HAVING count(DISTINCT c) > 1",
    "SELECT sum(spent) FROM r WHERE c = id",
    "SELECT c FROM r GROUP BY c ORDER BY sum(spent) DESC, c LIMIT 2",
]
QUERIES = DIVIDED + MAY_BE_ONE_UNIT
WRITES = [
    "UPDATE pair SET w = w + 1 WHERE b = 2",
    "UPDATE r SET spent = 0.7, visits = -visits WHERE id = 5",
    "UPDATE r SET region = 'w' WHERE id = 1",
    "INSERT INTO pair VALUES (3, 6, 0.5)",
    "DELETE FROM r WHERE id = 4",
    "INSERT INTO r VALUES (0, 'n', 0.2, 1, NULL); INSERT INTO pair VALUES (0, 5, -0.3)",
]


def small_model(seed):
    rng, regions, visits = random.Random(seed), ["NULL", "'n'", "'s'"], ["NULL", -1, 1, 2]
    rows = ", ".join(
        f"({k}, {rng.choice(regions)}, {rng.randrange(1, 6) / 10}, {rng.choice(visits)}, NULL)" for k in range(1, 7)
    )
    pairs = ", ".join(f"({a}, {b}, {rng.gauss(0, 1)})" for a, b in ((1, 2), (1, 3), (2, 3), (4, 5)))
    setup = f"""CREATE TABLE r(id INTEGER PRIMARY KEY, region TEXT, spent REAL, visits INT, c INTEGER);
                CREATE TABLE pair(a, b, w); INSERT INTO pair VALUES {pairs}; INSERT INTO r VALUES {rows};"""
    return Model(setup, clusters=[("r", "c")], factors=FACTORS)


def listing_at_most(groupings, clusters, monkeypatch):
    monkeypatch.setattr(tabulating, "_MOST_LISTED_WHOLE", 0)
    monkeypatch.setattr(choosing, "MOST_WORLDS", 0)
    monkeypatch.setattr(listing, "MOST_GROUPINGS", groupings)
    monkeypatch.setattr(listing, "MOST_CLUSTERS", clusters)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("groupings", [listing.MOST_GROUPINGS, 2])
@pytest.mark.every(7)
def test_views_follow_writes_as_listed_worlds_say(seed, groupings, monkeypatch):
    listing_at_most(groupings, listing.MOST_CLUSTERS, monkeypatch)
    check = assert_exact if groupings > 2 else lambda found, truth: assert_close(found, truth, 2500)
    model = small_model(seed)
    db = model.connect()
    for place, query in enumerate(QUERIES):
        pdbsqlite.materialize(db, f"v{place}", query)
    for write in WRITES:
        db.execute(write)
        model = replace(model, setup=f"{model.setup} {write};")
        for place, (query, truth) in enumerate(zip(QUERIES, model.truths(QUERIES))):
            summary = pdbsqlite.refresh(db, f"v{place}")
            assert summary["method"] == "incremental" or write != WRITES[0] or query in MAY_BE_ONE_UNIT, query
            check(stored(db, f"v{place}"), truth)
            check(estimates(db, query), truth)


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE pair SET w = w + 2 WHERE b = 2",
        "UPDATE r SET spent = 0.9 WHERE id = 2",
        ("constraint", f"SELECT 1 {TOGETHER} WHERE x.id / 3 = y.id / 3"),
        ("constraint", f"SELECT 1 {TOGETHER} WHERE x.id + y.id = 3"),
        ("constraint", "SELECT 1 FROM r x, r y WHERE x.id = 1 AND y.id = 2 AND x.c <> y.c"),
        ("constraint", "SELECT 1 FROM r GROUP BY c HAVING count(*) > 2"),
        ("factor", "SELECT -2 * count(DISTINCT c) FROM r"),
        ("factor", f"SELECT 1.5 {TOGETHER}"),
    ],
)
@pytest.mark.every(3)
def test_a_view_sees_any_change_to_a_sampled_component(change, monkeypatch):
    listing_at_most(2, 1, monkeypatch)
    model, queries = small_model(0), [COUNT, SPENT, f"SELECT x.id, y.id {TOGETHER}"]
    model = replace(model, setup=f"{model.setup} INSERT INTO pair VALUES (3, 6, 0.5), (2, 6, 0.3), (1, 6, 0);")
    db = model.connect()
    for place, query in enumerate(queries):
        assert "moved by a chain" in pdbsqlite.explain(db, query)
        pdbsqlite.materialize(db, f"v{place}", query)
    if isinstance(change, str):
        db.execute(change)
        model = replace(model, setup=f"{model.setup} {change};")
    else:
        getattr(pdbsqlite, change[0])(db, "more", change[1])
        model = replace(model, factors=[*model.factors, change])
    for place, truth in enumerate(model.truths(queries)):
        pdbsqlite.refresh(db, f"v{place}")
        assert_close(stored(db, f"v{place}"), truth, 2500)


def couples(db, count):
    """Records 2k and 2k + 1 are one entity with the chance 1/4."""
    rows = ((k, "ns"[k // 2 % 2], 0.1 * (k % 7), None) for k in range(2 * count))
    table(db, "r(id INTEGER PRIMARY KEY, region TEXT, spent REAL, c INTEGER)", rows)
    table(db, "pair(a INTEGER, b INTEGER, w)", ((2 * k, 2 * k + 1, -math.log(3)) for k in range(count)))
    pdbsqlite.uncertain_clusters(db, "r", "c")
    for place, (_, select) in enumerate(FACTORS):
        pdbsqlite.factor(db, f"f{place}", select)


def test_counts_of_thousands_of_entities_are_binomials(db):
    couples(db, 3000)
    query = "SELECT region, count(DISTINCT c) FROM r GROUP BY region"
    pdbsqlite.materialize(db, "v", query)
    db.execute("DELETE FROM pair WHERE a = 0")
    summary, found = pdbsqlite.refresh(db, "v"), stored(db, "v")
    assert summary["method"] == "incremental"
    assert summary["written"] < 0.6 * len(found)  # the other region's rows stay
    for answer in (found, estimates(db, query)):
        assert sum(p for p, _ in answer.values()) == pytest.approx(2)
        for (region, count), own in answer.items():
            assert own == (pytest.approx(binom.pmf(3000 - count, 1500 - (region == "n"), 0.25)), 0)


def test_one_entity_s_totals_are_rewritten_alone(db):
    couples(db, 3000)
    pdbsqlite.materialize(db, "v", SPENT)
    db.execute("UPDATE r SET spent = 9 WHERE id = 11")
    assert pdbsqlite.refresh(db, "v")["written"] == 4  # two rows go, and two come
    spent = dict(db.execute("SELECT id, spent FROM r"))
    truth = {(k, own): 0.75 for k, own in spent.items()}
    for k in range(0, 6000, 2):
        truth[k, spent[k] + spent[k + 1]] = truth.get((k, spent[k] + spent[k + 1]), 0) + 0.25
    assert_exact(stored(db, "v"), truth)


def test_a_total_that_is_the_same_in_every_world_is_certain(db):
    couples(db, 20)
    assert estimates(db, "SELECT sum(n) FROM (SELECT count(*) AS n FROM r GROUP BY c)") == {(40,): (1, 0)}


def test_a_view_goes_between_a_total_and_a_union(db):
    """With one open component there is nothing to add up."""
    couples(db, 20)
    db.execute("DELETE FROM pair WHERE a > 2")
    pdbsqlite.materialize(db, "v", COUNT)
    for write, open_pairs in (("DELETE FROM pair WHERE a = 2", 1), ("DELETE FROM pair", 0)):
        db.execute(write)
        pdbsqlite.refresh(db, "v")
        assert_exact(stored(db, "v"), {(40 - k,): binom.pmf(k, open_pairs, 0.25) for k in range(open_pairs + 1)})
    db.execute("INSERT INTO pair VALUES (0, 1, 0), (2, 3, 0)")
    pdbsqlite.refresh(db, "v")
    assert_exact(stored(db, "v"), {(40,): 0.25, (39,): 0.5, (38,): 0.25})
    db.execute("DELETE FROM r")
    pdbsqlite.refresh(db, "v")
    assert stored(db, "v") == {(0,): (1, 0)}


def test_only_the_dense_component_that_changed_is_sampled_again(db):
    """In each, all groupings of twelve records are equally likely, so the answers are ratios of Bell's numbers."""
    couples(db, 200)
    db.execute("DELETE FROM pair WHERE a < 24")
    db.execute(
        "INSERT INTO pair SELECT x.id, y.id, 0 FROM r x, r y WHERE x.id < y.id AND y.id < 24 AND x.id / 12 = y.id / 12"
    )
    pairs, bell = f"SELECT x.id, y.id {TOGETHER}", (115975, 678570, 4213597, 27644437)
    for name, query in (("pairs", pairs), ("entities", COUNT)):
        pdbsqlite.materialize(db, name, query, tolerance=0.03)
    before = stored(db, "pairs")
    db.execute("DELETE FROM r WHERE id = 23")
    assert [pdbsqlite.refresh(db, name)["method"] for name in ("pairs", "entities")] == ["incremental"] * 2
    after = stored(db, "pairs")
    assert {first // 12 for first, second in after if after[first, second] != before[first, second]} == {1}
    for row, truth in (((0, 1), bell[1] / bell[2]), ((12, 13), bell[0] / bell[1])):
        assert abs(after[row][0] - truth) <= Z * after[row][1] <= Z * 0.03
    mean = sum(count * p for (count,), (p, _) in stored(db, "entities").items())
    truth = bell[3] / bell[2] + bell[2] / bell[1] - 2 + 188 * 1.75
    assert abs(mean - truth) <= Z * math.sqrt((1.27 + 1.19) * 4 * 0.03**2)  # the two counts' variances, over the worlds
    assert pdbsqlite.refresh(db, "pairs", tolerance=0.015)["method"] == "tightened"
    probability, stderr = stored(db, "pairs")[0, 1]
    assert abs(probability - bell[1] / bell[2]) <= Z * stderr <= Z * 0.015


def test_a_sampled_unit_may_hide_a_row_that_another_yields(db):
    couples(db, 40)
    db.execute("DELETE FROM pair WHERE a < 12; UPDATE r SET spent = 7 WHERE id = 50")
    db.execute("INSERT INTO pair SELECT x.id, y.id, 0 FROM r x, r y WHERE x.id < y.id AND y.id < 12")
    for query, row, is_exact in ((SPENT, (50, 7), True), ("SELECT sum(spent) FROM r GROUP BY c", (7,), False)):
        pdbsqlite.materialize(db, f"v{is_exact}", query, tolerance=0.05)
        for probability, stderr in (stored(db, f"v{is_exact}")[row], estimates(db, query, tolerance=0.05)[row]):
            assert (probability, stderr == 0) == (pytest.approx(0.75), is_exact)
