"""Variables whose values are too many for tables, such as a table's groupings. They bring their own moves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.hardening import Hardener
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, ints, where
from pdbsqlite._native.base import Watch


class SpaceChain(Protocol):
    def advance(self, proposals: int, at_random: bool = False) -> None:
        """With `at_random`, each step is reversible by itself."""

    def changes(self) -> tuple[Ints, Ints]:
        """The variables that have moved since the last call, and their values."""

    def assign(self, variables: Array, values: Array) -> None:
        """Goes to another world, given all the variables whose values differ there."""

    def move(self, variable: int, value: int) -> tuple[float, int]:
        """Makes a proposal's change. Returns the gain in log weight, and in the number of broken constraints."""

    def log_weight(self) -> float: ...


class Space(Protocol):
    """A distribution over some variables. In a world, each has an integer, as the graph's variables do."""

    world_name: str  # what messages call one of its worlds

    def __len__(self) -> int: ...

    @property
    def on_caller(self) -> bool:
        """Whether weighing a world needs the caller's connection."""

    @property
    def can_forbid(self) -> bool: ...

    def count_worlds(self) -> float:
        """Impossible ones too. Infinite if they are very many."""

    def worlds(self, watch: Watch) -> Iterator[tuple[Ints, float]]:
        """Each with its log weight."""

    def starts(self, control: Control) -> list[Ints]:
        """Possible worlds that are far apart, the first near the stored one. Raises `NoWorld`."""

    def likeliest(self, watch: Watch) -> tuple[Ints, Flags] | None:
        """If it can be solved part by part: a world, and the variables of the parts in which that is the best."""

    def combined(self, best: Ints, is_best: Flags, other: Ints) -> Ints:
        """Those parts, with the rest from another world."""

    def searched(self, seed: int, watch: Watch) -> Ints:
        """Any possible world. Raises `NoWorld`."""

    def chain(self, world: Ints, sampler: str, seed: int, watch: Watch, scale: float) -> SpaceChain:
        """`scale` multiplies every log weight."""

    def states(self, world: Ints) -> Ints:
        """Values that differ between two worlds where a variable has moved."""

    def fixed(self, suspects: Flags, asks: int, watch: Watch) -> Flags:
        """The suspects that are proved to have one state, within about this many calls into SQLite."""

    def preference(self, world: Ints) -> float:
        """Decides between equally likely worlds."""

    def among(self, variables: Ints) -> "Space":
        """For some sorted variables, which are independent of the others."""

    def digests(self, components: Ragged, control: Control) -> list[int]:
        """For each independent set of variables, a hash of its distribution."""

    def safe_from_rounding(
        self, world: Ints, hardener: Hardener, control: Control
    ) -> "tuple[Space, list[Ints]] | None":
        """If huge weights come into play: the same distribution without them, and its starts. `world` is possible."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Remainder:
    """What tables could not hold of a space. The graph has its variables, but none of their factors."""

    space: Space
    variables: Ints  # the space's -> the graph's
    values: Ragged  # for each of them, the space's value that each of the graph's stands for, which is a variable
    components: Ragged  # of the space's variables, each in order

    def around(self, wanted: Flags) -> "Remainder":
        """The components of these variables."""
        components = self.components.take(where(self.components.sums(wanted[self.components.data]) > 0))
        kept = ints(np.sort(components.data))
        values = self.values.take(kept)
        return Remainder(
            space=self.space.among(kept),
            variables=self.variables[kept],
            values=values.holding(ints(np.searchsorted(kept, values.data))),
            components=components.holding(ints(np.searchsorted(kept, components.data))),
        )
