"""Moves a space into the factor graph where it falls into small parts, so that all the graph's methods serve it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.graph import Subgraph
from pdbsqlite._graph.potentials import potentials_of
from pdbsqlite._graph.ragged import Ints, chain, flags_of, indices
from pdbsqlite._graph.space import Remainder
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._grounding.spaces import SpaceField, Tabulated

_MOST_LISTED_WHOLE = 2**14  # worlds of a space; so few are enumerated, which leaves nothing out
UNNOTICED = 1e-7  # a chance that an exact answer may be off by, as through rounding in large components


def tabulated(
    grounding: Grounding, world: Ints, seen: Ints, most_left_out: float, control: Control, may_leave: bool = False
) -> tuple[Grounding, Ints]:
    """For a question about the `seen` variables alone. `world` is a possible one, and so is that returned.

    With `may_leave`, some of those may be in a remainder, where the graph's own methods would be wrong.
    """
    is_seen = flags_of(seen, len(world))
    for field, space in () if grounding.spanning else list(grounding.spaces.items()):
        assert isinstance(field, SpaceField)
        is_read, memo = is_seen[grounding.variables.span(field)], grounding.graph.memo
        if not is_read.any() or space.count_worlds() <= _MOST_LISTED_WHOLE:
            continue
        if (key := ("tabulated", space, most_left_out)) not in memo:
            found = field.tabulated(space, len(world), most_left_out - grounding.left_out, control)
            memo[key] = None if found is None else (_with(grounding, field, found), found)
        if memo[key] is None:
            continue
        larger, found = memo[key]
        if (may_leave and found.remainder) or not (found.is_missing & is_read).any():
            grounding, world = larger, chain([world, np.zeros(len(larger.graph) - len(world), np.int32)])
    return grounding, world


def _with(grounding: Grounding, field: SpaceField[Any], found: Tabulated) -> Grounding:
    variables = grounding.variables.with_field(field, found.field, found.sizes)
    return replace(
        grounding,
        variables=variables,
        graph=Assembler(variables.size).add([*potentials_of(grounding.graph), *found.tables]).build()[0],
        spaces={own: space for own, space in grounding.spaces.items() if own is not field},
        remainders=[*grounding.remainders, *filter(None, [found.remainder])],
        left_out=grounding.left_out + found.left_out,
    )


def remainders_in(grounding: Grounding, subgraph: Subgraph, seen: Ints) -> list[Remainder]:
    """Those with a seen variable. A variable that the subgraph lacks is -1."""
    local, is_seen = np.full(len(grounding.graph), -1, np.int32), flags_of(seen, len(grounding.graph))
    local[subgraph.variables] = indices(len(subgraph.variables))
    return [
        replace(own, variables=local[own.variables]) for own in grounding.remainders if is_seen[own.variables].any()
    ]
