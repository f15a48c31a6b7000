"""Asks whether a SELECT returns a number other than 0 in some world, to find traps in a model."""

from collections.abc import Iterator
from itertools import combinations, islice

import apsw
import numpy as np

from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._graph.assemble import Assembler, TooLarge
from pdbsqlite._graph.clustering import ClusterFactors, Terms
from pdbsqlite._graph.ragged import Ints, indices, ints
from pdbsqlite._grounding.factors import ground_factor
from pdbsqlite._grounding.reader import BadWeight, LimitError, Reader
from pdbsqlite._grounding.variables import Variables
from pdbsqlite._native.circuit import Counters
from pdbsqlite._sql.statement import Statement

_MOST_VALUES, _MIXED_WORLDS, _MOST_SIZES, _MOST_ROWS = 128, 8, 16, 2000


def can_yield(reader: Reader, model: Model, variables: Variables, select: str) -> bool:
    """Exact for what grounding tabulates. The rest is tried in some worlds, so it may be missed."""
    try:
        found = ground_factor(reader, model, variables, Factor("", "factor", Statement(select, ("",))))
        graph = Assembler(variables.size, max_table=reader.options.max_table).add(found.potentials).build()[0]
        if graph.tables.data.any():
            return True
        for world in _some_worlds(variables) if graph.tallies or found.spanning else ():
            reader.control.check()
            if any(factor.log_weight(world) for factor in found.spanning):
                return True
            if graph.tallies is not None:
                counters = Counters(graph.tallies.circuit.native, world, graph.tallies.weigh, reader.control.watch())
                if counters.outcomes().any():
                    return True
        return any(any(_some_terms(factors, len(own.rows))) for own, factors in found.clustered)
    except (BadWeight, LimitError, TooLarge, apsw.SQLError):
        return False  # a probe must not fail a model that works


def _some_worlds(variables: Variables) -> Iterator[Ints]:
    """Those that give all variables their first value, their second and so on, and a few mixed ones."""
    size, rng = variables.size, np.random.default_rng(0)
    alike = (np.minimum(value, size - 1) for value in range(min(size.max(), _MOST_VALUES)))
    mixed = (rng.integers(size) for _ in range(_MIXED_WORLDS))
    for world in (ints(world) for worlds in (alike, mixed) for world in worlds):
        for field in variables.fields.values():
            if field.is_cluster:
                rows, together = indices(len(field.rows)), rng.integers(1, 4)
                world[rows + field.first_variable] = rows // together * together
        yield world


def _some_terms(factors: ClusterFactors, rows: int) -> Iterator[Terms]:
    yield from (list(zip(pairs.parameter[:1], pairs.multiplier[:1])) for pairs in factors.listed)
    few = range(1, min(rows, _MOST_SIZES) + 1)
    yield from (ask(size) for ask in factors.of_size for size in few)
    yield from (ask(count) for ask in factors.of_count for k in few for count in (k, rows + 1 - k))
    yield from (ask([row]) for ask in factors.of_entity for row in range(min(rows, _MOST_ROWS)))
    for one, other in islice(combinations(range(min(rows, _MOST_ROWS)), 2), _MOST_ROWS):
        yield from (ask(one, other) for ask in factors.of_pair)
        yield from (ask([one, other]) for ask in factors.of_entity)
