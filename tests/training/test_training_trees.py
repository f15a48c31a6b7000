"""The sum-product kernel that exact training leans on, against enumeration."""

import itertools

import numpy as np
import pytest

from pdbsqlite._control import Control
from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.potentials import dense_tables
from pdbsqlite._graph.ragged import Ragged, indices, ints
from pdbsqlite._native.exact import Exact


def random_tree(random, scale):
    """Rows of every padded width, pairs that face both ways, and some forbidden entries."""
    size = ints(random.permutation([2, 3, 5, 9, 13]))
    order = random.permutation(len(size))
    scopes = [[v] for v in order] + [[order[k], order[random.integers(k)]] for k in range(1, len(size))]
    tables = [random.normal(0, scale, size[scope].prod()) for scope in scopes]
    for table in tables:
        table[1:][random.random(len(table) - 1) < 0.1] = -np.inf
    ragged = (Ragged.of(np.array(list(map(len, rows))), np.concatenate(rows)) for rows in (scopes, tables))
    scope_rows, table_rows = ragged
    potentials = dense_tables(scope_rows.holding(ints(scope_rows.data)), indices(len(scopes)), table_rows)
    return Assembler(size).add(potentials).build()[0]


@pytest.mark.parametrize("scale", [1, 60, 1000])  # the larger ones underflow, and must fall back to logarithms
@pytest.mark.parametrize("seed", range(10))
def test_totals_and_expected_counts(seed, scale):
    graph = random_tree(np.random.default_rng(seed), scale)
    worlds = np.array(list(itertools.product(*map(range, graph.size))))
    unary_start, pair_start = graph.tables.start[graph.unary_table], graph.tables.start[graph.factor_table]
    first, second = graph.scopes.data.reshape(-1, 2).T
    entries = np.hstack([unary_start + worlds, pair_start + worlds[:, first] * graph.size[second] + worlds[:, second]])
    scores = graph.tables.data[entries].sum(1)
    log_total = np.logaddexp.reduce(scores)
    wanted = np.bincount(entries.ravel(), np.repeat(np.exp(scores - log_total), entries.shape[1]))

    exact, counts = Exact(graph.native, 1e6, 0, 0, Control().watch()), np.zeros(len(graph.tables.data))
    assert exact.marginals(indices(1), counts, unary_start, counts, pair_start) == pytest.approx([log_total], rel=1e-11)
    assert counts == pytest.approx(wanted, abs=1e-9)
    assert exact.best(indices(1)).tolist() == worlds[scores.argmax()].tolist()
