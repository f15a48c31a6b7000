"""Log weights so large that sums with them round: the answer is that of exact arithmetic, or is refused."""

import math
import random

import pytest
from worlds import Model, assert_close, assert_exact, estimates

import pdbsqlite

PAIR = "FROM t a JOIN t b ON b.id = a.id + 1"
GROUP = "FROM t a JOIN t b USING (g) WHERE a.id < b.id"
LINK = "FROM t a JOIN t b ON a.id = {} AND b.id = {} AND a.x {} b.x"
SMALL = ["SELECT 0.3 * id FROM t WHERE x = 1", f"SELECT 0.7 {PAIR} WHERE a.x < b.x"]
QUERIES = ["SELECT id, x FROM t", f"SELECT a.id {PAIR} WHERE a.x = b.x", "SELECT sum(x) FROM t"]
REFUSAL = "factor 'f0'.*: log weights this large .* -9e999 or pdb_constraint"


def model(factors, rows=4, domain="[0, 1, 2]"):
    values = ", ".join(f"({row}, 1)" for row in range(1, rows + 1))
    setup = f"CREATE TABLE t(id INTEGER PRIMARY KEY, g, x); INSERT INTO t(id, g) VALUES {values}"
    declared = {"columns": [("t", "x", domain, None)]} if domain else {"clusters": [("t", "x")]}
    return Model(setup, factors=[("factor", select) for select in factors], **declared)


HANDLED = {
    "a constant": ["SELECT 1e17 FROM t WHERE x >= 0"],
    "constants of many sizes": [
        f"SELECT {size} FROM t WHERE x >= 0" for size in ("1e200", "-1e40", "3e19", "1e15 + 0.5")
    ],
    "cancelling": ["SELECT 1e17 FROM t WHERE x = 1", "SELECT -1e17 FROM t WHERE x = 1"],
    "a reward for two values": ["SELECT 1e17 FROM t WHERE x > 0"],
    "a penalty": [f"SELECT -1e30 {PAIR} WHERE a.x = b.x"],
    "a reward for pairs": [f"SELECT 1e15 {PAIR} WHERE a.x <= b.x"],
    "a million for pairs": [f"SELECT 1e6 {PAIR} WHERE a.x <> b.x", "SELECT 1e6 FROM t WHERE x = 0"],
    "a group": [f"SELECT 1e15 {GROUP} AND a.x = b.x"],
    "an aggregate": ["SELECT 1e17 * (sum(x) > 4) FROM t"],
    "rows run in full": ["SELECT DISTINCT iif(x >= 0, 1e17, 0) FROM t UNION SELECT max(x) FROM t"],
}


@pytest.mark.parametrize("name", HANDLED)
def test_handled(name):
    listed = model(HANDLED[name] + SMALL)
    db = listed.connect()
    for query, truth in zip(QUERIES, listed.truths(QUERIES)):
        assert_exact(estimates(db, query), truth)
    likeliest = max(listed.worlds(QUERIES[:1]), key=lambda world: world[0])
    assert listed.truth("SELECT group_concat(x) FROM t")[
        (pdbsqlite.most_likely(db, "SELECT group_concat(x) FROM t")[0][0],)
    ] == pytest.approx(likeliest[0])


@pytest.mark.parametrize("sampler", ["block", "gibbs", "metropolis"])
def test_samplers(sampler):
    listed = model(["SELECT 1e17 FROM t WHERE x > 0", f"SELECT 1e15 {GROUP} AND a.x + b.x > 0", *SMALL])
    assert_close(estimates(listed.connect(), QUERIES[0], sampler=sampler, samples=4000), listed.truth(QUERIES[0]), 4000)


def test_evidence_that_leaves_only_penalised_values():
    listed, given = model(["SELECT -1e30 FROM t WHERE x > 0", *SMALL]), "SELECT 1 FROM t WHERE id = 2 AND x > 0"
    assert_exact(estimates(listed.connect(), QUERIES[0], given=given), listed.truth(QUERIES[0], given))


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.every(2)
def test_random_models_are_right_or_refused(seed):
    rng = random.Random(seed)
    shapes = ["FROM t WHERE x = {}", f"{PAIR} WHERE a.x + b.x > {{}}", f"{GROUP} AND a.x - b.x <> {{}}"]
    sizes = [1e6, -1e6, 1e12, -1e15, 1e15, 1e17, -1e30]
    huge = [f"SELECT {rng.choice(sizes)} {rng.choice(shapes).format(rng.randrange(3))}" for _ in range(2)]
    listed = model(huge + SMALL)
    try:
        found = estimates(listed.connect(), QUERIES[1])
    except pdbsqlite.Error as error:
        assert "log weights this large" in str(error)
    else:
        truth = listed.truth(QUERIES[1])
        assert {row: found.get(row, (0, 0))[0] for row in truth} == pytest.approx(truth, abs=1e-6)


