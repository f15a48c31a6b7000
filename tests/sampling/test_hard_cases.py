"""Models on which samplers are known to go wrong."""

import json
import math
import warnings

import numpy as np
import pytest
from worlds import Model, assert_close, assert_exact, estimates

import pdbsqlite
from pdbsqlite._execution import batches

SAMPLERS = ["block", "gibbs", "metropolis"]
ONES = "SELECT id FROM t WHERE x = 1"


def bits(db, count, *factors, domain=(0, 1)):
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, x INTEGER)")
    db.executemany("INSERT INTO t VALUES (?, 0)", zip(range(1, count + 1)))
    pdbsqlite.uncertain_column(db, "t", "x", domain)
    for number, select in enumerate(factors):
        pdbsqlite.factor(db, f"f{number}", select)
    return db


def neighbours(weight, condition="a.x = b.x"):
    return f"SELECT {weight} FROM t a JOIN t b ON b.id = a.id + 1 WHERE {condition}"


@pytest.mark.soak
def test_published_answers(data):
    for case in json.loads((data / "known_answers.json").read_text()):
        db = pdbsqlite.connect()
        db.execute(case["setup"]).fetchall()
        truth = {tuple(row[:-1]): row[-1] for row in case["expected"]}
        assert_exact(estimates(db, case["query"], given=case.get("given")), truth)
        for sampler in SAMPLERS:
            assert_close(
                estimates(db, case["query"], given=case.get("given"), sampler=sampler, samples=3000), truth, 3000
            )


@pytest.mark.parametrize("count", [2, 200])
@pytest.mark.parametrize(
    "pairs", ["t a, t b WHERE a.id < b.id AND", "edge JOIN t a ON a.id = l JOIN t b ON b.id = r WHERE"]
)
def test_a_tight_clique_is_right_or_says_it_is_not(db, count, pairs):
    bits(db, count).execute("CREATE TABLE edge AS SELECT a.id AS l, b.id AS r FROM t a, t b WHERE a.id < b.id")
    pdbsqlite.factor(db, "glue", f"SELECT 50 FROM {pairs} a.x = b.x")
    truth = {(k + 1,): 0.5 for k in range(count)}
    assert_close(estimates(db, ONES, tolerance=0.02), truth, 625)
    assert_close(estimates(db, ONES, sampler="block", samples=1000), truth, 1000)
    for sampler in ("gibbs", "metropolis"):
        with pytest.warns(pdbsqlite.ConvergenceWarning, match=r"chains disagree on rows \d+ .*Try the default sampler"):
            stuck = estimates(db, ONES, sampler=sampler, samples=400)
        assert all(stderr > 0.2 for _, stderr in stuck.values())


@pytest.mark.parametrize("sampler", ["auto", "block"])
@pytest.mark.parametrize(
    "form",
    [
        "SELECT 1 FROM c a JOIN c b USING ({}) WHERE a.id < b.id AND a.v = b.v",
        "SELECT 1 FROM c GROUP BY {}, v HAVING count(*) > 1",
    ],
)
def test_a_sudoku_with_two_solutions(db, form, sampler):
    db.execute("CREATE TABLE c(id INTEGER PRIMARY KEY, row, col, box, v)")
    cells = ".2.4.4.2214343.."
    db.executemany(
        "INSERT INTO c VALUES (?1, ?1 / 4, ?1 % 4, ?1 / 8 * 2 + ?1 % 4 / 2, nullif(?2, 0))",
        enumerate(map(int, cells.replace(".", "0"))),
    )
    pdbsqlite.uncertain_column(db, "c", "v", [1, 2, 3, 4], "v IS NULL")
    for unit in ("row", "col", "box"):
        pdbsqlite.constraint(db, unit, form.format(unit))
    truth = {(k, int(v)): 1 for k, v in enumerate("1234341221434321") if k not in (0, 2, 4, 6)}
    truth |= {(k, v): 0.5 for k in (0, 2, 4, 6) for v in (1, 3)}
    assert_close(estimates(db, "SELECT id, v FROM c", sampler=sampler), truth, 2500)


