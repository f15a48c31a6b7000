"""A user's own factors and proposal, written in Python."""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from pdbsqlite._errors import Error, Impossible
from pdbsqlite._graph.assemble import extended
from pdbsqlite._graph.potentials import dense_tables
from pdbsqlite._graph.ragged import Ints, Ragged, chain, indices, ints
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._grounding.grounding import Grounding, no_world
from pdbsqlite._questions.addresses import Address, Addresses
from pdbsqlite._variables.plate import OutsideDomain, Plate, Refused

PYTHON_FACTORS = "the functions in option factors"
_MOST_SETTINGS = 4096  # for which a function is tabulated


def _checked(number: Any, what: str) -> float:
    if not isinstance(number, Real) or math.isnan(number) or number == math.inf:
        raise Error(f"{what} must be a number or -inf, not {number!r}")
    return float(number)


@dataclass
class _Function:
    function: Callable[..., float]
    arguments: list[tuple[Plate, int, int]]  # plate, row, and place among the variables

    def __call__(self, choices: Sequence[int] | Ints) -> float:
        values = (found.value_of(position, choices[place]) for found, position, place in self.arguments)
        return _checked(self.function(*values), "the log weight that a Python factor returns")


def with_python_factors(
    grounding: Grounding, addresses: Addresses, factors: Sequence[tuple[Sequence[Address], Callable[..., float]]]
) -> Grounding:
    size, scopes, tables, spanning = grounding.graph.size, [], [], []
    for named, function in factors:
        found = [addresses.find(address) for address in named]
        scope = list(dict.fromkeys(variable for _, _, variable in found))
        weigh = _Function(function, [(own, position, scope.index(variable)) for own, position, variable in found])
        if size[scope].prod(dtype=float) > _MOST_SETTINGS or any(not own.is_in_graph for own, _, _ in found):
            spanning.append(Spanning(PYTHON_FACTORS, ints(scope), weigh))
        else:
            scopes.append(ints(scope))
            tables.append(np.array([weigh(choices) for choices in product(*map(range, size[scope]))]))
    listed = [
        Ragged.of(ints([len(part) for part in parts]), chain(parts, kind))
        for parts, kind in ((scopes, np.int32), (tables, float))
    ]
    try:
        graph = extended(grounding.graph, dense_tables(listed[0], indices(len(scopes)), listed[1]))
    except Impossible:
        raise no_world(PYTHON_FACTORS) from None
    return replace(grounding, graph=graph, spanning=[*grounding.spanning, *spanning])


class World:
    """The world as a proposal sees it. `world["token.label", 7]` is the label of the row whose key is 7.

    A row's key is its rowid or, WITHOUT ROWID, its primary key. For uncertain rows the value is whether the row exists.
    """

    __module__ = "pdbsqlite"

    def __init__(self, addresses: Addresses, local: Ints, values: Ints) -> None:
        self._addresses, self._local, self._values = addresses, local, values

    def __getitem__(self, variable: Address) -> Any:
        found, position, number = self._addresses.find(variable)
        return found.value_of(position, self._values[self._local[number]])

    def keys(self, name: str) -> Sequence[Any]:
        """The keys of all the rows of a declaration, in order."""
        return self._addresses.keys(name)

    def domain(self, name: str, key: Any) -> list[Any]:
        """The values that a variable can take."""
        found, position, _ = self._addresses.find((name, key))
        return found.domain_of(position)


@dataclass
class Proposer:
    """Translates between a user's proposal and a chain's variables."""

    function: Callable[[World, random.Random], Any]
    addresses: Addresses
    local: Ints  # the whole model's variable -> the chain's

    def __call__(self, world: Ints, rng: random.Random) -> tuple[list[tuple[int, int]], float] | None:
        proposed = self.function(World(self.addresses, self.local, world), rng)
        if proposed is None:
            return None
        if not isinstance(proposed, tuple) or len(proposed) != 2 or not isinstance(proposed[0], Mapping):
            raise Error(f"a proposal must return (changes, log ratio) or None, not {proposed!r:.80}")
        values: dict[str, dict[int, Any]] = {}
        for address, value in proposed[0].items():
            position = self.addresses.find(address)[1]
            values.setdefault(address[0], {})[position] = value
        try:
            changes = [change for name, own in values.items() for change in self._changes(name, own, world)]
        except Refused:
            return None
        return changes, _checked(proposed[1], "the log ratio that a proposal returns")

    def _changes(self, name: str, values: dict[int, Any], world: Ints) -> list[tuple[int, int]]:
        addresses, local = self.addresses, self.local
        try:
            changes = addresses.plates[name].proposed(
                values, lambda variable: int(world[local[variable]]), lambda key: addresses.find((name, key))[1]
            )
        except OutsideDomain as stray:
            address, value = (name, addresses.keys(name)[stray.position]), values[stray.position]
            raise Error(f"the proposal gave {address!r} the value {value!r}, which is not in its domain") from None
        return [(int(local[variable]), choice) for variable, choice in changes.items()]
