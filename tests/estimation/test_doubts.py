"""Chains that have not mixed are noticed, however well their rows agree; and sound ones are not accused."""

import itertools
import math
import random
import warnings

import numpy as np
import pytest
from closed_forms import FIRST, all_lit, policies, rooms, subsets, table
from questions import question_for
from worlds import assert_close, estimates

import pdbsqlite
from pdbsqlite._estimation import combining
from pdbsqlite._options import Options
from pdbsqlite._sampling.bounds import rule_out_by_bounds
from pdbsqlite._sampling.search import Search

DOUBT = pdbsqlite.ConvergenceWarning
TAKEN = "SELECT id FROM item WHERE taken"


def items(db, amounts, taken=None):
    table(
        db, "item(id INTEGER PRIMARY KEY, amount, taken)", zip(itertools.count(), amounts, taken or itertools.repeat(0))
    )
    pdbsqlite.uncertain_column(db, "item", "taken", [0, 1])
    return db


def records(db, count):
    table(db, "record(id INTEGER PRIMARY KEY, entity)", ((k, None) for k in range(count)))
    pdbsqlite.uncertain_clusters(db, "record", "entity")
    return db


@pytest.mark.usefixtures("tallies_only")
def test_parts_that_are_all_stuck_do_not_excuse_each_other(db):
    rooms(db, 40, 30, -7, 0.4, by_count=True)
    with pytest.warns(DOUBT, match="disagree"):
        (row,) = pdbsqlite.marginals(db, f"SELECT 1 {FIRST}", samples=400)
    assert row.rhat > 1.5 and row.stderr > 0.2


def test_a_part_in_doubt_is_excused_by_one_beyond_doubt(db):
    rooms(db, 2, 30, -7, 0.4)
    pdbsqlite.factor(db, "wired", "SELECT 20 FROM lamp WHERE room = 0 AND lit")
    (row,) = pdbsqlite.marginals(db, f"SELECT 1 {FIRST}", sampler="gibbs")
    assert row.probability > 1 - 1e-6


@pytest.mark.parametrize("evaluator", ["compiled", "naive"])
@pytest.mark.parametrize("call", [pdbsqlite.marginals, pdbsqlite.expectations])
def test_stuck_parts_that_make_up_for_each_other(db, call, evaluator):
    """Each chain starts with all lamps alike, and so with exactly one of the two rooms in its bright mode."""
    rooms(db, 2, 30, -29, 2)
    db.execute("CREATE VIEW bright AS SELECT * FROM lamp WHERE place = 0 AND lit = room")
    with pytest.warns(DOUBT, match="disagree on variables behind"):
        (row,) = call(db, "SELECT count(*) FROM bright", sampler="gibbs", samples=400, evaluator=evaluator)
    assert row.rhat == 1


@pytest.mark.usefixtures("tallies_only")
def test_chains_that_share_their_only_start_warn(db):
    rng = random.Random(20)
    amounts, taken = [rng.randint(1000, 5000) for _ in range(20)], [rng.randrange(2) for _ in range(20)]
    total = int(np.dot(amounts, taken))
    assert 0.2 < np.mean(list(subsets(amounts, [1] * 20, total).values())) < 0.8
    pdbsqlite.constraint(
        items(db, amounts, taken), "paid", f"SELECT sum(amount * taken) n FROM item HAVING n <> {total}"
    )
    with pytest.warns(DOUBT, match="share one start|disagree"):
        estimates(db, TAKEN, samples=200)


@pytest.mark.soak
def test_variables_that_all_move_from_a_shared_start_still_warn(db):
    """Equal amounts can be exchanged, but how many of each are taken cannot change."""
    amounts = [amount for amount in np.random.default_rng(0).integers(10**5, 10**6, 16).tolist() for _ in range(3)]
    items(db, amounts, [1, 0, 0] * 16)
    pdbsqlite.constraint(db, "paid", f"SELECT sum(amount * taken) n FROM item HAVING n <> {sum(amounts) // 3}")
    with pytest.warns(DOUBT, match="share one start"):
        estimates(db, TAKEN, samples=400)
    with pytest.warns(DOUBT, match="kept near the stored values"):
        pdbsqlite.most_likely(db, TAKEN, chains=2)


