"""The distributions of some numbers: each of a family, and perhaps cut off at either end."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdbsqlite._graph.families import FAMILIES, NORMAL, Family
from pdbsqlite._graph.ragged import Array, Flags, Reals, chosen, where

MOST_PARAMETERS = 3
_IS_WHOLE = np.array([family.is_whole for family in FAMILIES])


@dataclass(frozen=True, eq=False, kw_only=True)
class Laws:
    """Methods take and give a value for each number, or else a row of them. Whole numbers are never cut."""

    family: Array  # its place in FAMILIES
    parameters: Reals  # a row for each number
    low: Reals  # the cuts
    high: Reals

    @staticmethod
    def of(family: Family, parameters: Sequence[Reals]) -> "Laws":
        count = len(parameters[0])
        columns = np.stack([*parameters, *[np.zeros(count)] * (MOST_PARAMETERS - len(parameters))], 1)
        code = np.full(count, FAMILIES.index(family), np.int8)
        return Laws(family=code, parameters=columns, low=np.full(count, -np.inf), high=np.full(count, np.inf))

    @staticmethod
    def stack(parts: Sequence["Laws"]) -> "Laws":
        parts = parts or [Laws.of(NORMAL, [np.empty(0)])]
        return Laws(**{own.name: np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(Laws)})

    def take(self, rows: Array) -> "Laws":
        return Laws(**{own.name: getattr(self, own.name)[rows] for own in fields(self)})

    def __len__(self) -> int:
        return len(self.family)

    def are(self, family: Family) -> Flags:
        return np.asarray(self.family == FAMILIES.index(family))

    @property
    def is_whole(self) -> Flags:
        return np.asarray(_IS_WHOLE[self.family])

    @cached_property
    def is_cut(self) -> Flags:
        return np.asarray(np.isfinite(self.low) | np.isfinite(self.high))

    def by_family(self) -> Iterator[tuple[Family, Any, list[Reals]]]:
        """With its numbers and their parameters."""
        for code in where(np.bincount(self.family) > 0).tolist():
            family, rows = FAMILIES[code], chosen(self.family == code)
            yield family, rows, list(self.parameters[rows].T[: len(family.parameters)])

    def _each(self, formula: Callable[..., Any], *values: Array) -> Reals:
        """`formula` takes a family, the values, and the parameters."""
        found = np.empty(values[0].shape if values else len(self))
        with np.errstate(all="ignore"):
            for family, rows, parameters in self.by_family():
                parameters = [own[:, None] if found.ndim > 1 else own for own in parameters]
                found[rows] = formula(family, *(own[rows] for own in values), *parameters)
        return found

    @cached_property
    def support(self) -> tuple[Reals, Reals]:
        low, high = (self._each(lambda family, *own, end=end: family.support(*own)[end]) for end in (0, 1))
        return np.maximum(low, self.low), np.minimum(high, self.high)

    @property
    def span(self) -> tuple[Reals, Reals]:
        """Bounds that hold all but a chance of 1e-30."""
        low, high = (self._each(lambda f, *own, end=end: (f.span or f.support)(*own)[end]) for end in (0, 1))
        least, most = self.support
        return np.where(self.is_cut, least, np.maximum(low, least)), np.where(self.is_cut, most, np.minimum(high, most))

    def _uncut_tails(self, x: Reals) -> tuple[Reals, Reals]:
        low, high = (self._each(lambda family, *own, end=end: family.support(*own)[end]) for end in (0, 1))
        is_under, is_over = x < low, x >= high
        below = np.where(is_under, 0, np.where(is_over, 1, self._each(lambda family, *own: family.below(*own), x)))
        above = np.where(is_under, 1, np.where(is_over, 0, self._each(lambda family, *own: family.above(*own), x)))
        return np.where(x == -np.inf, 0, below), np.where(x == -np.inf, 1, above)

    @cached_property
    def _cuts(self) -> tuple[tuple[Reals, Reals], tuple[Reals, Reals]]:
        return self._uncut_tails(self.low), self._uncut_tails(self.high)

    @property
    def mass(self) -> Reals:
        """The chance that the family gave to what is between the cuts."""
        return _between(*self._cuts)

    def tails(self, x: Reals) -> tuple[Reals, Reals]:
        """P(X <= x) and P(X > x), each accurate when it is tiny."""
        tails = self._uncut_tails(np.clip(x, self.low, self.high))
        if not self.is_cut.any():
            return tails
        return _between(self._cuts[0], tails) / self.mass, _between(tails, self._cuts[1]) / self.mass

    def between(self, low: Reals, high: Reals) -> Reals:
        """P(low < X <= high)."""
        return _between(self.tails(low), self.tails(high))

    def excess(self, x: Reals) -> Reals:
        """E[X - mean; X > x], for x in the support of a law that has a mean and no cut."""
        return self._each(lambda family, *own: family.excess(*own), x)

    def quantile(self, share: Reals) -> Reals:
        """The least x with P(X <= x) >= share."""
        found, real, whole = np.empty(share.shape), where(~self.is_whole), where(self.is_whole)
        found[real], found[whole] = self.take(real)._inverse(share[real]), self.take(whole)._bisected(share[whole])
        return found

    def _inverse(self, share: Reals) -> Reals:
        def column(values: Reals) -> Reals:
            return values[:, None] if share.ndim > 1 else values

        (under, _), (_, over), mass = *self._cuts, column(self.mass)
        below, above = column(under) + share * mass, column(over) + (1 - share) * mass
        found = self._each(
            lambda f, below, above, *own: np.where(
                below < above, f.quantile(below, *own), f.upper_quantile(above, *own)
            ),
            below,
            above,
        )
        return np.asarray(np.clip(found, column(self.low), column(self.high)))

    def _bisected(self, share: Reals) -> Reals:
        low, high = self.span
        while (low < high).any():
            middle = np.floor((low + high) / 2)
            is_enough = (self.tails(middle)[0] >= share * (1 - 1e-12)) | (low == high)
            low, high = np.where(is_enough, low, middle + 1), np.where(is_enough, middle, high)
        return low

    def draw(self, random: np.random.Generator, worlds: int) -> Reals:
        if self.is_cut.any():
            found, cut, plain = np.empty((len(self), worlds)), where(self.is_cut), where(~self.is_cut)
            found[plain] = self.take(plain).draw(random, worlds)
            found[cut] = self.take(cut)._inverse((random.integers(2**52, size=(len(cut), worlds)) + 0.5) / 2**52)
            return found
        found = np.empty((len(self), worlds))
        for family, rows, parameters in self.by_family():
            drawn = family.draw(random, (len(parameters[0]), worlds), *(own[:, None] for own in parameters))
            if isinstance(rows, slice):
                return np.asarray(drawn, float)
            found[rows] = drawn
        return found

    def log_density(self, x: Reals) -> Reals:
        """Up to a constant, between the cuts."""
        return self._each(Family.log_density, x)

    def moments(self) -> tuple[Reals, Reals]:
        """The mean and variance: infinite where there is none, and NaN where a cut leaves them unknown."""
        mean, variance = (
            self._each(lambda f, *own, name=name: getattr(f, name)(*own)) for name in ("mean", "variance")
        )
        is_unbounded = np.isinf(self.low) | np.isinf(self.high)
        return tuple(np.where(~self.is_cut | (is_unbounded & np.isinf(own)), own, np.nan) for own in (mean, variance))  # type: ignore[return-value]

    def mode(self) -> Reals:
        return np.asarray(np.clip(self._each(lambda family, *own: family.mode(*own)), self.low, self.high))

    def cut(self, low: Reals, high: Reals) -> "Laws":
        """Only bounds that are within the support count."""
        least, most = self.support
        return replace(self, low=np.where(low > least, low, self.low), high=np.where(high < most, high, self.high))


def _between(one: tuple[Reals, Reals], other: tuple[Reals, Reals]) -> Reals:
    """The mass between two points, from the tails of each. The smaller ones are subtracted."""
    return np.asarray(np.maximum(np.where(other[0] < one[1], other[0] - one[0], one[1] - other[1]), 0))
