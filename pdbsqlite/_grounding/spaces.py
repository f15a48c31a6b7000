"""How a kind whose variables are in a space of their own takes part in grounding."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np

from pdbsqlite._analysis.summands import Summand
from pdbsqlite._catalog.model import Factor
from pdbsqlite._control import Control
from pdbsqlite._graph.potentials import Tables
from pdbsqlite._graph.ragged import Flags, Ints, Ragged
from pdbsqlite._graph.space import Remainder, Space
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._grounding.moves import Moves
from pdbsqlite._grounding.weights import NumberKeys
from pdbsqlite._lineage.terms import Context
from pdbsqlite._variables.field import Field


class SpaceFactors(Protocol):
    """What one summand of a factor adds to a space."""

    @property
    def largest(self) -> float:
        """The greatest magnitude among the fixed, finite weights that are known by now."""

    def can_weigh(self, variables: int) -> bool:
        """Whether a few trials find a weight other than 0."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Tabulated:
    """A space as ordinary variables and factors. The world in which all of them are 0 is possible."""

    field: Field
    sizes: Ints  # of the variables that it needs besides
    tables: list[Tables]
    is_missing: Flags  # the rows that it does not serve
    remainder: Remainder | None  # those rows, unless they are too many
    left_out: float  # a bound on the chance of the worlds that it lacks


@dataclass(frozen=True, eq=False, kw_only=True)
class Unfolded:
    """A space as ordinary variables, and no others, so that more factors may read them."""

    field: Field
    meanings: Ragged  # for each row, the space's value that each of its own stands for
    world: Ints  # a possible one, of the rows
    tables: list[Tables]
    called: list[Spanning]  # the factors that tables cannot hold
    moves: Moves
    left_out: float  # a bound on the chance of the worlds that it lacks


F = TypeVar("F", bound=SpaceFactors)


class SpaceField(Field, Generic[F]):
    is_in_graph = False
    space_name: ClassVar[str]

    @property
    def sizes(self) -> Ints:
        return np.ones(len(self.rows), np.int32)

    @property
    @abstractmethod
    def weight_limit(self) -> float:
        """Beyond this, a log weight is huge."""

    @abstractmethod
    def ground_summand(self, context: Context, factor: Factor, summand: Summand, number_keys: NumberKeys | None) -> F:
        """The summand reads nothing else that is uncertain. Raises `Declined` to have it run in full."""

    @abstractmethod
    def space(self, factors: list[F]) -> Space: ...

    @abstractmethod
    def tabulated(self, space: Space, first_spare: int, most_left_out: float, control: Control) -> Tabulated | None:
        """The variables that it adds are numbered from `first_spare`."""

    @abstractmethod
    def unfolded(
        self,
        context: Context,
        space: Space,
        world: Ints,
        others: list[tuple[Factor, Summand]] | None,
        most_left_out: float,
    ) -> Unfolded:
        """`world` is possible. `others` are the factors besides the space's that read it; None if any is not SQL."""

    @abstractmethod
    def some_world(self, rng: np.random.Generator) -> Ints: ...

    @abstractmethod
    def candidates(self, factors: list[F]) -> tuple[Ints, Ints]:
        """The pairs of rows that are worth checking."""
