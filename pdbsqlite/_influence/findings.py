"""Keeps each answer row's facts of greatest gain, and every fact's gain over all rows."""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, where
from pdbsqlite._sql.values import Coded


@dataclass(frozen=True, eq=False, kw_only=True)
class Bearings:
    """Pairs of an answer row and a fact. The other arrays are for their settings."""

    row: Ints
    fact: Ints
    gain: Reals
    settings: Ragged
    chance: Reals
    conditional: Reals
    stderr: Reals

    def take(self, pairs: Ints) -> "Bearings":
        at = self.settings.positions(pairs)
        return Bearings(
            row=self.row[pairs],
            fact=self.fact[pairs],
            gain=self.gain[pairs],
            settings=at.holding(self.settings.data[at.data]),
            **{name: vars(self)[name][at.data] for name in ("chance", "conditional", "stderr")},
        )


class Findings:
    """Of the rows that it `has`."""

    def __init__(self, rows: list[Coded], count: int, facts: int, top: int) -> None:
        self.rows, self._top, self._kept = rows, top, list[Bearings]()
        self.mean, self.gains = np.zeros(count), np.zeros(facts)  # a probability, or an overall mean
        self.has, self.lists_all = np.zeros(count, bool), True  # whether every possible row is among `rows`

    @staticmethod
    def stack(parts: list["Findings"]) -> "Findings":
        """They have different rows."""
        if len(parts) == 1:
            return parts[0]
        rows = [
            Coded.of(value for own in column for value in own.tolist()) for column in zip(*(own.rows for own in parts))
        ]
        found, first = Findings(rows, sum(len(own.mean) for own in parts), len(parts[0].gains), parts[0]._top), 0
        for own in parts:
            found._kept += [replace(kept, row=kept.row + np.int32(first)) for kept in own._kept]
            found.mean[first : (first := first + len(own.mean))] = own.mean
            found.gains += own.gains
        return found

    def add(self, found: Bearings) -> None:
        """With all the pairs of their rows."""
        pairs = where(found.gain > 0)
        np.add.at(self.gains, found.fact[pairs], found.gain[pairs])
        keys: list[Array] = [found.fact[pairs], -leading_digits(found.gain[pairs]), found.row[pairs]]
        pairs = pairs[np.lexsort(keys)]
        place = np.arange(len(pairs)) - np.searchsorted(found.row[pairs], found.row[pairs])
        self._kept.append(found.take(pairs[place < self._top]))

    @property
    def bearings(self) -> Bearings:
        """A row's are together, in order of their gain."""
        return Bearings(
            settings=Ragged.stack([Ragged.empty(), *(own.settings for own in self._kept)]),
            **{
                name: chain([vars(own)[name] for own in self._kept], np.int32 if name in ("row", "fact") else float)
                for name in ("row", "fact", "gain", "chance", "conditional", "stderr")
            },
        )


def leading_digits(values: Reals) -> Reals:
    """So that rounding does not decide between equal gains."""
    fraction, exponent = np.frexp(values)
    return np.asarray(np.ldexp(fraction.round(10), exponent))
