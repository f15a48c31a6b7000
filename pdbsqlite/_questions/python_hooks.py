"""A user's own factors and proposal, written in Python."""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from pdbsqlite._errors import Error, Impossible
from pdbsqlite._graph.assemble import extended
from pdbsqlite._graph.potentials import dense_tables
from pdbsqlite._graph.ragged import Array, Ints, Ragged, chain, indices, ints
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._grounding.grounding import Grounding, no_world
from pdbsqlite._questions.addresses import Address, Addresses
from pdbsqlite._variables.numbers import NumberField
from pdbsqlite._variables.plate import OutsideDomain, Plate, Refused

PYTHON_FACTORS = "the functions in option factors"
_MOST_SETTINGS = 4096  # for which a function is tabulated


def _checked(number: Any, what: str) -> float:
    if not isinstance(number, Real) or math.isnan(number) or number == math.inf:
        raise Error(f"{what} must be a number or -inf, not {number!r}")
    return float(number)


def _place_among_numbers(plate: Plate, position: int) -> int | None:
    """Among its plate's, if the row is an uncertain number."""
    if not isinstance(plate, NumberField):
        return None
    place = int(np.searchsorted(plate.free, position))
    return place if place < len(plate.free) and plate.free[place] == position else None


def _reading(plate: Plate, position: int) -> Callable[[Any], Any]:
    """What turns a variable's choice, or a number itself, into the value that Python sees."""
    if isinstance(plate, NumberField) and _place_among_numbers(plate, position) is not None:
        return int if plate.is_whole and plate.column.type.affinity != "REAL" else float
    return partial(_chosen, plate, position)


def _chosen(plate: Plate, position: int, choice: float) -> Any:
    return plate.value_of(position, int(choice))


@dataclass
class _Function:
    function: Callable[..., float]
    arguments: list[tuple[Callable[[Any], Any], int]]  # how each is read, and its place among the variables

    def __call__(self, choices: Sequence[int] | Array) -> float:
        values = (read(choices[place]) for read, place in self.arguments)
        return _checked(self.function(*values), "the log weight that a Python factor returns")


def with_python_factors(
    grounding: Grounding, addresses: Addresses, factors: Sequence[tuple[Sequence[Address], Callable[..., float]]]
) -> Grounding:
    size, scopes, tables, spanning, called = grounding.graph.size, [], [], [], []
    for named, function in factors:
        found = [addresses.find(address) for address in named]
        scope = list(dict.fromkeys(variable for _, _, variable in found))
        weigh = _Function(function, [(_reading(own, at), scope.index(variable)) for own, at, variable in found])
        if any(_place_among_numbers(own, position) is not None for own, position, _ in found):
            called.append(Spanning(PYTHON_FACTORS, ints(scope), weigh, on_caller=True))
        elif size[scope].prod(dtype=float) > _MOST_SETTINGS or any(own in grounding.spaces for own, _, _ in found):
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
    return replace(grounding, graph=graph, spanning=[*grounding.spanning, *spanning], called=called)


def _hold_numbers(values: Array) -> bool:
    return values.dtype.kind == "f"


class World:
    """The world as a proposal sees it. `world["token.label", 7]` is the label of the row whose key is 7.

    A row's key is its rowid or, WITHOUT ROWID, its primary key. For uncertain rows the value is whether the row exists.
    """

    __module__ = "pdbsqlite"

    def __init__(self, addresses: Addresses, local: Ints, values: Array) -> None:
        """Unless the values are reals they hold no numbers, and each of those is seen at its mode."""
        self._addresses, self._local, self._values = addresses, local, values

    def __getitem__(self, variable: Address) -> Any:
        found, position, number = self._addresses.find(variable)
        value, place = self._values[self._local[number]], _place_among_numbers(found, position)
        if place is None:
            return _chosen(found, position, value)
        if not _hold_numbers(self._values):
            assert isinstance(found, NumberField)
            value = found.laws.take(ints([place])).mode()[0]
        return _reading(found, position)(value)

    def keys(self, name: str) -> Sequence[Any]:
        """The keys of all the rows of a declaration, in order."""
        return self._addresses.keys(name)

    def domain(self, name: str, key: Any) -> list[Any]:
        """The values that a variable can take."""
        found, position, _ = self._addresses.find((name, key))
        if _place_among_numbers(found, position) is not None:
            raise Error(f"{(name, key)!r} is an uncertain number, whose values cannot be listed")
        return found.domain_of(position)


def _number(plate: Plate, position: int, value: Any) -> float:
    assert isinstance(plate, NumberField)
    if not isinstance(value, Real) or not math.isfinite(value) or (plate.is_whole and value != math.floor(value)):
        raise OutsideDomain(position)
    return float(value)


@dataclass
class Proposer:
    """Translates between a user's proposal and a chain's variables."""

    function: Callable[[World, random.Random], Any]
    addresses: Addresses
    local: Ints  # the whole model's variable -> the chain's

    def __call__(self, world: Array, rng: random.Random) -> tuple[list[tuple[int, Any]], float] | None:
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

    def _changes(self, name: str, values: dict[int, Any], world: Array) -> list[tuple[int, Any]]:
        addresses, local, plate = self.addresses, self.local, self.addresses.plates[name]
        numbers = {at: value for at, value in values.items() if _place_among_numbers(plate, at) is not None}
        try:
            changes: dict[int, Any] = {plate.variable_at(at): _number(plate, at, own) for at, own in numbers.items()}
            if numbers and not _hold_numbers(world):
                raise Refused  # the numbers have no bearing, so they may as well stay as they are
            changes |= plate.proposed(
                {at: value for at, value in values.items() if at not in numbers},
                lambda variable: int(world[local[variable]]),
                lambda key: addresses.find((name, key))[1],
            )
        except OutsideDomain as stray:
            address, value = (name, addresses.keys(name)[stray.position]), values[stray.position]
            raise Error(f"the proposal gave {address!r} the value {value!r}, which is not in its domain") from None
        return [(int(local[variable]), choice) for variable, choice in changes.items()]
