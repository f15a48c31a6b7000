"""A target whose numbers are all whole, as an ordinary graph over a stretch of each one's values."""

import time
from dataclasses import replace

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import Declined
from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import dense_tables, potentials_of
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, indices, ints, where
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._sampling.numbers.density import Density
from pdbsqlite._sampling.numbers.shards import MOST_ENTRIES
from pdbsqlite._sampling.numbers.target import Target, strides

_MOST_SETTINGS = 2**24  # in all tables; chosen to bound memory


def whole_graph(target: Target, low: Reals, high: Reals, deadline: float, control: Control) -> Graph:
    """Its variables are the graph's and then the numbers, each less its `low`. Raises `Declined` and `OutOfTime`."""
    graph, numbers, first = target.graph, len(target.laws), len(target.roots)
    terms = chain([indices(first), np.arange(first + len(target.tables.reads), len(target.reads))])
    reads, size = target.reads.take(terms), np.append(high - low + 1, graph.size)
    scope, example = reads.numbered()
    scopes = reads.take(example)
    area = np.multiply.reduceat(size[scopes.data], scopes.start[:-1])
    if area.sum() > _MOST_SETTINGS:
        raise Declined("the factors on its whole numbers have too many settings to tabulate")
    tables = Ragged.of(ints(area), np.zeros(int(area.sum())))
    _fill(tables, scopes, terms, scope, target, np.append(low, np.zeros(len(graph))), ints(size), deadline, control)
    size, place = ints(np.roll(size, -numbers)), np.roll(indices(len(size)), numbers)
    if graph.tallies is not None:
        graph = replace(graph, tallies=replace(graph.tallies, circuit=replace(graph.tallies.circuit, size=size)))
    own = dense_tables(scopes.holding(place[scopes.data]), indices(len(scopes)), tables)
    return Assembler(size).add([*potentials_of(graph), *own]).build()[0]


def _fill(
    tables: Ragged,
    scopes: Ragged,
    terms: Ints,
    scope: Ints,
    target: Target,
    low: Reals,
    size: Ints,
    deadline: float,
    control: Control,
) -> None:
    """Each chain holds one setting of as many scopes as agree on how fast each of their variables should vary."""
    stride, chains = strides(scopes, size), int(np.clip(MOST_ENTRIES // 8 // target.layers.numbers, 1, WORLDS))
    density, left = Density(target, chains, control), ints(np.random.default_rng(0).permutation(len(scopes)))
    while len(left):
        at, pace = scopes.positions(left), np.ones(len(size), np.int64)
        variables, earliest = np.unique(scopes.data[at.data], return_index=True)
        pace[variables] = stride[at.data[earliest]]
        agrees = at.sums(pace[scopes.data[at.data]] != stride[at.data]) == 0
        own, left = where(np.isin(scope, left[agrees])), left[~agrees]
        start, area = tables.start[scope[own], None], tables.lengths[scope[own], None]
        for first in range(0, area.max(), chains):
            control.report("solving")
            if time.monotonic() > deadline:
                raise OutOfTime
            setting = np.arange(first, first + chains)
            with np.errstate(all="ignore"):
                weights = density.terms(low[:, None] + setting // pace[:, None] % size[:, None])[terms[own]]
            np.add.at(tables.data, (start + setting)[setting < area], weights[setting < area])
