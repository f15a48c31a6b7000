"""Exact influences from a layered lineage: backwards through the gates that are read once, and else by their tilts."""

from functools import cached_property

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.bands import BANDS
from pdbsqlite._exact.closed_numbers import ClosedNumbers
from pdbsqlite._exact.counters import Terms, overall_terms
from pdbsqlite._exact.gate_factors import Failures, Gates
from pdbsqlite._exact.leave_one_out import FAINT
from pdbsqlite._exact.linearity import Moments
from pdbsqlite._exact.slopes import PASSES, Slopes, Weighted, pooled
from pdbsqlite._exact.tilts import Tabled
from pdbsqlite._graph.layers import CONSTANT, FALSE, TRUE, Layers
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals, compact, indices, ints, number, where
from pdbsqlite._influence.changes import Cells, Changes, in_batches
from pdbsqlite._influence.findings import Findings
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._sampling.independent import Masses
from pdbsqlite._sampling.numbers.direct import Direct

# The central difference of order eight. With |f| <= 1 and this step, it is within 2e-11 of the slope of E[exp(t f)].
_STENCIL, _STEP = np.array([1 / 280, -4 / 105, 1 / 5, -4 / 5, 4 / 5, -1 / 5, 4 / 105, -1 / 280]), 0.1
_POINTS = _STEP * np.array([-4, -3, -2, -1, 1, 2, 3, 4])


