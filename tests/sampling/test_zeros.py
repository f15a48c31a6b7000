"""Hard factors narrow what is solved, and shape the blocks of what is sampled."""

import itertools

import numpy as np
import pytest
from closed_forms import table, tracks
from worlds import Z

import pdbsqlite


def test_observed_rows_cut_a_wide_grid_into_chains(db):
    """Every other row of 60 x 60 is fixed, by a constraint on its first cell that equalities pass along."""
    side, pull = 60, 0.4
    cells = ((r * side + c, r, c, 0) for r, c in itertools.product(range(side), repeat=2))
    table(db, "cell(id INTEGER PRIMARY KEY, r, c, x)", cells)
    pdbsqlite.uncertain_column(db, "cell", "x", [0, 1])
    beside = "cell a JOIN cell b ON b.id = a.id + 1 AND b.r = a.r"
    pdbsqlite.factor(db, "beside", f"SELECT {pull} FROM {beside} WHERE a.x = b.x")
    pdbsqlite.factor(db, "below", f"SELECT {pull} FROM cell a JOIN cell b ON b.id = a.id + {side} WHERE a.x = b.x")
    pdbsqlite.constraint(db, "same", f"SELECT 1 FROM {beside} WHERE a.r % 2 = 0 AND a.x <> b.x")
    pdbsqlite.constraint(db, "seen", "SELECT 1 FROM cell WHERE r % 2 = 0 AND c = 0 AND x = 0")
    move, own = np.exp(pull * np.eye(2)), np.exp([0, 2 * pull])
    reach = [np.linalg.matrix_power(move * own, k) @ np.ones(2) for k in range(side)]
    found = pdbsqlite.marginals(db, "SELECT c FROM cell WHERE r = 7 AND x")
    assert len(found) == side
    for row in found:
        weights = reach[row.value] * own * reach[side - 1 - row.value]
        assert (row.probability, row.stderr) == (pytest.approx(weights[1] / weights.sum()), 0)
    assert [row.value for row in pdbsqlite.most_likely(db, "SELECT sum(x) FROM cell")] == [side**2]


@pytest.mark.parametrize("pull", [0.5, 2.5])
def test_constraints_at_each_step_of_many_tracks(db, pull):
    truth = tracks(db, pull=pull, steps=12 if pull < 1 else 6)
    found = pdbsqlite.marginals(db, "SELECT id FROM cell WHERE x", sampler="block", tolerance=0.03)
    assert len(found) == len(truth)
    for row in found:
        assert row.stderr > 0 and abs(row.probability - truth[row.value]) <= Z * row.stderr
