"""Worlds that are drawn exactly, and so are independent of each other."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pdbsqlite._control import current_control
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals
from pdbsqlite._native.bundle import NativeBundle
from pdbsqlite._native.exact import Exact
from pdbsqlite._sampling.numbers.direct import Direct
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.thinning import Thinned


@dataclass(frozen=True, eq=False, kw_only=True)
class Ancestry:
    """Components whose variables are drawn one after another, from the messages of their elimination."""

    graph: Graph
    components: Ints
    leaves: Ragged  # each of the graph's variables -> its leaves' values
    plan: tuple[float, int, float]  # the budgets and effort with which they were planned

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @cached_property
    def eliminated(self) -> Exact:
        exact = Exact(self.graph.native, *self.plan, current_control().watch())
        exact.prepare_draws(self.components)
        return exact

    def draw(self, bundle: NativeBundle, seed: int) -> None:
        self.eliminated.draw(bundle, self.leaves, int(self.graph.components.lengths[self.components].max()), seed)


@dataclass(frozen=True, eq=False, kw_only=True)
class Masses:
    """The marginals of the variables that have leaves in a lineage, and how to draw them together."""

    leaves: Ragged  # variable -> its leaves' chances
    rest: Reals  # the chance of its other values, summed so that it is accurate when it is tiny
    component: Ints
    is_tied: Flags  # to another variable
    ancestry: Ancestry | None  # of those
    thinned: list[tuple[Thinned, Ragged]]  # of those in remainders, whose chances are NaN; each with its leaves
    numbers: tuple[Direct, Ints, Ints] | None = None  # with the gates that are drawn, and their numbers

    def prepare(self) -> None:
        """Before threads share it."""
        if self.ancestry is not None:
            _ = self.ancestry.eliminated

    def draw(self, bundle: NativeBundle, seed: int) -> None:
        bundle.draw(self.leaves.start, self.leaves.data, np.where(self.is_tied, -1.0, self.rest), seed)
        if self.ancestry is not None:
            self.ancestry.draw(bundle, derive(seed, "tied"))
        for place, (thinned, leaves) in enumerate(self.thinned):
            thinned.draw(bundle, leaves, derive(seed, "thinned", place))
        if self.numbers is not None:
            direct, gates, numbers = self.numbers
            direct.draw(numbers, derive(seed, "numbers"), bundle.numbers, gates)
