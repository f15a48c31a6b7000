"""Moves that the chains over numbers are given, where their own would not do."""

from typing import Protocol

import numpy as np

from pdbsqlite._graph.ragged import Ints, Ragged, Reals


class Moves(Protocol):
    @property
    def parts(self) -> Ragged:
        """The variables that move together. A part lies within one component."""

    @property
    def repeats(self) -> int:
        """How many proposals go with each of the chains' own."""

    @property
    def awaited(self) -> Ints | None:
        """If no other move may change the graph's variables: the places of those that it should be seen to change."""

    def among(self, parts: Ints) -> "Moves":
        """For these parts alone."""

    def propose(self, values: Reals, random: np.random.Generator) -> tuple[Reals, Reals]:
        """From a value for each of the parts' variables and each chain, to new ones.

        Also the log Hastings ratio for each part and chain.
        """