@pytest.mark.parametrize("sampler", ["gibbs", "metropolis"])
def test_one_chain_is_doubted_only_if_a_scout_does_not_come_back(db, sampler):
    rooms(db, 1, 30, -29, 2)
    with pytest.warns(DOUBT, match="never moved"):
        estimates(db, f"SELECT 1 {FIRST}", sampler=sampler, chains=1)
    pdbsqlite.drop(db, "pull")
    assert all(p < 1e-9 for p, _ in estimates(db, f"SELECT 1 {FIRST}", sampler=sampler, chains=1).values())


@pytest.mark.soak
def test_a_proposal_that_cannot_leave_a_mode_or_never_tries(db):
    rooms(db, 1, 12, -33, 6)

    def flip(keys):
        return lambda world, rng: ({("lamp.lit", rng.choice(keys)): rng.randrange(2)}, 0)

    with pytest.warns(DOUBT, match="disagree"):
        estimates(db, f"SELECT 1 {FIRST}", proposal=flip(range(1, 13)), samples=240, chains=12)
    pdbsqlite.factor(db, "cost", "SELECT 0")
    pdbsqlite.drop(db, "pull")
    with pytest.warns(DOUBT, match="never moved.*a proposal that changes them"):
        estimates(db, f"SELECT 1 {FIRST}", proposal=flip(range(2, 13)), tolerance=0.5)
    found = estimates(db, "SELECT 1 FROM lamp WHERE place = 1 AND lit", proposal=flip([2]), samples=400, thin=5)
    assert_close(found, {(1,): 0.5}, 400)


def test_clusters_that_no_move_can_change(db):
    pdbsqlite.constraint(records(db, 20), "couples", "SELECT 1 FROM record GROUP BY entity HAVING count(*) <> 2")
    for chains in (1, 4):
        with pytest.warns(DOUBT, match="never moved" if chains == 1 else "disagree"):
            estimates(db, "SELECT entity FROM record WHERE id = 19", samples=200, chains=chains)


def test_clusters_with_a_mode_far_from_standing_apart(db):
    """One cluster of all thirty is far likelier than thirty of one, and each pair is unlikely."""
    pdbsqlite.factor(
        records(db, 30), "all", "SELECT iif(count(*) = 30, 20, -15 * (count(*) - 1)) FROM record GROUP BY entity"
    )
    with pytest.warns(DOUBT, match="disagree"):
        estimates(db, "SELECT count(DISTINCT entity) FROM record", samples=200)


@pytest.mark.parametrize("rows", [30, 300])
def test_records_that_are_rightly_alone_are_not_doubted(db, rows):
    pairs = "FROM record x JOIN record y USING (entity) WHERE x.id < y.id"
    pdbsqlite.factor(records(db, rows), "strangers", f"SELECT -40 {pairs}")
    pdbsqlite.constraint(db, "hermit", f"SELECT 1 {pairs} AND x.id = 0")
    (row,) = pdbsqlite.expectations(db, "SELECT count(DISTINCT entity) FROM record", samples=200, sampler="block")
    assert row.mean == rows and row.stderr > 0


@pytest.mark.parametrize(
    "rule",
    [
        "SELECT sum(taken) n FROM item HAVING n <> 1",
        "SELECT sum(amount * taken) n FROM item HAVING n > 150",
        "SELECT 1 FROM item a, item b WHERE a.id < b.id AND a.taken AND b.taken",
        "SELECT 1 FROM item a JOIN item b ON b.id = a.id + 1 WHERE b.taken > a.taken OR a.id = 100 AND a.taken",
    ],
)
def test_values_that_constraints_make_rare_or_impossible_are_not_doubted(db, rule):
    pdbsqlite.constraint(items(db, range(1, 201)), "rule", rule)
    pdbsqlite.factor(db, "cost", "SELECT iif(id = 0, 30, -30) FROM item WHERE taken")
    assert_close(estimates(db, TAKEN, sampler="block"), {(k,): float(k == 0) for k in range(200)}, 2500)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.usefixtures("tallies_only")
