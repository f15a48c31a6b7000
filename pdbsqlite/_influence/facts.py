"""What could be checked about a question. A *fact* has a few *settings*, of which each world has one."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from pdbsqlite._catalog.observations import as_array, key_columns
from pdbsqlite._exact.bands import BANDS, Bands
from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import Entries, Tables, potentials_of
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, indices, ints, number, where
from pdbsqlite._grounding.spaces import SpaceField
from pdbsqlite._lineage.hubs import Hubs
from pdbsqlite._questions.question import PreparedQuery
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.numbers import NumberField
from pdbsqlite._variables.plate import Plate, Presence
from pdbsqlite._variables.reader import Reader


@dataclass(eq=False, kw_only=True)
class _Plain:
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


class _YesOrNo(_Plain):
    @property
    def sizes(self) -> Array:
        return np.full(len(self.positions), 2)

    def labels(self, places: Ints, settings: Ints) -> list[Any]:
        return list(settings.tolist())


class _Existence(_YesOrNo):
    @property
    def picks(self) -> Array:
        return np.asarray(self.plate.pick[self.positions])

    def settings(self, values: Ints, numbers: Reals) -> Array:
        return np.asarray(values[self.variable] == self.picks[:, None])


@dataclass(eq=False, kw_only=True)
class _Together(_YesOrNo):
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
class _Bands(_Plain):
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


class Facts:
    def __init__(self, prepared: PreparedQuery, reader: Reader) -> None:
        self._prepared, variables = prepared, prepared.grounding.variables
        self._local = np.full(len(variables.size), -1, np.int32)
        self._local[prepared.sampled] = indices(len(prepared.sampled))
        self._can_change = variables.can_change()
        self.bands = None if prepared.numbers is None else Bands(prepared.numbers.direct, prepared.numbers.seen)
        self._parts = [self._of(name, plate) for name, plate in variables.named.items()]
        self._parts = [part for part in self._parts if len(part.positions)]
        self._first = [0, *accumulate(len(part.positions) for part in self._parts)]
        self.settings = Ragged.counting(chain([part.sizes for part in self._parts]))
        self.variable, self.pick = (
            chain([getattr(own, name) for own in self._parts]) for name in ("variable", "picks")
        )
        self.is_number = chain([np.full(len(own.positions), isinstance(own, _Bands)) for own in self._parts], bool)
        for rows in (part.plate.rows for part in self._parts):
            if key_columns(rows.relation) != rows.relation.row_key:
                rows.columns(reader, key_columns(rows.relation))
        self._reader = reader

    def __len__(self) -> int:
        return len(self.settings)

    def _of(self, name: str, plate: Plate) -> _Plain:
        prepared, grounding = self._prepared, self._prepared.grounding
        if isinstance(plate, NumberField):
            seen = (
                indices(0) if prepared.numbers is None else prepared.numbers.densities.variable[prepared.numbers.seen]
            )
            span = grounding.variables.span(plate)
            at = where((seen >= span.start) & (seen < span.stop))
            edges = np.empty((0, BANDS - 1)) if self.bands is None else self.bands.edges[at]
            return _Bands(name=name, plate=plate, positions=ints(seen[at] - span.start), variable=at, edges=edges)
        variable = plate.variable if isinstance(plate, Presence) else indices(len(plate.rows)) + plate.first_variable
        local = np.where(self._can_change[variable], self._local[variable], -1)
        found = [(own, factors) for own, factors in grounding.in_spaces if own.first_variable == plate.first_variable]
        space = plate if isinstance(plate, SpaceField) else found[0][0] if found else None
        if space is None or not isinstance(plate, Field):
            kind, at = _Existence if isinstance(plate, Presence) else _Plain, where(local >= 0)
            return kind(name=name, plate=plate, positions=at, variable=local[at])
        pairs, is_known = (
            np.array(space.candidates([own for _, own in found])),
            (local >= 0) | ~self._can_change[variable],
        )
        one, other = ints(pairs[:, is_known[pairs].all(0) & (local[pairs] >= 0).any(0)])
        if not isinstance(plate, SpaceField):  # its rows can share a cluster only if their domains share a first row
            domains = [plate.domains.take(plate.domain[rows]) for rows in (one, other)]
            pair, codes = chain([own.owners for own in domains]), chain([own.data for own in domains])
            can_meet = np.bincount(pair[number([pair, codes], len(pair))[1]], minlength=len(one)) < np.bincount(
                pair, minlength=len(one)
            )
            one, other = one[can_meet], other[can_meet]
        ends = local[one], local[other]
        return _Together(name=name, plate=plate, positions=one, partners=other, variable=np.maximum(*ends), ends=ends)

    def in_graph(self) -> tuple[Graph, Ints]:
        """The question's graph with a variable for each pair too, and each fact's variable: there, or after those."""
        graph, variable, factors = self._prepared.subgraph.graph, self.variable.copy(), []
        sizes = [graph.size, ints([1])]
        for first, part in zip(self._first, self._parts):
            if isinstance(part, _Together):
                factors += part.factors(graph.size, Hubs.of(graph), own := sum(map(len, sizes)))
                variable[first : first + len(part.positions)] = indices(len(part.positions)) + own
                sizes.append(ints(part.sizes))
        graph = Assembler(chain(sizes)).add([*potentials_of(graph), *factors]).build()[0] if factors else graph
        return graph, ints(variable + self.is_number * len(graph))

    def hold(self, values: Ints, numbers: Reals) -> Array:
        """For each setting and each of these worlds."""
        kind = np.min_scalar_type(self.settings.data.max(initial=0))
        found = [part.settings(values, numbers).astype(kind) for part in self._parts]
        settings = np.vstack([np.empty((0, values.shape[1]), kind), *found])
        return np.asarray(settings[self.settings.owners] == self.settings.data.astype(kind)[:, None])

    def address(self, fact: int) -> tuple[str, Any]:
        """As `pdb_observe` takes it."""
        which = bisect_right(self._first, fact) - 1
        part, place = self._parts[which], fact - self._first[which]
        rows, names = part.plate.rows, key_columns(part.plate.rows.relation)

        def key_at(position: int) -> Any:
            if names == rows.relation.row_key:
                (key,) = rows.keys(np.array([position]))
                return key[0] if len(key) == 1 else as_array(key)
            (column,) = rows.columns(self._reader, names)  # which has been read
            return column.values[column.codes[position]]

        return part.name, part.key(place, key_at)

    def labels(self, facts: Ints, settings: Ints) -> Array:
        found = np.empty(len(facts), object)
        for first, part in zip(self._first, self._parts):
            at = where((facts >= first) & (facts < first + len(part.positions)))
            found[at] = np.fromiter(part.labels(facts[at] - first, settings[at]), object, len(at))
        return found