def test_conflicts_are_refused_only_where_they_are_seen():
    db = model([f"SELECT 1e15 {GROUP} AND b.id < 4 AND a.x <> b.x", SMALL[0]], domain="[0, 1]").connect()
    for ask in (pdbsqlite.marginals, pdbsqlite.most_likely):
        with pytest.raises(pdbsqlite.Error, match=REFUSAL):
            ask(db, QUERIES[0])
    with pytest.raises(pdbsqlite.Error, match=REFUSAL):
        pdbsqlite.store_world(db)
    assert_exact(estimates(db, "SELECT x FROM t WHERE id = 4 AND x"), {(1,): 1 / (1 + math.exp(-1.2))})


def test_a_difference_of_large_totals_is_not_taken_for_exact():
    listed = model([f"SELECT 1e9 {GROUP} AND a.x <> b.x", "SELECT -14 FROM t WHERE id < 3 AND x"], domain="[0, 1]")
    query = "SELECT 1 FROM t a, t b WHERE a.id = 1 AND b.id = 2 AND a.x AND b.x"
    assert estimates(listed.connect(), query)[1,][0] == pytest.approx(listed.truth(query)[1,], rel=1e-5, abs=0)


@pytest.mark.parametrize("weight", ["1e17 + 0 * sum(x)", "-1e17 - sum(x)"])
def test_wide_aggregates_are_refused(weight):
    with pytest.raises(pdbsqlite.Error, match=REFUSAL):
        estimates(model([f"SELECT {weight} FROM t"], 20, "[0, 1]").connect(), QUERIES[0], samples=100)


def test_a_wide_aggregate_with_a_penalty_that_can_be_avoided():
    db = model(["SELECT -1e30 * abs(sum(x) - 19) FROM t"], 20, "[0, 1]").connect()
    assert list(estimates(db, "SELECT sum(x) FROM t", samples=400)) == [(19,)]


@pytest.mark.parametrize(
    "factors",
    [
        [f"SELECT 1e17 {LINK.format(1, 2, '=')}"],
        [f"SELECT -1e30 {LINK.format(1, 2, '<>')}", f"SELECT -1e30 {LINK.format(1, 3, '=')}"],
        [f"SELECT 1e17 {LINK.format(3, 2, '=')}", f"SELECT 1e17 {LINK.format(2, 3, '<>')}"],
        ["SELECT -1e30 * (count(*) <> 2) FROM t GROUP BY x"],
        ["SELECT -1e30 * (max(x) > 2) FROM t"],
    ],
)
def test_clusters(factors):
    listed = model([f"SELECT 0.4 * a.id {PAIR} AND a.x = b.x", *factors], domain=None)
    assert_exact(estimates(listed.connect(), QUERIES[0]), listed.truth(QUERIES[0]))


@pytest.mark.parametrize(
    "factors",
    [
        [f"SELECT 1e15 {PAIR} AND a.x = b.x", f"SELECT -1e15 {LINK.format(1, 3, '=')}"],
        ["SELECT 1e17 * count(*) FROM t GROUP BY x"],
        ["SELECT -1e17 * count(*) FROM t GROUP BY x"],
        ["SELECT 1e17 + 0 * max(x) FROM t"],
        ["SELECT -1e17 + 0 * max(x) FROM t"],
    ],
)
def test_clusters_that_are_refused(factors):
    with pytest.raises(pdbsqlite.Error, match=REFUSAL):
        estimates(model(factors, domain=None).connect(), QUERIES[0])


@pytest.mark.parametrize("domain", ["[0, 1]", None])
def test_labels_that_take_a_huge_penalty(domain):
    db = model([f"SELECT -1e30 {LINK.format(1, 2, '=')}"], domain=domain).connect()
    pdbsqlite.feature(db, "agree", f"SELECT 1 {PAIR} AND a.x = b.x")
    with pytest.raises(pdbsqlite.Error, match=r"factor 'f0': .* conflict with the labels in t\.g"):
        pdbsqlite.train(db, "t", "x", "g")
    db.execute("UPDATE t SET g = 0 WHERE id = 1")
    assert -4 < pdbsqlite.train(db, "t", "x", "g")["log_likelihood"] < 0
    assert db.execute("SELECT weight FROM pdb_weights").get > 0.5


def test_a_python_factor_that_drowns_the_others():
    db = model(SMALL).connect()
    with pytest.raises(pdbsqlite.Error, match="log weights this large"):
        estimates(db, QUERIES[0], factors=[([("t.x", 1)], lambda _: 1e17)])
    assert list(estimates(db, "SELECT x FROM t WHERE id = 1", factors=[([("t.x", 1)], lambda x: -1e30 * x)])) == [(0,)]