class GateSolver:
    def __init__(self, lineage: Layered, cells: Cells, direct: Direct | None, control: Control) -> None:
        self._cells, self._direct, self._control = cells, direct, control
        layers, present, measured = lineage.layers, lineage.present, lineage.measured
        self._numbers = None if direct is None else ClosedNumbers(layers, direct)
        self._leaf_variable = layers.variables[layers.leaves.owners]
        self._leaf_cell = cells.chances.start[self._leaf_variable] + layers.leaves.data
        masses, count = self._masses(layers), len(present)
        self._slopes, self._layers = Slopes(layers, masses, self._numbers, control), layers
        terms = Terms(indices(count), present, np.full(count, CONSTANT, np.int32), np.ones(count))
        if measured is not None:
            moments = Moments(layers, self._slopes.chances, control, self._numbers.means if self._numbers else None)
            self._layers, terms = overall_terms(layers, present, measured, moments)
            if self._layers is not layers:
                self._slopes = Slopes(self._layers, masses, self._numbers, control)
        self._terms = terms.take(where((terms.literal != FALSE) & ~(self._slopes.chances.of[terms.literal] < FAINT)))

    def _masses(self, layers: Layers) -> Masses:
        is_known, chances = self._cells.tilter.solve_all()[layers.variables], self._cells.chances
        leaves = layers.leaves.holding(np.where(is_known[layers.leaves.owners], chances.data[self._leaf_cell], np.nan))
        others = chances.data.copy()
        others[self._leaf_cell] = 0
        rest, component = (
            np.where(is_known, chances.sums(others)[layers.variables], np.nan),
            self._cells.tilter.graph.component,
        )
        return Masses(
            leaves=leaves,
            rest=rest,
            component=component[layers.variables],
            is_tied=~is_known,
            ancestry=None,
            thinned=[],
        )

    @cached_property
    def _gates(self) -> Gates:
        return Gates(self._layers, self._cells.tilter.graph.size)

    def solve(self, findings: Findings, wanted: Flags) -> None:
        terms, chances = self._terms, self._slopes.chances
        is_read = self._means(terms.gate) < np.inf
        is_read &= (terms.gate == CONSTANT) | chances.is_discrete[terms.literal >> 1]
        wanted = wanted & (np.bincount(terms.row, ~is_read, len(wanted)) == 0)
        if len(others := where(wanted[terms.row] & np.isnan(chances.of[terms.literal]))):
            literal, literals = compact(terms.literal[others])
            wanted[terms.row[others[~self._gates.serves(literals)[literal]]]] = False
        changes, of_row, rows = Changes(self._cells, findings), Ragged.grouping(terms.row, len(wanted)), where(wanted)
        for some in in_batches(rows, self._costs(len(wanted))[rows]):
            self._control.report("solving", None)
            self._add(terms.take(of_row.take(some).data), changes, findings)
            changes.settle(some)

    def _means(self, gates: Ints) -> Reals:
        """Not finite where there is none, or no closed form."""
        return np.where(gates == CONSTANT, 1, np.nan if self._numbers is None else self._numbers.means[gates])

    def _costs(self, count: int) -> Reals:
        """About how many changes each row takes."""
        terms, cells, graph, direct = self._terms, self._cells, self._cells.tilter.graph, self._direct
        component, of_number = graph.component[self._leaf_variable], indices(0) if direct is None else direct.component
        of_leaves = np.where(graph.components.lengths[component] == 1, 2, cells.around[component])
        of_numbers = BANDS * np.bincount(of_number)[of_number].astype(float)
        costs, pool = (own[terms.literal >> 1] for own in self._slopes.costs(of_leaves, component, of_numbers))
        is_tilted = np.isnan(self._slopes.chances.of[terms.literal])
        costs = np.where(is_tilted, np.minimum(costs, len(cells.variable)), costs) + 1
        if self._numbers is not None:
            at = where((terms.gate != CONSTANT) & (self._means(terms.gate) < np.inf))
            forms = self._numbers.forms.of(terms.gate[at])
            costs[at] += forms.sums(of_numbers[forms.variables.data])
            single = where((forms.variables.lengths == 1) & (terms.literal[at] == TRUE))
            pool[at[single]] = of_number[forms.take(single).variables.data] + self._layers.truths
        return pooled(terms.row, ints(pool), costs, count)

    def _add(self, terms: Terms, changes: Changes, findings: Findings) -> None:
        chance, scale = self._slopes.chances.of[terms.literal], terms.weight * self._means(terms.gate)
        literals = Weighted(terms.row, terms.literal, scale)
        known, others = where(~np.isnan(chance)), where(np.isnan(chance))
        if len(others):
            literal, distinct = compact(terms.literal[others])
            failures = Weighted(terms.row[others], literal, -scale[others])
            chance[others] = 1 - changes.add_tilts(failures, Failures(self._gates, distinct), len(distinct))[literal]
        np.add.at(findings.mean, terms.row, scale * chance)
        np.add.at(changes.noise, terms.row[known], abs(scale * chance)[known] * (terms.literal[known] != TRUE))
        leaves, cuts, points = self._slopes.of(literals.take(known))
        self._add_leaves(leaves, changes)
        numbers, bands = self._numbers, self._cells.facts.bands
        if numbers is None or bands is None:
            return
        cut, first = number([cuts.item, *points.view(np.int32).reshape(-1, 2).T], len(points))
        found = bands.of_cuts(numbers, self._slopes.quantities(cuts.item[first]), points[first])
        changes.add(Weighted(cuts.row, cut, cuts.slope), found, self._cells.first_band)
        at = where((terms.gate != CONSTANT) & ~np.isnan(chance))
        row, rows = compact(terms.row[at])
        found = bands.of_means(numbers.forms.of(terms.gate[at]).summed(row, (terms.weight * chance)[at], len(rows)))
        np.maximum.at(found.offset, found.variables.owners, np.nan_to_num(abs(found.weight)))
        changes.add(Weighted(rows, indices(len(rows)), np.ones(len(rows))), found, self._cells.first_band)

    def _add_leaves(self, leaves: Weighted, changes: Changes) -> None:
        """One that is tied is a tilt of its own, unless its row has many in its component."""
        graph = self._cells.tilter.graph
        component = graph.component[self._leaf_variable[leaves.item]]
        is_alone = graph.components.lengths[component] == 1
        alone, tied = leaves.take(where(is_alone)), leaves.take(where(~is_alone)).merged()
        changes.add_cells(Weighted(alone.row, self._leaf_cell[alone.item], alone.slope))
        if not len(tied.row):
            return
        piece, _ = number([tied.row, graph.component[self._leaf_variable[tied.item]]], len(tied.row))
        is_few = np.bincount(piece)[piece] <= PASSES
        few = tied.take(where(is_few))
        leaf, distinct = compact(few.item)
        each = Tabled.each(*self._tables(indices(len(distinct)), distinct, np.ones(len(distinct)))[1:])
        changes.add_tilts(Weighted(few.row, leaf, few.slope), each, len(distinct))
        self._add_sums(compact(piece[~is_few])[0], tied.take(where(~is_few)), changes)

    def _tables(self, owner: Ints, leaf: Ints, value: Reals) -> tuple[Ints, Ragged, Ragged]:
        """One for each owner and variable, with these values at their leaves: its owner, its scope and its values."""
        table, first = number([owner, variable := self._leaf_variable[leaf]], len(leaf))
        sizes = self._cells.tilter.graph.size[variable[first]]
        values = Ragged.of(sizes, np.zeros(int(sizes.sum())))
        values.data[values.start[table] + self._layers.leaves.data[leaf]] = value
        return owner[first], Ragged.rectangle(variable[first, None]), values

    def _add_sums(self, piece: Ints, leaves: Weighted, changes: Changes) -> None:
        """A sum f of many leaves is the slope at t = 0 of exp(t f), which is a product and so a tilt."""
        if not len(piece):
            return
        owner, scopes, values = self._tables(piece, leaves.item, leaves.slope)
        reach = np.bincount(owner, np.maximum.reduceat(abs(values.data), values.start[:-1]))
        pieces, row = len(reach), np.empty(len(reach), np.int32)
        row[piece], scaled = leaves.row, values.data / reach[owner[values.owners]]
        function = (indices(len(_POINTS))[:, None] * pieces + owner).ravel()
        logs = Ragged.stack([values.holding(point * scaled) for point in _POINTS], float)
        tilts = Tabled(
            Ragged.grouping(function, count := pieces * len(_POINTS)), Ragged.stack([scopes] * len(_POINTS)), logs
        )
        slope = np.outer(_STENCIL / _STEP, reach).ravel().astype(float)
        changes.add_tilts(Weighted(ints(np.tile(row, len(_POINTS))), indices(count), slope), tilts, count)
