"""Hands the spaces and spanning factors that are tied to numbers over to the chains of those.

Such a space is *unfolded* into ordinary variables. A tabulated one would not do: it leaves out worlds that its own
factors make rare, which the others may favour, and no chain could cross the hard pairs that hold it together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.potentials import potentials_of
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, chain, connect, flags_of, indices, where
from pdbsqlite._grounding.factors import SpanningSql
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._grounding.spaces import SpaceField
from pdbsqlite._lineage.terms import Context
from pdbsqlite._variables.reader import Reader


@dataclass(frozen=True, eq=False)
class Entangled:
    """The variables that may be tied both to numbers and to a space or a spanning factor."""

    is_wanted: Flags  # if they may be tied to what a question sees too
    is_spared: Flags  # if not


def entangled(grounding: Grounding, seen: Ints) -> Entangled | None:
    """None if there are none. A factor on numbers is taken to tie all the variables of the plates that it reads."""
    if not (grounding.on_numbers or grounding.called) or not (grounding.spaces or grounding.spanning):
        return None
    every = indices(len(grounding.graph))
    weighing = [chain([every[span] for span in own.spans]) for own in grounding.on_numbers]
    weighing += [own.variables for own in grounding.called]
    apart = [every[grounding.variables.span(own)] for own in grounding.spaces]
    apart += [own.variables for own in grounding.spanning]
    ties = Ragged.stack([Ragged.rectangle(own[None]) for own in (*weighing, *apart)])
    part, count = connect(len(every), grounding.graph.components, ties)
    is_weighed, is_apart, is_seen = (flags_of(part[chain(own)], count)[part] for own in (weighing, apart, [seen]))
    is_both = is_weighed & is_apart
    return Entangled(is_both & is_seen, is_both & ~is_seen) if is_both.any() else None


def everything(grounding: Grounding) -> Entangled:
    return Entangled(np.ones(len(grounding.graph), bool), np.zeros(len(grounding.graph), bool))


def unfolded(
    reader: Reader, grounding: Grounding, world: Ints, found: Entangled, most_left_out: float
) -> tuple[Grounding, Ints]:
    """The numbers' factors on the spared variables are left out. `world` is a possible one, and so is that returned."""
    moved = [own for own in grounding.spanning if found.is_wanted[own.variables].any()]
    on_numbers = [own for own in grounding.on_numbers if not any(found.is_spared[span].any() for span in own.spans)]
    on_numbers += [own.with_numbers for own in moved if isinstance(own, SpanningSql)]
    called = [own for own in grounding.called if not found.is_spared[own.variables].any()]
    called += [replace(own, on_caller=True) for own in moved if not isinstance(own, SpanningSql)]
    spanning = [own for own in grounding.spanning if own not in moved]
    grounding = replace(grounding, on_numbers=on_numbers, called=called, spanning=spanning)
    fields = [own for own in grounding.spaces if found.is_wanted[grounding.variables.span(own)].any()]
    for field in fields:
        assert isinstance(field, SpaceField)
        grounding, world = _with(reader, grounding, world, field, most_left_out / len(fields))
    return grounding, world


def _with(
    reader: Reader, grounding: Grounding, world: Ints, field: SpaceField[Any], most_left_out: float
) -> tuple[Grounding, Ints]:
    span, space, memo = grounding.variables.span(field), grounding.spaces[field], grounding.graph.memo
    is_own = flags_of(indices(len(world))[span], len(world))
    readers = [own for own in grounding.on_numbers if span in own.spans]
    is_called = any(is_own[own.variables].any() for own in grounding.called)
    if (key := ("unfolded", space, most_left_out, is_called, *readers)) not in memo:
        others = None if is_called else [(own.factor, own.summand) for own in readers]
        context = Context(reader, grounding.variables, {})
        own = field.unfolded(context, space, grounding.space_starts[field][0], others, most_left_out)
        variables = grounding.variables.with_field(field, own.field, indices(0))
        graph = Assembler(variables.size).add([*potentials_of(grounding.graph), *own.tables]).build()[0]
        memo[key] = own, variables, graph
    found, variables, graph = memo[key]
    world = world.copy()
    world[span] = found.world
    called = [
        replace(own, weigh=_Translated(own.weigh, at, found.meanings.take(own.variables[at] - span.start)), kept={})
        if len(at := where(is_own[own.variables]))
        else own
        for own in grounding.called
    ]
    return replace(
        grounding,
        variables=variables,
        graph=graph,
        spaces={own: space for own, space in grounding.spaces.items() if own is not field},
        called=[*called, *found.called],
        moves=[*grounding.moves, found.moves],
        left_out=grounding.left_out + found.left_out,
    ), world


@dataclass(frozen=True, eq=False)
class _Translated:
    """Gives a function the space's own values."""

    weigh: Callable[[Ints], float]
    places: Ints
    meanings: Ragged

    def __call__(self, values: Array) -> float:
        values = values.copy()
        values[self.places] = self.meanings.data[self.meanings.start[:-1] + values[self.places].astype(np.int32)]
        return self.weigh(values)
