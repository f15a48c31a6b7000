"""The uncertain numbers that bear on a question, and how each is drawn."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Flags, Ints, chain, distinct, flags_of, where
from pdbsqlite._grounding.densities import Densities, densities_of
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._options import Options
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
        return self.sampled is not None and any(own.weigher.mirror.on_caller for own in self.sampled.in_sql)


def number_part(
    reader: Reader, model: Model, grounding: Grounding, world: Ints, seen: Ints, reads_numbers: bool, options: Options
) -> NumberPart | None:
    """For a question about the `seen` variables. None if no number bears on it. `world` is a possible one."""
    graph = grounding.graph
    if grounding.variables.numbers and (options.proposal or options.factors):
        raise Error("a model with uncertain numbers cannot take a proposal or factors that are written in Python")
    if not reads_numbers and not any(own.is_mixed for own in grounding.on_numbers):
        return None
    densities = densities_of(reader, model, grounding)
    count, component = len(densities.laws), densities.component
    numbers = where(flags_of(seen, len(graph))[densities.variable])
    is_wanted = flags_of(component[chain([numbers, seen + count])], len(component))[component] & densities.is_weighed
    if not reads_numbers and not is_wanted.any():
        return None
    direct = direct_part(densities, is_wanted, may_solve=options.sampler == "auto")
    tied, sampled = where(is_wanted[count:]), None
    if len(tied) and grounding.spanning:
        raise Error(f"{grounding.spanning[0].name} is run in full, so no other factor may tie variables to numbers")
    if len(tied) or (is_wanted[:count] & direct.is_sampled).any():
        subgraph = graph.subgraph(distinct(graph.component[tied]))
        own = where(is_wanted[:count] & direct.is_sampled)
        sampled = SampledPart(densities=densities, numbers=own, subgraph=subgraph, stored=subgraph.world(world))
    return NumberPart(densities=densities, seen=numbers, direct=direct, sampled=sampled)