@pytest.mark.every(2)
def test_only_impossible_values_are_ruled_out(db, seed):
    rng = random.Random(seed)
    amounts, low = [rng.randint(-3, 12) for _ in range(14)], rng.randint(0, 90)
    worlds = np.array(list(itertools.product([0, 1], repeat=14)))
    sums = worlds @ amounts
    low = min(low, sums[worlds[:, 0] <= worlds[:, 1]].max() - 2)
    worlds = worlds[(low <= sums) & (sums <= low + 2) & (worlds[:, 0] <= worlds[:, 1])]
    count = int((worlds[:, 1:] * worlds[:, :-1]).sum(1).min()) + rng.randrange(2)
    worlds = worlds[(worlds[:, 1:] * worlds[:, :-1]).sum(1) <= count]
    assert len(worlds)
    items(db, amounts, worlds[0].tolist())
    pdbsqlite.constraint(db, "sum", f"SELECT sum(amount * taken) n FROM item HAVING n NOT BETWEEN {low} AND {low + 2}")
    neighbours = "FROM item a JOIN item b ON b.id = a.id + 1"
    pdbsqlite.constraint(db, "pairs", f"SELECT sum(a.taken * b.taken) n {neighbours} HAVING n > {count}")
    pdbsqlite.constraint(db, "order", f"SELECT 1 {neighbours} WHERE a.id = 0 AND a.taken > b.taken")
    question, control = question_for(db, TAKEN, Options())
    graph = question.prepared.subgraph.graph
    search = Search(graph, control, math.inf)
    for attempt in range(3):
        rule_out_by_bounds(graph.tallies, search.ruled_out, np.ones(14, bool), 10**5, control.watch())
        world, is_possible = search.near(question.prepared.stored, attempt, np.ones(14, bool))
        assert is_possible.all() == (worlds == world).all(1).any()
    occurs = np.stack([(worlds == value).any(0) for value in (0, 1)], 1)
    assert not (search.ruled_out.data.reshape(14, 2) & occurs).any()


def test_many_parts_that_have_not_quite_left_their_starts(db):
    """Half the chains start with every lamp lit, and take some sweeps to put the last of them out."""
    truth = 1 - (1 - all_lit(rooms(db, 500, 2, -7.5, 8.2), 2)) ** 500
    query = "SELECT 1 FROM lamp a JOIN lamp b USING (room) WHERE a.place = 0 AND b.place = 1 AND a.lit AND b.lit"
    assert_close(estimates(db, query, sampler="gibbs", burn_in=0, tolerance=0.03), {(1,): truth}, 280)


def test_a_common_lean_is_told_from_noise():
    rng, count = np.random.default_rng(0), 1000
    noise = rng.normal(0, 1e-4 / math.sqrt(combining.HEAD + 1), 2 * count)
    ones = np.ones(2 * count)
    atoms = combining.Atoms(
        row=np.repeat([0, 1], count),
        unit=np.arange(2 * count),
        samples=1e5 * ones,
        mean=1e-3 * ones,
        variance=1e-8 * ones,
        rhat=ones,
        dwell=ones,
        drift=noise + np.repeat([0, 1e-5], count),
        is_counted=ones > 0,
        has_turned=ones < 0,
        is_suspect=ones < 0,
    )
    assert combining.drifting(atoms, atoms.row, 2).tolist() == [False, True]


def test_a_solved_row_that_a_sampled_part_might_yield_is_not_called_exact(db):
    rooms(db, 2, 30, -2, 0.02)
    db.execute("DELETE FROM lamp WHERE room = 0 AND place > 2")
    query = "SELECT {} count(*) + 25 * (room = 0) FROM lamp WHERE lit GROUP BY room"
    assert all(row.stderr > 0 for row in pdbsqlite.marginals(db, query.format(""), tolerance=0.05))
    assert all(
        (row.stderr == 0) == (row[0] == 0) for row in pdbsqlite.marginals(db, query.format("room,"), tolerance=0.05)
    )


def unseen_outlier(db, case):
    """Each has a value that 2,000 samples are most unlikely to hold, and gives the query and its mean."""
    if case == "candidate":
        table(db, "claim(id INTEGER PRIMARY KEY, loss)", ((k, 0) for k in range(40)))
        pdbsqlite.uncertain_column(db, "claim", "loss", [0, 1, 10**9, 2, 3])
        pdbsqlite.factor(db, "rare", "SELECT -18 FROM claim WHERE loss > 3")
        return "SELECT sum(loss) FROM claim", 40 * (6 + 1e9 * math.exp(-18)) / (4 + math.exp(-18))
    if case == "two rows":
        policies(db, [1] * 30 + [1e5, 1e5], [0.5] * 30 + [0.002, 0.002])
        pairs = "policy a JOIN policy b ON a.loss = b.loss AND a.rowid + 1 = b.rowid"
        return f"SELECT total(a.loss * b.loss) FROM {pairs}", 29 / 4 + 1e10 * 0.002**2
    if case == "alone":
        return "SELECT total(loss) FROM policy", policies(db, [1e6] * 64, [1e-7] * 64)[()]
    return "SELECT total(loss) FROM policy", policies(db, [*[3] * 200, 5e8], [*[0.1] * 200, 2e-6])[()]