@pytest.mark.parametrize("sampler", ["auto", "block"])
def test_a_chain_of_xor_constraints(db, sampler):
    bits(db, 300, "SELECT x FROM t WHERE id = 1")
    pdbsqlite.constraint(
        db,
        "xor",
        "SELECT 1 FROM t a JOIN t b ON b.id = a.id + 1 JOIN t c ON c.id = b.id + 1 WHERE (a.x + b.x + c.x) % 2 = 0",
    )
    first = 1 / (1 + math.exp(-1))
    assert_close(
        estimates(db, ONES, sampler=sampler), {(k,): first if k % 3 == 1 else 0.5 for k in range(1, 301)}, 2500
    )


@pytest.mark.parametrize("sampler", ["auto", *SAMPLERS])
@pytest.mark.parametrize("length", [2, 3])
def test_huge_weights_that_cancel(sampler, length):
    model = Model(
        "CREATE TABLE t(id INTEGER PRIMARY KEY, x); INSERT INTO t(id) VALUES (1), (2), (3)",
        columns=[("t", "x", "[0, 1, 2]", None)],
        factors=[
            ("factor", "SELECT 1000 * (x = 0) - 1000 * (x = 2) + x * id / 4.0 FROM t"),
            (
                "factor",
                f"SELECT -1000 * (a.x = 0) + 1000 * (a.x = 2) + (a.x = b.x) "
                f"FROM t a JOIN t b ON b.id = a.id % 3 + 1 AND a.id <= {length}",
            ),
        ],
    )
    truth = model.truth("SELECT id, x FROM t")
    assert_close(estimates(model.connect(), "SELECT id, x FROM t", sampler=sampler, samples=20_000), truth, 20_000)


@pytest.mark.soak
def test_a_long_chain_whose_ends_pull_against_each_other(db):
    bits(
        db,
        100_000,
        neighbours("-9e999", "a.x <> b.x"),
        "SELECT x * iif(id <= 50000, 1000, -1000) + x * (id = 1) FROM t",
    )
    truth = {(k,): 1 / (1 + math.exp(-1)) for k in (1, 100_000)}
    query = f"{ONES} AND id IN (1, 100000)"
    assert estimates(db, query) == {row: (pytest.approx(p, abs=1e-6), 0) for row, p in truth.items()}
    with warnings.catch_warnings(action="ignore", category=pdbsqlite.ConvergenceWarning):
        assert_close(estimates(db, query, sampler="block", samples=100, burn_in=1), truth, 100)


@pytest.mark.parametrize(
    "given",
    [
        "SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM t WHERE id <= 30 AND x = 0)",
        "SELECT 1 FROM "
        + ", ".join(f"t t{k}" for k in range(1, 31))
        + " WHERE "
        + " AND ".join(f"t{k}.id = {k} AND t{k}.x = 1" for k in range(1, 31)),
        "SELECT 1 WHERE (SELECT sum(x) FROM t WHERE id <= 30) = 30",
    ],
)
def test_evidence_of_one_in_a_billion(db, given):
    found = estimates(bits(db, 31, neighbours(1, "a.x = b.x AND a.id = 30")), ONES, given=given)
    assert_close(found, {(k,): 1 if k <= 30 else 1 / (1 + math.exp(-1)) for k in range(1, 32)}, 2500)


def test_an_exact_count_among_many(db):
    bits(db, 60, "SELECT ln(3) FROM t WHERE id = 1 AND x = 1")
    pdbsqlite.constraint(db, "five", "SELECT count(*) FROM t WHERE x = 1 HAVING count(*) <> 5")
    first = 3 * math.comb(59, 4) / (3 * math.comb(59, 4) + math.comb(59, 5))
    assert_close(estimates(db, ONES), {(k,): first if k == 1 else (5 - first) / 59 for k in range(1, 61)}, 2500)


def test_constraints_that_cannot_all_hold_are_named(db, request):
    bits(db, 12, domain=range(3))
    pdbsqlite.constraint(db, "innocent", "SELECT 1 FROM t WHERE id = 12 AND x = 0")
    pdbsqlite.constraint(db, "pigeons", "SELECT 1 FROM t a, t b WHERE a.id < b.id AND b.id < 5 AND a.x = b.x")
    with pytest.raises(pdbsqlite.Error, match=r"^no world is possible: constraint 'pigeons' cannot"):
        estimates(db, "SELECT x FROM t WHERE id = 9")
    bits_in_all = "SELECT sum(2 * x) FROM t HAVING sum(2 * x) <> 7"
    pdbsqlite.constraint(db, "pigeons", bits_in_all)
    with pytest.raises(pdbsqlite.Error, match=r"^no world is possible: constraint 'pigeons' cannot"):
        estimates(db, ONES)
    request.getfixturevalue("tallies_only")
    pdbsqlite.constraint(db, "pigeons", bits_in_all.replace("7", "9"))
    with pytest.raises(pdbsqlite.Error, match=r"no possible world was found.*'pigeons'"):
        estimates(db, ONES)


