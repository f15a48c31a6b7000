"""The likeliest world under hard counts, as an integer programme for SciPy's HiGHS.

There is an unknown for each value of each variable, each entry of a factor, and each total of a count that is not
linear. Assignments, capacities and top-k choices have whole solutions without any branching.
"""

import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from threading import Thread
from typing import Any

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import NoWorld
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, chain, compact, flags_of, indices, ints, where
from pdbsqlite._sampling.scores import is_broken

# All chosen. The first is for a component's factors.
_MOST_ENTRIES, _MOST_UNKNOWNS, _MOST_BRANCHES = 50_000, 1_000_000, 1000
_OPTIMAL, _INFEASIBLE = 0, 2  # SciPy's


@dataclass
class _Programme:
    gains: list[Reals] = field(default_factory=list)
    variables: list[Array] = field(default_factory=list)  # for each unknown, one of its component
    entries: list[tuple[Array, Array, Array]] = field(default_factory=list)  # rows, unknowns and coefficients
    bounds: list[tuple[Array, Array]] = field(default_factory=list)

    def unknowns(self, gains: Ragged, variables: Array) -> Ints:
        self.gains.append(gains.data)
        self.variables.append(variables[gains.owners])
        return indices(len(gains.data)) + sum(map(len, self.gains[:-1]))

    def rows(self, low: Array, high: Array, *parts: tuple[Array, Array, Any]) -> None:
        first = sum(len(own) for own, _ in self.bounds)
        self.entries += [(row + first, unknown, np.broadcast_to(amount, len(row))) for row, unknown, amount in parts]
        self.bounds.append((low, high))

    def choices(self, gains: Ragged, variables: Array) -> Ints:
        """Unknowns of which each row of `gains` has one."""
        unknowns, ones = self.unknowns(gains, variables), np.ones(len(gains))
        self.rows(ones, ones, (gains.owners, unknowns, 1))
        return unknowns


def best_by_programme(graph: Graph, world: Ints, deadline: float, control: Control) -> Flags:
    """Sets the components that it finds a world for, and returns the variables of those where that is the best."""
    is_best, components = np.zeros(len(graph), bool), _suitable(graph)
    for branches in (False, True):
        if not len(components) or time.monotonic() > deadline:
            break
        part = graph.subgraph(components)
        programme, values = _programme_of(part.graph), Ragged.counting(part.graph.size)
        status, unknowns = _solved(programme, values.start[1:][part.graph.size == 2] - 1, branches, deadline, control)
        if status == _INFEASIBLE:
            raise NoWorld(proven=True)
        if unknowns is None:
            break
        own, is_set = np.zeros(len(part.graph), np.int32), unknowns[: len(values.data)] > 0.5
        own[values.owners[is_set]] = values.data[is_set]
        # The relaxation of a factor or a count may be loose even where the values are whole.
        is_split = abs(unknowns - np.rint(unknowns)) > 1e-6
        is_loose = np.isin(part.graph.component, part.graph.component[chain(programme.variables)[is_split]])
        is_done = ~is_broken(part.graph, own, control) & (branches | ~is_loose)
        world[part.variables[is_done]] = own[is_done]
        is_best[part.variables[is_done]] = status == _OPTIMAL
        components = components[~is_best[graph.components.heads[components]]]
    return is_best


def _suitable(graph: Graph) -> Ints:
    if (counts := graph.counts) is None:
        return indices(0)
    count, of_count = len(graph.components), graph.component[graph.counted.heads]
    unsuited = [graph.members.heads, where(graph.clashing), counts.literals.heads[counts.literals.lengths > 1]]
    unsuited += [graph.tallies.circuit.arguments.data] if graph.tallies else []
    entries = np.bincount(graph.component[graph.scopes.heads], graph.tables.lengths[graph.factor_table], count)
    is_suited = flags_of(of_count[graph.hard_tables[counts.table]], count) & (entries <= _MOST_ENTRIES)
    suited = where(is_suited & ~flags_of(graph.component[chain(unsuited)], count))
    return suited[np.cumsum((np.bincount(graph.component, graph.size) + entries)[suited]) <= _MOST_UNKNOWNS]


