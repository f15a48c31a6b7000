"""The uncertain numbers that bear on a question, and how each is drawn."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._catalog.model import Model
from pdbsqlite._graph.ragged import Flags, Ints, chain, distinct, flags_of, where
from pdbsqlite._grounding.densities import Densities, densities_of
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._grounding.tabulating import UNNOTICED
from pdbsqlite._grounding.unfolding import entangled, everything, unfolded
from pdbsqlite._options import Options
from pdbsqlite._questions.proposing import with_proposal
from pdbsqlite._questions.rounding import safe_from_rounding
from pdbsqlite._sampling.numbers.direct import Direct, direct_part
from pdbsqlite._sampling.numbers.target import SampledPart
from pdbsqlite._variables.reader import Reader


@dataclass(frozen=True, eq=False, kw_only=True)
class NumberPart:
    densities: Densities
    seen: Ints  # numbers
    direct: Direct
    sampled: SampledPart | None

    @property
    def is_weighed(self) -> Flags:
        return np.asarray(~self.direct.is_independent)

    @property
    def variables(self) -> Ints:
        """All that it draws, numbered as in the grounding."""
        variable, part = self.densities.variable, self.sampled
        others = [variable[part.numbers], part.subgraph.variables] if part else []
        return chain([variable[self.seen], variable[self.direct.place >= 0], *others])

    @property
    def on_caller(self) -> bool:
        return self.sampled is not None and self.sampled.on_caller


def may_bear(grounding: Grounding, reads_numbers: bool) -> bool:
    """Whether numbers may bear on a question."""
    return reads_numbers or bool(grounding.called) or any(own.is_mixed for own in grounding.on_numbers)


def ready_for_numbers(
    reader: Reader, grounding: Grounding, world: Ints, seen: Ints | None, options: Options, most_left_out: float = 0
) -> tuple[Grounding, Ints]:
    """For a question about the `seen` variables, with no space or spanning factor left that is tied to numbers.

    Without `seen`, none is left at all. `world` is a possible one, and so is that returned.
    """
    if (found := everything(grounding) if seen is None else entangled(grounding, seen)) is None:
        return grounding, world
    grounding = safe_from_rounding(grounding, where(found.is_wanted), world, options, reader.control)
    return unfolded(reader, grounding, world, found, max(most_left_out, UNNOTICED))


def number_part(
    reader: Reader,
    model: Model,
    grounding: Grounding,
    world: Ints,
    seen: Ints,
    reads_numbers: bool,
    options: Options,
    is_proposed: bool = False,
) -> NumberPart | None:
    """For a question about the `seen` variables. None if no number bears on it. `world` is a possible one.

    The grounding must be `ready_for_numbers`. If it `is_proposed`, the part is all that the user's proposal could move.
    """
    graph = grounding.graph
    if not may_bear(grounding, reads_numbers):
        return None
    assert entangled(grounding, seen) is None
    densities = densities_of(reader, model, grounding)
    if is_proposed and options.proposal:
        densities = with_proposal(densities, grounding, seen, options.proposal)
    count, component = len(densities.laws), densities.component
    numbers = where(flags_of(seen, len(graph))[densities.variable])
    is_wanted = flags_of(component[chain([numbers, seen + count])], len(component))[component] & densities.is_weighed
    if not reads_numbers and not is_wanted.any():
        return None
    direct = direct_part(densities, is_wanted, may_solve=options.sampler == "auto")
    tied, sampled = where(is_wanted[count:]), None
    if len(tied) or (is_wanted[:count] & direct.is_sampled).any():
        subgraph = graph.subgraph(distinct(graph.component[tied]))
        own = where(is_wanted[:count] & direct.is_sampled)
        sampled = SampledPart(densities=densities, numbers=own, subgraph=subgraph, stored=subgraph.world(world))
    return NumberPart(densities=densities, seen=numbers, direct=direct, sampled=sampled)