@pytest.mark.parametrize("values", [2, 3])
@pytest.mark.soak
def test_modes_that_no_block_can_cross(db, values):
    """Each of 24 variables wants all of 24 others one value ahead. With three values, only tempering changes mode."""
    bits(db, 48, "SELECT (x = 0) / 2.0 FROM t WHERE id = 1", domain=range(values))
    db.execute("CREATE TABLE edge AS SELECT a.id AS l, b.id AS r FROM t a, t b WHERE a.id <= 24 AND b.id > 24")
    pairs = "FROM edge JOIN t a ON a.id = l JOIN t b ON b.id = r"
    pdbsqlite.factor(db, "ahead", f"SELECT 2 {pairs} WHERE b.x = (a.x + 1) % {values}")
    truth = {(x,): math.exp((x == 0) / 2) / (math.exp(0.5) + values - 1) for x in range(values)}
    assert_close(estimates(db, "SELECT x FROM t WHERE id = 2", sampler="block", tolerance=0.03), truth, 280)
    for seed in range(16):
        with pytest.warns(pdbsqlite.ConvergenceWarning, match="disagree"):
            estimates(db, "SELECT x FROM t WHERE id = 2", sampler="gibbs", samples=100, seed=seed)


@pytest.mark.parametrize(
    "skip", ["2.5 * (a.x = b.x)", "1.5 * (a.x = b.x) + 0.2 * a.x * (b.x = 0) + 0.1 * (a.x + b.x = 4)"]
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.every(2)
def test_a_repeated_phrase_changes_its_labels_everywhere_at_once(db, skip, seed):
    """Two words in turn, each tied to its own repeats and to the next word, with a stray word between."""
    db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, word, x)")
    db.executemany("INSERT INTO t VALUES (?1, iif(?1 % 4 < 2 OR ?1 = 6, ?1 % 4 % 2, -?1), 0)", zip(range(18 + seed)))
    db.executemany("INSERT INTO t VALUES (?1, -?1, 0)", zip(range(100, 170)))  # too many to solve the whole
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1, 2], "id <> 8" if seed == 2 else None)
    pdbsqlite.factor(db, "own", f"SELECT sin(id * 7 + x * 3 + {seed}) / 4 FROM t")
    pdbsqlite.factor(db, "next", neighbours("iif(a.word = 0, 1.5, 0.5)", "b.x = (a.x + 1) % 3"))
    pdbsqlite.factor(db, "skip", f"SELECT {skip} FROM t a JOIN t b USING (word) WHERE a.id < b.id")
    query = "SELECT id, x FROM t"
    exact = estimates(db, query)
    assert all(stderr == 0 for _, stderr in exact.values())
    found = estimates(db, query, sampler="block", samples=40_000)
    assert_close(found, {row: p for row, (p, _) in exact.items()}, 40_000)
    assert max(stderr for _, stderr in found.values()) < 0.02


def test_closed_forms_reach_far_past_enumeration(db):
    db.execute("CREATE TABLE e(id INTEGER PRIMARY KEY, g)")
    db.executemany("INSERT INTO e VALUES (?1, ?1 % 3)", zip(range(300)))
    pdbsqlite.uncertain_rows(db, "e", "0.01")
    assert_exact(estimates(db, "SELECT g FROM e"), {(g,): 1 - 0.99**100 for g in range(3)})
    assert_exact(
        estimates(db, "SELECT count(*) FROM e"),
        {(k,): math.comb(300, k) * 0.01**k * 0.99 ** (300 - k) for k in range(301)},
    )
    assert_exact(
        estimates(db, "SELECT g FROM e GROUP BY g HAVING count(*) > 1"),
        {(g,): 1 - 0.99**100 - 0.99**99 for g in range(3)},
    )


def test_a_row_seen_always_does_not_claim_certainty(db):
    bits(db, 3, "SELECT 30 * x FROM t")
    pdbsqlite.uncertain_column(db, "t", "x", [0, 1], "id > 1")
    db.execute("UPDATE t SET x = 1")
    for sampler in SAMPLERS:
        found = estimates(db, f"{ONES}", sampler=sampler, samples=1000)
        assert [p for p, _ in found.values()] == [1, 1, 1]
        assert found[2,][1] > 0


