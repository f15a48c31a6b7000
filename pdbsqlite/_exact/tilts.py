"""How every variable bears on the mean of a function f >= 0, from one elimination.

Multiplying the model by f *tilts* it, and E[f | X = x] = E[f] * (the tilted chance of x) / (its own chance).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import Declined
from pdbsqlite._exact.closed_form import COPIED_AT_ONCE, forbidding
from pdbsqlite._exact.elimination import ORDERING_COST, Budget, Copies, eliminable, marginals, plan_for, planned
from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.potentials import Entries, Potential, Tables, potentials_of
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, distinct_pairs, flags_of, indices, where
from pdbsqlite._native.exact import Exact

_TOO_COSTLY = "elimination would cost more than sampling"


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
            raise Declined(_TOO_COSTLY)
        return indices(0), found


@dataclass(frozen=True, eq=False)
class Tabled:
    """Functions of the same few variables, with a row of values each."""

    scope: Ints
    values: Reals

    def reads(self, some: Ints) -> Ragged:
        return Ragged.rectangle(np.tile(self.scope, (len(some), 1)))

    def factors(self, some: Ints, variables: Ragged, first_spare: int) -> tuple[Ints, list[Potential]]:
        with np.errstate(divide="ignore"):
            tables = Ragged.of(np.full(len(some), self.values.shape[1]), np.log(self.values[some]).ravel())
        return indices(0), [
            Tables(list(variables.data.reshape(len(some), -1).T.copy()), indices(len(some)), Entries.dense(tables))
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Tilted:
    """Some of the functions, each with every variable of its components."""

    functions: Ints
    mean: Reals  # of each
    owner: Ints  # for each of those variables, among `functions`
    variable: Ints
    change: Ragged  # for each of its values, E[f | that] - E[f]


class Tilter:
    """Raises `Declined` unless all of them can be solved."""

    def __init__(self, graph: Graph, functions: Functions, count: int, budget: Budget, control: Control) -> None:
        self._graph = graph = eliminable(graph, control)
        self._functions, self._budget, self._control = functions, budget, control
        reads = functions.reads(indices(count))
        self._components = distinct_pairs(reads.owners, graph.component[reads.data], count)
        exact, sizes = planned(graph, budget, control), graph.components.lengths
        repeats = np.bincount(self._components.data, minlength=len(sizes))
        read = where(repeats > 0)
        if not budget.choose(
            (repeats * (exact.entries + ORDERING_COST * sizes))[read] if len(read) else read, sizes[read]
        ).all():
            raise Declined(_TOO_COSTLY)
        self.chances, self._log_totals = marginals(graph, exact, read)

    def batches(self, group: Ints) -> Iterator[Tilted]:
        """`group` is sorted, and a batch has whole groups."""
        sizes = self._components.sums(self._graph.components.lengths[self._components.data])
        batch = (np.cumsum(np.bincount(group, sizes)) // COPIED_AT_ONCE)[group]
        for some in np.split(indices(len(group)), np.flatnonzero(np.diff(batch)) + 1) if len(group) else ():
            self._control.report("solving", int(some[0]) / len(group))
            try:
                yield self._tilted(some)
            except OutOfTime:
                raise Declined(_TOO_COSTLY) from None

    def _tilted(self, some: Ints) -> Tilted:
        reads = self._functions.reads(some)
        copies = Copies(self._graph, reads.owners, reads.data, len(some))
        base, variable = copies.subgraph.graph, copies.subgraph.variables
        spares, factors = self._functions.factors(some, reads.holding(copies.variables), len(base))
        graph = Assembler(chain([base.size, spares])).add([*potentials_of(base), *factors]).build()[0]
        most, effort, allowance = plan_for(graph, self._budget)
        # Many orders of a tangled lineage would take longer to try than its worlds to sample.
        exact = Exact(
            graph.native, most, 0 if len(spares) else effort, allowance, self._control.watch(self._budget.deadline)
        )
        owner = copies.owner[graph.components.heads]
        cost = np.bincount(owner, exact.entries, len(some))
        if not self._budget.choose(cost, np.bincount(copies.owner, minlength=len(some))).all():
            raise Declined(_TOO_COSTLY)
        tilted, log_totals = marginals(graph, exact, indices(len(graph.components)))
        before = copies.components.sums(self._log_totals[copies.components.data])
        mean, chances = np.exp(np.bincount(owner, log_totals, len(some)) - before), self.chances.take(variable)
        is_flat = (chances.data == 0) | flags_of(where(mean == 0), len(some))[copies.owner[chances.owners]]
        ratio = np.where(is_flat, 1, tilted.data[: len(chances.data)] / np.where(is_flat, 1, chances.data))
        change = chances.holding(mean[copies.owner[chances.owners]] * (ratio - 1))
        return Tilted(functions=some, mean=mean, owner=copies.owner, variable=variable, change=change)
