"""Training where uncertain numbers bear on the labels, or are the labels."""

import numpy as np
import pytest
from closed_forms import table
from listed_features import L2, Listed
from scipy import optimize, special, stats
from worlds import Model

import pdbsqlite

SETUP = """CREATE TABLE t(id INTEGER PRIMARY KEY, word, p, x, y DEFAULT 0, truth);
           INSERT INTO t(word, p, x, truth)
           VALUES ('u', 0.2, 0, 0), ('v', 0.8, 0, 1), ('v', 0.6, 0, 1), ('u', 0, 2, 0);"""
HIDE = "UPDATE t SET truth = NULL WHERE id = 2;"
SLOPE = ("feature", "SELECT y, x AS pdb_value FROM t")
WORD = ("feature", "SELECT word, y FROM t")
CHAIN = ("feature", "SELECT a.y = b.y FROM t a JOIN t b ON b.id = a.id + 1")
FIXED = ("factor", "SELECT 1.5 * y * (x - 0.5) FROM t")
CASES = {
    "a value": (SETUP, [SLOPE, WORD]),
    "a key": (SETUP, [("feature", "SELECT y, x > 0 FROM t"), CHAIN]),
    "a fixed factor": (SETUP, [WORD, CHAIN, FIXED]),
    "one that only SQLite can run": (SETUP, [WORD, ("factor", "SELECT length(group_concat(x * 9 * y)) / 2.0 FROM t")]),
    "a constraint": (SETUP, [WORD, SLOPE, ("constraint", "SELECT 1 FROM t WHERE y AND x = 0")]),
    "unlabelled": (SETUP + HIDE, [SLOPE, CHAIN, FIXED]),
    "some rows without numbers": (SETUP, [WORD, ("feature", "SELECT y, x AS pdb_value FROM t WHERE id < 3")]),
    "an aggregate": (SETUP, [WORD, ("feature", "SELECT word, max(x * y) AS pdb_value FROM t GROUP BY word")]),
    "a tally": (SETUP + HIDE, [SLOPE, WORD, ("factor", "SELECT -pow(count(*) - 1, 2) / 2 FROM t WHERE y")]),
    "numbers alone": (SETUP, [FIXED, ("feature", "SELECT word, x AS pdb_value FROM t")]),
}


def allowed_loss(weights, chains=8):
    """Training ends once each weight is within 2.5 / sqrt(chains) standard errors, and one of those costs a half."""
    return weights * 2.5**2 / chains / 2


def trained(db, *arguments, **options):
    summary = pdbsqlite.train(db, *arguments, **{"l2": L2} | options)
    return summary, {(name, key): weight for name, key, weight in db.execute("SELECT * FROM pdb_weights")}


def assert_near_least(loss, found, chains):
    least = optimize.minimize(loss, found, method="Nelder-Mead", options={"maxiter": 10**4, "fatol": 1e-7}).fun
    assert loss(found) - least <= allowed_loss(len(found), chains)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.every(10)
def test_beside_listed_worlds(name, monkeypatch):
    monkeypatch.setattr("pdbsqlite._grounding.tallies._SMALL_GATE", 1)  # so that a tally stays one
    setup, factors = CASES[name]
    model = Model(setup, [("t", "y", "[0, 1]", None)], factors=factors, numbers=[("t", "x", "binomial(2, p)", "p")])
    db, reference = model.connect(), Listed(model)
    summary, _ = trained(db, "t", "y", "truth")
    assert summary["labelled"] == len(reference.labels)
    weights = reference.stored(db)
    best = reference.optimum_near(weights)
    found, least, untrained = (reference.derivatives(own)[0] + L2 * own @ own for own in (weights, best, 0 * best))
    # Over the last 100 steps of 64 chains, each worth a tenth of a sample at least, chance costs far less than this.
    assert found - least <= allowed_loss(len(weights), 64) / 10 < (untrained - least) / 2


def readings(db, count, centre):
    """Labels that follow the true values, of which only noisy readings are known."""
    rng = np.random.default_rng(0)
    seen, sd = rng.normal(centre, 2, count), rng.uniform(0.3, 1.5, count)
    truth = rng.random(count) < special.expit(0.8 * (seen - centre) + 0.5)
    rows = zip(seen.tolist(), sd.tolist(), [None] * count, [0] * count, truth.astype(int).tolist())
    table(db, "t(seen, sd, x, y, truth)", rows)
    pdbsqlite.uncertain_number(db, "t", "x", "normal(seen, sd)")
    pdbsqlite.uncertain_column(db, "t", "y", [0, 1])
    pdbsqlite.feature(db, "slope", "SELECT 1, x AS pdb_value FROM t WHERE y")
    pdbsqlite.feature(db, "level", "SELECT 1 FROM t WHERE y")
    return seen, sd, truth


