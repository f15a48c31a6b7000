"""What could be checked about a question. A *fact* has a few *settings*, of which each world has one."""

from bisect import bisect_right
from itertools import accumulate
from typing import Any

import numpy as np

from pdbsqlite._catalog.observations import as_array, key_columns
from pdbsqlite._exact.bands import BANDS, Bands
from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import potentials_of
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, indices, ints, number, where
from pdbsqlite._grounding.spaces import SpaceField
from pdbsqlite._influence.fact_kinds import BandFacts, PairFacts, RowFacts, ValueFacts
from pdbsqlite._lineage.hubs import Hubs
from pdbsqlite._questions.question import PreparedQuery
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.numbers import NumberField
from pdbsqlite._variables.plate import Plate, Presence
from pdbsqlite._variables.reader import Reader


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
        self.is_number = chain([np.full(len(own.positions), isinstance(own, BandFacts)) for own in self._parts], bool)
        for rows in (part.plate.rows for part in self._parts):
            if key_columns(rows.relation) != rows.relation.row_key:
                rows.columns(reader, key_columns(rows.relation))
        self._reader = reader

    def __len__(self) -> int:
        return len(self.settings)

    def _of(self, name: str, plate: Plate) -> ValueFacts:
        prepared, grounding = self._prepared, self._prepared.grounding
        if isinstance(plate, NumberField):
            seen = (
                indices(0) if prepared.numbers is None else prepared.numbers.densities.variable[prepared.numbers.seen]
            )
            span = grounding.variables.span(plate)
            at = where((seen >= span.start) & (seen < span.stop))
            edges = np.empty((0, BANDS - 1)) if self.bands is None else self.bands.edges[at]
            return BandFacts(name=name, plate=plate, positions=ints(seen[at] - span.start), variable=at, edges=edges)
        variable = plate.variable if isinstance(plate, Presence) else indices(len(plate.rows)) + plate.first_variable
        local = np.where(self._can_change[variable], self._local[variable], -1)
        found = [(own, factors) for own, factors in grounding.in_spaces if own.first_variable == plate.first_variable]
        space = plate if isinstance(plate, SpaceField) else found[0][0] if found else None
        if space is None or not isinstance(plate, Field):
            kind, at = RowFacts if isinstance(plate, Presence) else ValueFacts, where(local >= 0)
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
        return PairFacts(name=name, plate=plate, positions=one, partners=other, variable=np.maximum(*ends), ends=ends)

    def in_graph(self) -> tuple[Graph, Ints]:
        """The question's graph with a variable for each pair too, and each fact's variable: there, or after those."""
        graph, variable, factors = self._prepared.subgraph.graph, self.variable.copy(), []
        sizes = [graph.size, ints([1])]
        for first, part in zip(self._first, self._parts):
            if isinstance(part, PairFacts):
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
