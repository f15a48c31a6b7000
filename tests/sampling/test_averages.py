"""A row that any of several variables can yield is estimated with a control variate."""

import itertools

import numpy as np
import pytest
from closed_forms import any_lamp, table
from worlds import Z, estimates

import pdbsqlite


@pytest.mark.parametrize("sampler", ["block", "gibbs"])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.every(4)
def test_overlapping_rows_against_listed_worlds(db, sampler, seed):
    """Each variable is in two rows, by two values in one of them; some share trees, and some a group."""
    rng, count = np.random.default_rng(seed), 8
    bias, pulls = rng.normal(0, 1.5, (count, 3)) - [0, 1.5, 1.5], rng.normal(0, 1, count - 1)
    table(db, "node(id INTEGER PRIMARY KEY, pull, x)", zip(range(count), [*pulls.tolist(), 0], [0] * count))
    table(db, "bias(id, x, w)", ((*at, float(w)) for at, w in np.ndenumerate(bias)))
    pdbsqlite.uncertain_column(db, "node", "x", [0, 1, 2])
    pdbsqlite.factor(db, "bias", "SELECT w FROM node JOIN bias USING (id, x)")
    pdbsqlite.factor(db, "next", "SELECT a.pull FROM node a JOIN node b ON b.id = a.id + 1 WHERE a.x = b.x")
    pdbsqlite.factor(db, "all", "SELECT 0.4 FROM node a JOIN node b ON a.id < b.id AND a.x = b.x")
    table(
        db,
        "rule(name, id, x)",
        [(k // 3, k, x) for k in range(count) for x in (1, 2)] + [(3 + k % 2, k, 2) for k in range(count)],
    )
    x = np.array(list(itertools.product(range(3), repeat=count)))
    equal_pairs = ((x[:, :, None] == x[:, None]).sum((1, 2)) - count) / 2
    weight = np.exp(bias[np.arange(count), x].sum(1) + (x[:, 1:] == x[:, :-1]) @ pulls + 0.4 * equal_pairs)
    holds = [(x[:, k : k + 3] > 0).any(1) for k in (0, 3, 6)] + [(x[:, k::2] == 2).any(1) for k in (0, 1)]
    found = pdbsqlite.marginals(db, "SELECT name FROM node JOIN rule USING (id, x)", sampler=sampler, tolerance=0.003)
    assert len(found) == len(holds)
    for row in found:
        assert abs(row.probability - weight @ holds[row.value] / weight.sum()) <= Z * row.stderr


def test_nearly_independent_variables_leave_little_noise(db):
    """A count would need 2,500 samples, and the floor of the error is one over the samples."""
    truth = any_lamp(db, count=20, size=20, base=-3.35, pull=0.01)
    for row in pdbsqlite.marginals(db, "SELECT room FROM lamp WHERE lit", sampler="gibbs"):
        assert abs(row.probability - truth[row.value]) <= Z * row.stderr
        assert row.stderr < 0.005


def test_a_row_that_some_variable_always_yields_is_certain(db):
    any_lamp(db, count=2, size=30, base=-1, pull=0.01)
    pdbsqlite.constraint(db, "on", "SELECT 1 FROM lamp WHERE place = 17 AND NOT lit")
    found = estimates(db, "SELECT room FROM lamp WHERE lit", sampler="block")
    assert [p for p, _ in found.values()] == pytest.approx([1, 1], abs=1e-12)