@pytest.mark.parametrize(("count", "centre"), [(100, 20), (1000, 0), (300, 1000)])
@pytest.mark.soak
def test_a_slope_on_readings_with_error(db, count, centre):
    seen, sd, truth = readings(db, count, centre)
    l2 = 0.01 / (1 + centre**2)
    _, weights = trained(db, "t", "y", "truth", l2=l2)

    def log_odds(slope, middle):
        return slope * (seen - centre) + (slope * sd) ** 2 / 2 + middle

    def loss(own):
        penalty = l2 * (own[0] ** 2 + (own[1] - centre * own[0]) ** 2)
        return np.logaddexp(0, np.where(truth, -1, 1) * log_odds(*own)).sum() + penalty

    found = np.array([weights["slope", "[1]"], weights["level", "[1]"] + centre * weights["slope", "[1]"]])
    assert_near_least(loss, found, 8)
    (row,) = pdbsqlite.marginals(db, "SELECT 1 FROM t WHERE rowid = 1 AND y")
    assert abs(row.probability - special.expit(log_odds(*found)[0])) <= 6 * row.stderr


@pytest.mark.soak
def test_many_weights_and_rows_without_numbers(db):
    rng, count, words = np.random.default_rng(0), 1000, 100
    word, seen, sd = rng.integers(words, size=count), rng.normal(5, 2, count), np.arange(count) % 2
    truth = rng.random(count) < special.expit(rng.normal(0, 1, words)[word] + 0.7 * (seen - 5))
    table(
        db, "t(word, seen, sd, truth, x, y)", zip(*(own.tolist() for own in (word, seen, sd, 1 * truth, seen, 0 * sd)))
    )
    pdbsqlite.uncertain_number(db, "t", "x", "normal(seen, sd)", "sd")
    pdbsqlite.uncertain_column(db, "t", "y", [0, 1])
    pdbsqlite.feature(db, "slope", "SELECT 1, x AS pdb_value FROM t WHERE y AND sd")
    pdbsqlite.feature(db, "level", "SELECT sd FROM t WHERE y")
    pdbsqlite.feature(db, "word", "SELECT word FROM t WHERE y")
    _, weights = trained(db, "t", "y", "truth")

    def loss(own):
        log_odds = sd * (own[0] * seen + own[0] ** 2 / 2) + own[1 + sd] + own[3 + word]
        return np.logaddexp(0, np.where(truth, -1, 1) * log_odds).sum() + L2 * own @ own

    keys = [("slope", 1), ("level", 0), ("level", 1), *(("word", k) for k in range(words))]
    found = np.array([weights.get((name, f"[{key}]"), 0) for name, key in keys])
    assert loss(found) - optimize.minimize(loss, found).fun < 0.5  # what one weight would cost, one standard error off


def test_the_labels_may_be_numbers(db):
    rng = np.random.default_rng(0)
    site = np.arange(60) % 2
    truth = rng.normal(3 * site - 1, 0.5)
    table(db, "t(site, x, truth)", zip(site.tolist(), [None] * 60, [*truth[:50].tolist(), *[None] * 10]))
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 2)")
    pdbsqlite.feature(db, "level", "SELECT site, x AS pdb_value FROM t")
    pdbsqlite.feature(db, "width", "SELECT 1, -x * x / 2 AS pdb_value FROM t")
    summary, weights = trained(db, "t", "x", "truth")
    assert summary["labelled"] == 50

    def loss(own):
        precision = own[2] + 1 / 4
        return L2 * own @ own - stats.norm.logpdf(truth, own[site] / precision, precision**-0.5)[:50].sum()

    found = np.array([weights["level", "[0]"], weights["level", "[1]"], weights["width", "[1]"]])
    assert_near_least(loss, found, 64)
    (row,) = pdbsqlite.expectations(db, "SELECT x FROM t WHERE rowid = 60")
    assert row.mean == pytest.approx(found[1] / (found[2] + 1 / 4))


@pytest.mark.soak
def test_numbers_without_labels_lie_between_those_with(db):
    rng, count = np.random.default_rng(1), 90
    truth, steps = np.cumsum(rng.normal(0, 0.4, count)), np.diff(np.eye(count), axis=0)
    table(
        db,
        "t(id INTEGER PRIMARY KEY, x, truth)",
        ((k, None, None if k % 3 else own) for k, own in enumerate(truth.tolist())),
    )
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 10)")
    pdbsqlite.factor(db, "loose", "SELECT -pow(a.x - b.x, 2) / 2 FROM t a JOIN t b ON b.id = a.id + 1")
    pdbsqlite.feature(db, "step", "SELECT 1, -pow(a.x - b.x, 2) / 2 AS pdb_value FROM t a JOIN t b ON b.id = a.id + 1")
    _, weights = trained(db, "t", "x", "truth", l2=0.01)

    def loss(own):
        covariance = np.linalg.inv(np.eye(count) / 100 + (1 + own[0]) * steps.T @ steps)[::3, ::3]
        return 0.01 * own[0] ** 2 - stats.multivariate_normal.logpdf(truth[::3], None, covariance)

    assert_near_least(loss, np.array([weights["step", "[1]"]]), 8)


