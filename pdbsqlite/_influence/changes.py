"""Adds up exact changes in rows' means, at each *cell*: a value of a variable, or a band of a number."""

from collections.abc import Iterator

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.bands import BANDS
from pdbsqlite._exact.elimination import Budget, cheapest
from pdbsqlite._exact.slopes import Weighted
from pdbsqlite._exact.tilts import Functions, Tilter
from pdbsqlite._graph.forms import Linear
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, number, where
from pdbsqlite._influence.facts import Facts
from pdbsqlite._influence.findings import Bearings, Findings

ROUNDING = 1e-11  # of the numbers that a change is the difference of; elimination keeps about two more digits
MOST_CHANGES, _AT_ONCE = 1e8, 500_000  # in all rows: some twenty seconds; and in one batch; chosen


class Cells:
    def __init__(self, facts: Facts, unknown: Ints, budget: Budget, control: Control) -> None:
        graph, variable = facts.in_graph()
        self.facts, self.tilter = facts, Tilter(graph, unknown, budget, control)
        own, bands = self.tilter.chances, np.empty((0, BANDS)) if facts.bands is None else facts.bands.chances
        self.first_band = len(own.data)
        self.chances = Ragged.stack([own, Ragged.of(np.full(len(bands), BANDS), bands.ravel())], float)
        self.tilter.chances = own.holding(self.chances.data[: self.first_band])  # so that what it solves shows here
        self.variable, self.of_variable = self.chances.owners, Ragged.grouping(variable, len(self.chances))
        graph = self.tilter.graph
        self.around = np.bincount(graph.component, graph.size).astype(float)  # each component's cells


def in_batches(rows: Ints, costs: Array) -> Iterator[Ints]:
    """Without the rows that would take too many changes."""
    is_cheap = cheapest(np.where(costs > MOST_CHANGES / 4, np.inf, costs), MOST_CHANGES)  # one row is held whole
    if is_cheap.any():
        yield from np.split(rows[is_cheap], np.flatnonzero(np.diff(np.cumsum(costs[is_cheap]) // _AT_ONCE)) + 1)


class Changes:
    """For some rows of the findings. A change may be off by a constant for its row and variable.

    A row with a NaN in its `noise` has a term that could not be solved.
    """

    def __init__(self, cells: Cells, findings: Findings) -> None:
        self._cells, self._findings, self._parts, self._room = cells, findings, list[Weighted](), 8 * _AT_ONCE
        self.noise = np.zeros(len(findings.mean))

    def add_cells(self, cells: Weighted) -> None:
        self._parts.append(cells)
        if sum(len(own.row) for own in self._parts) > self._room:
            self._parts = [Weighted.stack(self._parts).merged()]
            self._room += len(self._parts[0].row)

    def add(self, terms: Weighted, changes: Linear, first_cell: int = 0) -> None:
        """The terms' items are rows of `changes`, whose offsets have their magnitudes."""
        own = changes.take(terms.item)
        term = own.variables.owners
        np.add.at(self.noise, terms.row, abs(terms.slope * own.offset) + 0 * own.sums(own.weight))
        self.add_cells(
            Weighted(terms.row[term], own.variables.data + np.int32(first_cell), terms.slope[term] * own.weight)
        )

    def add_tilts(self, terms: Weighted, functions: Functions, count: int) -> Reals:
        """The terms' items are the functions. Gives their means, or NaN."""
        means, of_function = np.full(count, np.nan), Ragged.grouping(terms.item, count)
        for tilted in self._cells.tilter.tilted(functions, count, terms.row, terms.item) if count else ():
            means[tilted.functions], own = tilted.mean, of_function.take(tilted.functions)
            self.add(Weighted(terms.row[own.data], own.owners, terms.slope[own.data]), tilted.change)
        self.noise[terms.row[np.isnan(means[terms.item])]] = np.nan
        return means

    def settle(self, rows: Ints) -> None:
        """Once these rows have all their terms and their means."""
        cells, findings, found = self._cells, self._findings, Weighted.stack(self._parts)
        findings.has[rows], self._parts = np.isfinite(self.noise[rows] + findings.mean[rows]), []
        if not (is_kept := findings.has[found.row]).all():
            found = found.take(where(is_kept))
        variable = cells.variable[found.item]
        pair, first = number([found.row, variable], len(variable))
        chances = cells.chances.take(variable[first])
        summed = np.bincount(
            chances.start[pair] + found.item - cells.chances.start[variable], found.slope, len(chances.data)
        )
        change = summed - chances.sums(chances.data * summed)[chances.owners]
        facts = cells.of_variable.take(variable[first])
        row = found.row[first][facts.owners]
        findings.add(
            exactly(
                findings, row, facts.data, *_by_setting(cells.facts, facts, chances, change), ROUNDING * self.noise[row]
            )
        )


def _by_setting(facts: Facts, of_pairs: Ragged, chances: Ragged, change: Array) -> tuple[Ragged, Reals, Reals]:
    """From a variable's values to its facts' settings. A row's absence has what its presence leaves."""
    settings = facts.settings.take(of_pairs.data)
    pair, pick = of_pairs.owners[settings.owners], facts.pick[of_pairs.data][settings.owners]
    value = np.where(pick < 0, settings.data, pick)
    is_possible = value < chances.lengths[pair]
    at = chances.start[pair] + value * is_possible
    chance, own, is_rest = chances.data[at] * is_possible, change[at], (pick >= 0) & (settings.data == 0)
    minor = np.where(chances.data > 0.75, 0, chances.data)  # subtracting a value that is all but sure would lose them
    rest = np.where(chance > 0.75, chances.sums(minor)[pair], 1 - chance)
    moment = np.where(chance > 0.75, chances.sums(minor * change)[pair], -chance * own)
    return settings, np.where(is_rest, rest, chance), np.where(is_rest, moment / np.where(rest > 0, rest, np.inf), own)


def exactly(
    findings: Findings, row: Ints, fact: Ints, settings: Ragged, chance: Reals, change: Reals, noise: Array
) -> Bearings:
    gain = settings.sums(chance * change**2)
    return Bearings(
        row=row,
        fact=fact,
        gain=np.where(gain > noise**2, gain, 0),
        settings=settings,
        chance=chance,
        conditional=findings.mean[row[settings.owners]] + change,
        stderr=np.zeros(len(chance)),
    )