@pytest.mark.parametrize("stop", [{"samples": 12_000}, {"tolerance": 0.05}])
@pytest.mark.parametrize(("sampler", "weight"), [("gibbs", 4), ("metropolis", 2.5)])
@pytest.mark.soak
def test_two_standard_errors_cover_the_truth(db, sampler, weight, stop):
    """With true coverage of 95%, a share outside 90 to 99% of 200 seeds has a chance of about 0.4%."""
    bits(db, 3, neighbours(weight), "SELECT 0.4 * x FROM t WHERE id = 1")
    query = f"{ONES} AND id = 3"
    truth = estimates(db, query)[3,][0]
    with warnings.catch_warnings(action="ignore", category=pdbsqlite.ConvergenceWarning):
        runs = [estimates(db, query, sampler=sampler, seed=seed, **stop)[3,] for seed in range(200)]
    covered = sum(abs(p - truth) <= 2 * stderr for p, stderr in runs)
    print(covered)
    assert 180 <= covered <= 198


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("labels", [2, 9, 21])
def test_the_portable_kernels_draw_the_same_worlds(sampler, labels, monkeypatch):
    found = []
    for portable in ("", "1"):
        monkeypatch.setenv("PDBSQLITE_PORTABLE", portable)
        db = bits(
            pdbsqlite.connect(),
            80,
            neighbours("sin(a.x * 3 + b.x)", "1"),
            "SELECT 0.02 FROM t a, t b WHERE a.id % 9 = b.id % 9 AND a.x = b.x",
            domain=range(labels),
        )
        with warnings.catch_warnings(action="ignore", category=pdbsqlite.ConvergenceWarning):
            found.append(estimates(db, "SELECT x FROM t WHERE id = 3", sampler=sampler, samples=200))
    assert found[0] == found[1]


@pytest.mark.soak
def test_crfsuite_s_marginals_on_wikigold(data):
    from benchmarks import corpus

    db, exact = corpus.build(data, skip=False), corpus.exact_marginals(data)
    found = {row[:2]: row.probability for row in pdbsqlite.marginals(db, "SELECT tok_id, label FROM token")}
    # CRFsuite's weights are read back with six decimals.
    assert max(abs(found.get(row, 0) - p) for row, p in exact.items()) < 1e-4


@pytest.mark.filterwarnings("ignore::pdbsqlite.ConvergenceWarning")
@pytest.mark.soak
def test_sums_that_never_repeat_are_kept_sparsely_with_the_same_result(db, monkeypatch):
    bits(db, 120, neighbours(0.5))
    query, options = "SELECT id % 3, sum(x * sqrt(id)) FROM t GROUP BY 1", {"sampler": "block", "samples": 3000}

    def results():
        calls = (pdbsqlite.marginals, pdbsqlite.expectations)
        return [list(call(db, query, **options, **more)) for call in calls for more in ({}, {"seconds": 1000})]

    monkeypatch.setattr(batches, "_ROWS_AT_ONCE", 1000)
    sparse = results()
    monkeypatch.setattr(batches, "_FEW_ROWS", 10**9)
    monkeypatch.setattr(batches, "_ROWS_AT_ONCE", 10**9)
    for rows, dense in zip(sparse, results()):
        assert np.allclose(np.array(rows), np.array(dense), rtol=1e-5, atol=0)
    for row in sparse[2]:
        assert abs(row.mean - sum(math.sqrt(k) for k in range(1, 121) if k % 3 == row.value) / 2) < 6 * row.stderr


@pytest.mark.soak
@pytest.mark.usefixtures("tallies_only")
def test_chains_stuck_around_different_counts_are_noticed(db):
    """A frozen clique shifts a wide count, of which no single value is likely in any chain."""
    bits(db, 3000, "SELECT 50 FROM t a, t b WHERE a.id < b.id AND a.id <= 200 AND b.id <= 200 AND a.x = b.x")
    query = "SELECT count(*) FROM t WHERE x = 1"
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="disagree"):
        estimates(db, query, sampler="gibbs", samples=40_000)
    found = estimates(db, query, sampler="block", samples=4000)
    assert abs(sum(p for (count,), (p, _) in found.items() if count > 1500) - 0.5) < 6 * math.sqrt(0.25 / 4000)