@pytest.mark.parametrize("evaluator", ["compiled", "delta", "naive"])
@pytest.mark.parametrize("case", ["candidate", "two rows", "alone", "among others"])
@pytest.mark.every(5)
def test_a_mean_allows_for_a_large_value_that_no_sample_held(db, case, evaluator):
    query, mean = unseen_outlier(db, case)
    (row,) = pdbsqlite.expectations(db, query, sampler="block", samples=2000, evaluator=evaluator)
    assert row.mean < mean / 1.5
    assert mean - row.mean < row.stderr < 1e7


def test_a_number_that_never_varied_is_not_called_exact(db):
    policies(db, [0] * 30, [0.9] * 30)
    for query in ("SELECT total(loss) FROM policy", "SELECT max(loss) + 5 FROM policy"):
        (row,) = pdbsqlite.expectations(db, query, sampler="block")
        assert row.stddev == 0 < row.stderr < 0.02


@pytest.mark.usefixtures("tallies_only")
def test_a_search_that_is_cut_short_says_so_and_keeps_its_best(db, monkeypatch):
    scores = np.random.default_rng(1).normal(size=400)
    items(db, scores.tolist(), [1] * 20 + [0] * 380)
    pdbsqlite.factor(db, "score", "SELECT amount FROM item WHERE taken")
    pdbsqlite.constraint(db, "twenty", "SELECT sum(taken) n FROM item HAVING n <> 20")
    clock = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: clock[0])

    def run_out(progress):
        clock[0] += 100 * (progress.stage == "annealing" and progress.fraction is not None) + 0.2

    with pytest.warns(DOUBT, match="likeliest world stopped at the limit of 60 seconds"):
        found = [row[0] for row in pdbsqlite.most_likely(db, TAKEN, progress=run_out)]
    with pytest.warns(DOUBT, match="likeliest world stopped"):
        pdbsqlite.store_world(db, progress=run_out)
    for taken in (found, db.execute(TAKEN).get):
        assert len(taken) == 20 and scores[taken].sum() > 0.8 * np.sort(scores)[-20:].sum()


def test_a_grouping_that_is_cut_short_has_merged_the_sure_pairs(db, monkeypatch):
    pairs = "FROM record x JOIN record y USING (entity) WHERE x.id < y.id"
    pdbsqlite.factor(records(db, 2000), "strangers", f"SELECT -20 {pairs}")
    twins = "record x JOIN record y ON y.id = x.id + 1 WHERE x.entity = y.entity"
    pdbsqlite.factor(db, "twins", f"SELECT iif(x.id % 2, 5, 28) FROM {twins}")
    clock = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: clock[0])

    def run_out(progress):
        clock[0] += 100 * (progress.stage == "annealing" and progress.fraction is not None) + 0.2

    with pytest.warns(DOUBT, match="likeliest grouping stopped"):
        pdbsqlite.store_world(db, sampler="block", progress=run_out)
    assert db.execute("SELECT count(*) FROM record WHERE id % 2 AND entity = id - 1").get > 950


@pytest.mark.parametrize(
    ("query", "is_trap"),
    [
        ("SELECT amount, count(*), sum(amount) FROM item WHERE taken GROUP BY amount", True),
        ("SELECT * FROM (SELECT 1.0 * sum(taken) AS n, sum(amount * taken) FROM item)", True),
        ("SELECT (SELECT count(*) FROM item WHERE taken), 5", True),
        ("SELECT amount, count(*), sum(taken) FROM item GROUP BY amount", False),
        ("SELECT n, count(*) FROM (SELECT sum(taken) AS n FROM item GROUP BY amount) GROUP BY n", False),
        ("SELECT taken, count(*) FROM item GROUP BY taken", False),
    ],
)
def test_an_aggregate_taken_for_a_group_key(db, query, is_trap):
    with warnings.catch_warnings(record=True, action="always") as caught:
        pdbsqlite.expectations(items(db, [1, 1, 2]), query)
    assert [(own.category, own.filename) for own in caught] == [(pdbsqlite.ModelWarning, __file__)] * is_trap
