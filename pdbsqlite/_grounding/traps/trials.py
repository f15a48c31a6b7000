"""Asks whether a SELECT returns a number other than 0 in some world, to find traps in a model."""

from collections.abc import Iterator

import apsw
import numpy as np

from pdbsqlite._analysis.summands import analyse
from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._errors import LimitError
from pdbsqlite._graph.assemble import Assembler, TooLarge
from pdbsqlite._graph.ragged import Ints, ints
from pdbsqlite._grounding.factors import ground_factor
from pdbsqlite._grounding.spaces import SpaceField
from pdbsqlite._native.circuit import Counters
from pdbsqlite._sql.statement import Statement
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.reader import BadWeight, Reader

_MOST_VALUES, _MIXED_WORLDS = 128, 8  # by choice: a missed trap costs only a warning, and each world a full run


def can_yield(reader: Reader, model: Model, variables: Variables, select: str) -> bool:
    """Exact for what grounding tabulates. The rest is tried in some worlds, so it may be missed."""
    trial = Factor("", "factor", Statement(select, ("",)))
    try:
        found = ground_factor(reader, model, variables, trial, analyse(model, trial))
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
        return any(factors.can_weigh(len(own.rows)) for own, factors in found.in_spaces)
    except (BadWeight, LimitError, TooLarge, apsw.SQLError):
        return False  # a probe must not fail a model that works


def _some_worlds(variables: Variables) -> Iterator[Ints]:
    """Those that give all variables their first value, their second and so on, and a few mixed ones."""
    size, rng = variables.size, np.random.default_rng(0)
    alike = (np.minimum(value, size - 1) for value in range(min(size.max(), _MOST_VALUES)))
    mixed = (rng.integers(size) for _ in range(_MIXED_WORLDS))
    for world in (ints(world) for worlds in (alike, mixed) for world in worlds):
        for plate in variables.plates:
            if isinstance(plate, SpaceField):
                world[variables.span(plate)] = plate.some_world(rng)
        yield world