@pytest.mark.soak
def test_a_weight_may_settle_near_where_there_is_no_distribution(db):
    truth = np.random.default_rng(0).exponential(10, 100)
    table(db, "t(x, truth)", ((None, own) for own in truth.tolist()))
    pdbsqlite.uncertain_number(db, "t", "x", "exponential(1)")
    pdbsqlite.feature(db, "size", "SELECT 1, x AS pdb_value FROM t")
    found = np.array([trained(db, "t", "x", "truth")[1]["size", "[1]"]])
    assert_near_least(
        lambda own: L2 * own[0] ** 2 + (1 - own[0]) * truth.sum() - 100 * np.log(max(1 - own[0], 1e-9)), found, 8
    )


def test_numbers_that_bear_on_no_label_leave_training_exact():
    own = Model(SETUP, [("t", "y", "[0, 1]", None)], numbers=[("t", "x", "binomial(2, p)", "p")], factors=[WORD, CHAIN])
    plain = trained(own.connect(), "t", "y", "truth")
    own.factors.append(("feature", "SELECT word, x AS pdb_value FROM t"))
    own.weights = [(2, '["u"]', 0.5)]
    assert trained(own.connect(), "t", "y", "truth") == (plain[0], plain[1] | {("f2", '["u"]'): 0.5})


@pytest.mark.parametrize(
    ("factor", "column", "options", "message"),
    [
        (("constraint", "SELECT 1 FROM t WHERE y AND x < 5"), "y", {}, "labels in t.truth.*constraint 'f1'"),
        (("constraint", "SELECT 1 FROM t WHERE x = 1"), "x", {}, "labels in t.truth.*constraint 'f1'"),
        (("feature", "SELECT group_concat(x + y) FROM t"), "y", {}, "feature 'f1' cannot be trained"),
        (WORD, "y", {"method": "samplerank"}, "samplerank cannot sum over the uncertain numbers"),
    ],
)
def test_what_cannot_be_trained_is_named(factor, column, options, message):
    model = Model(
        SETUP, [("t", "y", "[0, 1]", None)], factors=[SLOPE, factor], numbers=[("t", "x", "binomial(2, p)", "p")]
    )
    with pytest.raises(pdbsqlite.Error, match=message):
        pdbsqlite.train(model.connect(), "t", column, "truth", **options)


@pytest.mark.parametrize("label", [-1, 0.5, "many"])
def test_a_label_that_the_number_cannot_have(db, label):
    table(db, "t(x, truth)", [(None, 2), (None, label)])
    pdbsqlite.uncertain_number(db, "t", "x", "poisson(2)")
    pdbsqlite.feature(db, "size", "SELECT 1, x AS pdb_value FROM t")
    with pytest.raises(pdbsqlite.Error, match=r"t\.truth is .* in the row with .* 2, but that row's distribution"):
        pdbsqlite.train(db, "t", "x", "truth")


def wide_errors(db, sd):
    """Each label has a slope, so the errors make up nearly all the variance of the features."""
    rng = np.random.default_rng(0)
    seen = rng.normal(0, 1, 200)
    truth = rng.random(200) < special.expit(1.5 * seen + 0.5)
    table(db, "t(seen, x, y, truth)", zip(seen.tolist(), [None] * 200, [0] * 200, truth.astype(int).tolist()))
    pdbsqlite.uncertain_number(db, "t", "x", f"normal(seen, {sd})")
    pdbsqlite.uncertain_column(db, "t", "y", [0, 1])
    pdbsqlite.feature(db, "slope", "SELECT y, x AS pdb_value FROM t")
    pdbsqlite.feature(db, "level", "SELECT y FROM t")
    return seen, truth


@pytest.mark.soak
def test_errors_that_drown_what_the_labels_say(db):
    seen, truth = wide_errors(db, 3)
    _, weights = trained(db, "t", "y", "truth")

    def loss(own):
        log_odds = (own[1] - own[0]) * seen + (own[1] ** 2 - own[0] ** 2) * 3**2 / 2 + own[3] - own[2]
        return np.logaddexp(0, np.where(truth, -1, 1) * log_odds).sum() + L2 * own @ own

    assert_near_least(loss, np.array([weights[name, f"[{y}]"] for name in ("slope", "level") for y in (0, 1)]), 8)


@pytest.mark.soak
def test_labels_that_their_numbers_freeze_are_warned_of(db):
    wide_errors(db, 10)
    with pytest.warns(pdbsqlite.ConvergenceWarning, match="training had not settled"):
        trained(db, "t", "y", "truth")


def test_a_fixed_factor_that_leaves_no_distribution_is_an_error(db):
    table(db, "t(x, y, truth)", [(None, 0, 1), (None, 0, 0)])
    pdbsqlite.uncertain_number(db, "t", "x", "normal(0, 1)")
    pdbsqlite.uncertain_column(db, "t", "y", [0, 1])
    pdbsqlite.feature(db, "size", "SELECT y, x AS pdb_value FROM t")
    pdbsqlite.factor(db, "wrong sign", "SELECT x * x FROM t")
    with pytest.raises(pdbsqlite.Error, match="without limit"):
        pdbsqlite.train(db, "t", "y", "truth")
    assert not db.execute("SELECT * FROM pdb_weights").fetchall()
