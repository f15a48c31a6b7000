"""Evaluates a target's log density, term by term, for several chains at once."""

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.layers import FALSE, FORBIDDEN
from pdbsqlite._graph.ragged import Ints, Reals, ints, where
from pdbsqlite._sampling.kernel import Kernel
from pdbsqlite._sampling.numbers.tape import Tape
from pdbsqlite._sampling.numbers.target import Target

_FORBIDDING = FORBIDDEN * 1e-10  # what is left of it after any sensible multiplier


class Density:
    """Serves one thread."""

    def __init__(self, target: Target, chains: int, control: Control) -> None:
        self._target, self._control, tables = target, control, target.tables
        self._tape = Tape(target.layers, target.roots, chains)
        self._walls = target.forbidding[target.forbidding != FALSE]
        self._of_graph = (
            _GraphWeights(tables.graph, target.stored, chains, control).of if tables.are_one_term else tables.look_up
        )

    def _show(self, state: Reals) -> None:
        self._control.check()
        self._tape.numbers[self._target.gates] = state[: len(self._target.gates)]
        self._tape.show(state[self._target.with_leaves])
        self._tape.forward()

    def terms(self, state: Reals) -> Reals:
        """-inf for one that forbids the state, or has overflowed."""
        self._show(state)
        target = self._target
        found = [self._tape.numbers[target.roots]]
        if len(target.graph):
            found.append(self._of_graph(ints(state[len(target.gates) :])))
        found += [own.weights(state)[None] for own in target.in_full]
        terms = np.concatenate(found) if len(found) > 1 else found[0]
        terms[~(abs(terms) < -_FORBIDDING)] = -np.inf
        return terms

    def gradient(self, state: Reals) -> Reals:
        """By the numbers, of the terms that have gates."""
        self._show(state)
        return self._tape.backward()[self._target.gates]

    def normal(self) -> Reals | None:
        """In the state of the last `gradient`: the way further out of what constraints allow, if any chain is out."""
        if not self._tape.holds(self._walls).any():
            return None
        return self._tape.normals(self._walls ^ 1)[self._target.gates]

    def violations(self, state: Reals) -> Reals:
        """For each term, 0 if it allows the state, and otherwise more the further the numbers are from that."""
        found = np.isinf(self.terms(state)).astype(float)
        distance = self._tape.distances()[self._target.forbidding ^ 1]
        found[: len(distance)] *= np.where(np.isfinite(distance) & (distance > 0), distance, 1)
        return found


class _GraphWeights:
    """A whole graph's log weight, less that of its stored world. A native chain keeps it for each chain."""

    def __init__(self, graph: Graph, stored: Ints, chains: int, control: Control) -> None:
        kernel = Kernel(graph, "gibbs")
        self._chains = [kernel.chain(stored[None], 0, control.watch()) for _ in range(chains)]
        self._possible, self._weight = np.repeat(stored[:, None], chains, 1), np.zeros(chains)

    def of(self, values: Ints) -> Reals:
        found = np.empty(len(self._chains))
        for k, walker in enumerate(self._chains):
            changed = where(values[:, k] != self._possible[:, k])
            found[k] = self._weight[k] + walker.assign(changed, ints(values[changed, k]))
            if found[k] > -np.inf:
                self._weight[k], self._possible[:, k] = found[k], values[:, k]
            else:
                walker.assign(changed, ints(self._possible[changed, k]))
        return found[None]
