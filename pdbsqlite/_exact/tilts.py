"""How every variable bears on the mean of a function f >= 0, from one elimination.

Multiplying the model by f *tilts* it, and E[f | X = x] = E[f] * (the tilted chance of x) / (its own chance).
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import Declined
from pdbsqlite._exact.closed_form import COPIED_AT_ONCE, forbidding
from pdbsqlite._exact.elimination import ORDERING_COST, Budget, Copies, eliminable, marginals, plan_for, planned
from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.forms import Linear
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import Potential, dense_tables, potentials_of
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals, chain, distinct_pairs, flags_of, indices, where
from pdbsqlite._native.exact import Exact


class Functions(Protocol):
    """Each of them reads some variable."""

    def reads(self, some: Ints) -> Ragged:
        """Their variables, with repeats."""

    def factors(self, some: Ints, variables: Ragged, first_spare: int) -> tuple[Ints, list[Potential]]:
        """Their logarithms, on the renumbered `reads`. First, the sizes of the variables that they add."""


@dataclass(frozen=True, eq=False)
class Absences:
    """Whether each of these rows of a join is absent."""

    circuit: Circuit
    slots: Ragged  # of each row

    def reads(self, some: Ints) -> Ragged:
        slots = self.slots.take(some)
        arguments = self.circuit.arguments.take(self.circuit.slots.owners[slots.data])
        return Ragged(arguments.start[slots.start], arguments.data)

    def factors(self, some: Ints, variables: Ragged, first_spare: int) -> tuple[Ints, list[Potential]]:
        circuit, slots = self.circuit, self.slots.take(some).data
        term = circuit.slots.owners[slots]
        at = circuit.arguments.positions(term)
        found = forbidding(
            circuit, term, slots - circuit.slots.start[term], at.holding(variables.data), circuit.pick[at.data]
        )
        if found is None:
            raise Declined("its tables would be too large")
        return indices(0), found


@dataclass(frozen=True, eq=False)
class Tabled:
    """Each function is the product of its tables."""

    tables: Ragged  # of each function
    scopes: Ragged  # of each table
    logs: Ragged

    @staticmethod
    def each(scopes: Ragged, values: Ragged) -> "Tabled":
        """A function for each table."""
        with np.errstate(divide="ignore"):
            return Tabled(Ragged.rectangle(indices(len(scopes))[:, None]), scopes, values.holding(np.log(values.data)))

    def reads(self, some: Ints) -> Ragged:
        tables = self.tables.take(some)
        scopes = self.scopes.take(tables.data)
        return Ragged(scopes.start[tables.start], scopes.data)

    def factors(self, some: Ints, variables: Ragged, first_spare: int) -> tuple[Ints, list[Potential]]:
        tables = self.tables.take(some).data
        return indices(0), dense_tables(self.scopes.take(tables).holding(variables.data), tables, self.logs)


@dataclass(frozen=True, eq=False, kw_only=True)
class Tilted:
    """Some of the functions."""

    functions: Ints
    mean: Reals  # of each
    change: Linear  # for each value of each variable of its components, as `chances` has them: E[f | that] - E[f]


class Tilter:
    """Components are solved as they are needed. `chances` has zeros for the others."""

    def __init__(self, graph: Graph, unknown: Ints, budget: Budget, control: Control) -> None:
        """The graph lacks factors of the `unknown` variables."""
        self.graph = graph = eliminable(graph, control)
        self._budget, self._control, self._exact = budget, control, planned(graph, budget, control)
        self._entries = np.where(flags_of(graph.component[unknown], len(graph.components)), np.inf, self._exact.entries)
        self.chances = Ragged.of(graph.size, np.zeros(int(graph.size.sum())))
        self._log_totals = np.full(len(graph.components), np.nan)

    def solve_all(self) -> Flags:
        """The variables that have their chances: all, or if that is too costly those that stand alone."""
        sizes, is_known = self.graph.components.lengths, self._entries < np.inf
        if not replace(self._budget).choose(self._exact.entries, sizes).all():
            is_known &= sizes == 1
        self._solve(is_known)
        return np.asarray(is_known[self.graph.component])

    def _solve(self, wanted: Flags) -> None:
        if len(new := where(wanted & np.isnan(self._log_totals))):
            chances, log_totals = marginals(self.graph, self._exact, new)
            self.chances.data[:] += chances.data
            self._log_totals[new] = log_totals[new]

    def tilted(self, functions: Functions, count: int, row: Ints, function: Ints) -> Iterator[Tilted]:
        """The two arrays say which rows need which. It leaves out what is too costly, and what only such rows need."""
        graph, reads, sizes = self.graph, functions.reads(indices(count)), self.graph.components.lengths
        components = distinct_pairs(reads.owners, graph.component[reads.data], count)
        repeats, is_cheap = np.bincount(components.data, minlength=len(sizes)), np.zeros(len(sizes), bool)
        read = where(repeats > 0)
        is_cheap[read] = self._budget.choose(repeats[read] * (self._entries + ORDERING_COST * sizes)[read], sizes[read])
        is_costly = components.sums(~is_cheap[components.data]) > 0
        wanted = where(flags_of(function[~flags_of(row[is_costly[function]], row.max(initial=0) + 1)[row]], count))
        components = components.take(wanted)
        self._solve(flags_of(components.data, len(sizes)))
        batch = np.cumsum(components.sums(sizes[components.data])) // COPIED_AT_ONCE
        for some in np.split(wanted, np.flatnonzero(np.diff(batch)) + 1) if len(wanted) else ():
            self._control.report("solving", int(some[0]) / count)
            if time.monotonic() > self._budget.deadline:
                return
            with suppress(OutOfTime, Declined):
                yield self._tilted(functions, some)

    def _tilted(self, functions: Functions, some: Ints) -> Tilted:
        reads = functions.reads(some)
        copies = Copies(self.graph, reads.owners, reads.data, len(some))
        base, variable = copies.subgraph.graph, copies.subgraph.variables
        spares, factors = functions.factors(some, reads.holding(copies.variables), len(base))
        graph = Assembler(chain([base.size, spares])).add([*potentials_of(base), *factors]).build()[0]
        most, effort, allowance = plan_for(graph, self._budget)
        # Many orders of a tangled lineage would take longer to try than its worlds to sample.
        exact = Exact(
            graph.native, most, 0 if len(spares) else effort, allowance, self._control.watch(self._budget.deadline)
        )
        owner = copies.owner[graph.components.heads]
        cost = np.bincount(owner, exact.entries, len(some))
        is_chosen = self._budget.choose(cost, np.bincount(copies.owner, minlength=len(some)))
        tilted, log_totals = marginals(graph, exact, where(is_chosen[owner]))
        before = copies.components.sums(self._log_totals[copies.components.data])
        mean = np.exp(np.where(is_chosen, np.bincount(owner, log_totals, len(some)) - before, -np.inf))
        at = self.chances.positions(variable)
        chance, own = self.chances.data[at.data], mean[copies.owner[at.owners]]
        is_flat = (chance == 0) | (own == 0)
        ratio = np.where(is_flat, 1, tilted.data[: len(chance)] / np.where(is_flat, 1, chance))
        cells = Ragged.of(np.bincount(copies.owner, at.lengths, len(some)), at.data)
        change, kept = Linear(cells, own * (ratio - 1), mean), where(is_chosen)
        return Tilted(functions=some[kept], mean=mean[kept], change=change if is_chosen.all() else change.take(kept))
