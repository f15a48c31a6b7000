"""The facts of one plate: a value, a row's existence, a pair in one cluster, or a number's band."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdbsqlite._catalog.observations import as_array
from pdbsqlite._exact.bands import BANDS
from pdbsqlite._graph.potentials import Entries, Tables
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, indices, ints, number, where
from pdbsqlite._lineage.hubs import Hubs


@dataclass(eq=False, kw_only=True)
class ValueFacts:
    """A column's value in some rows. Variables are numbered as the question's chains number them."""

    name: str
    plate: Any
    positions: Ints
    variable: Ints

    @property
    def sizes(self) -> Array:
        return np.asarray(self.plate.sizes[self.positions])

    @property
    def picks(self) -> Array:
        """The variable's value that the setting 1 stands for, or -1 if the settings are its values."""
        return np.full(len(self.positions), -1)

    def settings(self, values: Ints, numbers: Reals) -> Array:
        return values[self.variable]

    def key(self, place: int, keys: Any) -> Any:
        return keys(self.positions[place])

    def labels(self, places: Ints, settings: Ints) -> list[Any]:
        return list(self.plate.values_at(self.positions[places], settings))


class _YesOrNo(ValueFacts):
    @property
    def sizes(self) -> Array:
        return np.full(len(self.positions), 2)

    def labels(self, places: Ints, settings: Ints) -> list[Any]:
        return list(settings.tolist())


class RowFacts(_YesOrNo):
    @property
    def picks(self) -> Array:
        return np.asarray(self.plate.pick[self.positions])

    def settings(self, values: Ints, numbers: Reals) -> Array:
        return np.asarray(values[self.variable] == self.picks[:, None])


@dataclass(eq=False, kw_only=True)
class PairFacts(_YesOrNo):
    partners: Ints
    ends: tuple[Ints, Ints]  # the two rows' variables; -1 for one that has a single value

    def settings(self, values: Ints, numbers: Reals) -> Array:
        field = self.plate
        one, other = (
            field.domains.data[field.domains.start[field.domain[rows], None] + values[own] * (own >= 0)[:, None]]
            for rows, own in zip((self.positions, self.partners), self.ends)
        )
        return np.asarray(one == other)

    def key(self, place: int, keys: Any) -> Any:
        return as_array([keys(self.positions[place]), keys(self.partners[place])])

    def factors(self, size: Ints, hubs: Hubs | None, first: int) -> list[Tables]:
        """They tie each pair to a variable of its own, from `first` on. The one after those in `size` has one value.

        A pair whose rows have one hub is tied to that, since tying the rows to each other would widen the graph.
        """
        one, other = (
            np.full(len(end), -1) if hubs is None else np.where(end < 0, -1, hubs.hub[end]) for end in self.ends
        )
        is_led = (one >= 0) & (one == other)
        found = [self._on_rows(where(~is_led), len(size), first)]
        return found + ([self._on_hubs(where(is_led), size, hubs, first)] if hubs and is_led.any() else [])

    def _on_rows(self, pairs: Ints, single: int, first: int) -> Tables:
        domains, (one, other) = (
            self.plate.domains,
            (self.plate.domain[rows[pairs]] for rows in (self.positions, self.partners)),
        )
        table, distinct = number([one, other], len(one))
        one, other = one[distinct], other[distinct]
        cells = Ragged.counting(domains.lengths[one] * domains.lengths[other])
        own, theirs = np.divmod(cells.data, domains.lengths[other[cells.owners]])
        is_same = (
            domains.data[domains.start[one[cells.owners]] + own]
            == domains.data[domains.start[other[cells.owners]] + theirs]
        )
        arguments = [ints(np.where(end[pairs] < 0, single, end[pairs])) for end in self.ends]
        return Tables([*arguments, pairs + np.int32(first)], table, _telling(cells.holding(is_same)))

    def _on_hubs(self, pairs: Ints, size: Ints, hubs: Hubs, first: int) -> Tables:
        hub, domains = hubs.hub[self.ends[0][pairs]], self.plate.domains
        cells = Ragged.counting(size[hub])
        clusters = np.zeros((2, len(cells.data)), np.int32)
        for found, rows, end in zip(clusters, (self.positions, self.partners), self.ends):
            values = Ragged.counting(size[end[pairs]])
            leading = hubs.values.take(hubs.first[end[pairs]][values.owners] + values.data)
            cluster = domains.data[domains.start[self.plate.domain[rows[pairs]]][values.owners] + values.data]
            found[cells.start[values.owners][leading.owners] + leading.data] = cluster[leading.owners]
        entries = _telling(cells.holding(clusters[0] == clusters[1]))
        return Tables([hub, pairs + np.int32(first)], indices(len(pairs)), entries)


def _telling(holds: Ragged) -> Entries:
    """Tables with one more argument, which must say whether each of these cells holds."""
    return Entries.dense(Ragged.of(2 * holds.lengths, np.where(holds.data[:, None] == [0, 1], 0, -np.inf).ravel()))


@dataclass(eq=False, kw_only=True)
class BandFacts(ValueFacts):
    """Its variables are among the question's numbers. Edges that are NaN become the quartiles of the first worlds."""

    edges: Reals

    @property
    def sizes(self) -> Array:
        return np.full(len(self.positions), BANDS)

    def settings(self, values: Ints, numbers: Reals) -> Array:
        own = numbers[self.variable]
        if len(at := where(np.isnan(self.edges[:, 0]))):
            self.edges[at] = np.quantile(own[at], np.arange(1, BANDS) / BANDS, 1, method="lower").T
        return np.asarray((own[:, None] > self.edges[:, :, None]).sum(1))

    def labels(self, places: Ints, settings: Ints) -> list[Any]:
        lows, highs = (
            self.plate.typed(self.edges[places, np.clip(at, 0, BANDS - 2)]) for at in (settings - 1, settings)
        )
        return [
            as_array([low if band else None, high if band < BANDS - 1 else None])
            for band, low, high in zip(settings.tolist(), lows, highs)
        ]