def _linear(graph: Graph) -> tuple[Flags, Ints, Ints, Reals]:
    """For each count, whether its table is a straight line over one range of totals; the range; and the slope."""
    assert graph.counts is not None
    table, used = compact(graph.counts.table)
    found = []
    for weights in (graph.tables[own] for own in used):
        allowed = where(weights > -np.inf)
        low, high = allowed[[0, -1]] if len(allowed) else (1, 0)
        steps = np.diff(weights[allowed]) if len(allowed) > 1 else np.zeros(1)
        found.append((high - low + 1 == len(allowed) and np.ptp(steps) < 1e-12, low, high, steps[0]))
    is_linear, low, high, slope = (np.array(column)[table] for column in zip(*found))
    return is_linear, low, high, slope


def _programme_of(graph: Graph) -> _Programme:
    assert graph.counts is not None
    programme, counts, gains = _Programme(), graph.counts, graph.tables.take(graph.unary_table)
    is_linear, low, high, slope = _linear(graph)
    literal, owner = gains.start[counts.literals.data] + counts.value, counts.terms.owners
    np.add.at(gains.data, literal, (slope * is_linear)[owner] * counts.terms.data)
    programme.choices(gains, indices(len(graph)))
    curves = graph.tables.take(counts.table[~is_linear])
    on_curves = programme.choices(curves, graph.counted.heads[~is_linear])
    totals = where(~is_linear)[curves.owners], on_curves, -Ragged.counting(curves.lengths).data
    programme.rows(
        low * is_linear - counts.base, high * is_linear - counts.base, (owner, literal, counts.terms.data), totals
    )

    # A factor's entries add up, over its other variables, to each variable's values.
    tables = graph.tables.take(graph.factor_table)
    entries, rest = programme.unknowns(tables, graph.scopes.heads), Ragged.counting(tables.lengths).data
    values = Ragged.counting(graph.size[graph.scopes.data], gains.start[graph.scopes.data])
    parts = [(indices(len(values.data)), values.data, -1)]
    for back in range(1, graph.scopes.lengths.max(initial=0) + 1):
        own = where(graph.scopes.lengths[tables.owners] >= back)
        argument = graph.scopes.start[tables.owners[own] + 1] - back
        rest[own], value = np.divmod(rest[own], graph.size[graph.scopes.data[argument]])
        parts.append((values.start[argument] + value, entries[own], 1))
    programme.rows(np.zeros(len(values.data)), np.zeros(len(values.data)), *parts)
    return programme


def _solved(
    programme: _Programme, second: Ints, is_whole: bool, deadline: float, control: Control
) -> tuple[int, Reals | None]:
    """The status and the unknowns. Each one in `second` is 1 less the one before it, which spares HiGHS a row."""
    from scipy.sparse import csr_array

    gains = chain(programme.gains, np.float64)
    row, unknown, amount = (np.concatenate(column) for column in zip(*programme.entries))
    low, high = (np.concatenate(column) for column in zip(*programme.bounds))
    is_second, is_allowed = flags_of(second, len(gains)), gains > -np.inf
    kept, sign = np.cumsum(~is_second) - 1, np.where(is_second, -1.0, 1.0)
    matrix = csr_array((amount * sign[unknown], (ints(row), ints(kept[unknown]))), (len(low), kept[-1] + 1))
    matrix.eliminate_zeros()
    shift, least = np.bincount(row, amount * is_second[unknown], len(low)), np.zeros(kept[-1] + 1)
    least[kept[is_second & ~is_allowed]] = 1
    rows = where((np.diff(matrix.indptr) > 0) | (shift < low) | (shift > high))
    seconds = min(max(deadline - time.monotonic(), 0.01), 1e9)
    found = _interruptibly(
        control,
        c=-np.bincount(kept, sign * np.where(is_allowed, gains, 0)),
        integrality=np.full(len(least), is_whole),
        bounds=(least, is_allowed[~is_second]),
        constraints=(matrix[rows], (low - shift)[rows], (high - shift)[rows]),
        options={"time_limit": seconds, "node_limit": _MOST_BRANCHES, "mip_rel_gap": 0, "presolve": is_whole},
    )
    return found.status, None if found.x is None else is_second + sign * found.x[kept]


def _interruptibly(control: Control, **arguments: Any) -> Any:
    """HiGHS cannot be stopped, so it gets a thread that can be left to reach its time limit."""
    from scipy.optimize import milp

    result = Future[Any]()

    def solve() -> None:
        try:
            result.set_result(milp(**arguments))
        except BaseException as error:
            result.set_exception(error)

    (thread := Thread(target=solve, daemon=True)).start()
    while thread.is_alive():
        control.check()
        thread.join(0.02)
    return result.result()
