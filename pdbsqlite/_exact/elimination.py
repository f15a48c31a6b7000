"""Exact probabilities by variable elimination, within a budget counted in table entries."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.conditioning import conditioned
from pdbsqlite._graph.assemble import unrolled
from pdbsqlite._graph.graph import Graph, Subgraph
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    distinct_pairs,
    indices,
    ints,
    number,
    where,
)
from pdbsqlite._native.exact import Exact

# What ordering a variable costs, in entries.
ORDERING_COST = 300
_LARGEST_UNROLLED_GROUP = 24  # a binary group's clique then has 2**24 entries
_MOST_ENTRIES = 2.5e8  # in one elimination, which bounds its memory at about 1 GB


@dataclass
class Budget:
    """Work is worth doing if it costs less than `per_variable` for each variable that it spares from sampling."""

    per_variable: float
    spare: float  # may be spent beyond that, since an exact answer is also a sure one
    total: float
    deadline: float = math.inf  # after which nothing more is begun

    def choose(self, cost: Array, variables: Array) -> Flags:
        """Takes the best value first, and is charged for it."""
        if time.monotonic() > self.deadline:
            return np.zeros(len(cost), bool)
        excess = np.maximum(cost - self.per_variable * variables, 0)
        order = np.argsort(cost / np.maximum(variables, 1), kind="stable")
        chosen = np.zeros(len(cost), bool)
        chosen[order] = (np.cumsum(excess[order]) <= self.spare) & (np.cumsum(cost[order]) <= self.total)
        self.spare -= excess[chosen].sum()
        self.total -= cost[chosen].sum()
        return chosen

    def largest(self, graph: Graph) -> float:
        return min(self.spare + self.per_variable * graph.components.lengths.max(initial=0), self.total, _MOST_ENTRIES)


def cheapest(cost: Array, most: float) -> Flags:
    """As many as cost at most this in all. Those of one cost go together."""
    order = np.sort(cost)
    return np.asarray(cost < order[np.cumsum(order, dtype=float) > most].min(initial=np.inf))


def plan_for(graph: Graph, budget: Budget) -> tuple[float, int, float]:
    """The most entries for an elimination, the effort, and the most for all diagrams, which cost theirs to plan.

    Orders are tried harder when there are few components to share the budget.
    """
    allowance = min(budget.spare + budget.per_variable * len(graph), budget.total, _MOST_ENTRIES)
    return max(budget.largest(graph), 1), 48 if len(graph.components) <= 16 else 0, allowance


def planned(graph: Graph, budget: Budget, control: Control, watched: int = 0) -> Exact:
    """The last `watched` factors, one to a component, may be asked for their marginals."""
    return Exact(graph.native, *plan_for(graph, budget), control.watch(), watched)


def eliminable(graph: Graph, control: Control) -> Graph:
    """The same variables and distribution, conditioned, and with the groups that elimination could hold as pairs."""
    labels = np.sqrt(graph.tables.lengths[graph.group_table]).min(initial=np.inf)
    members = int(min(np.log(_MOST_ENTRIES) / np.log(max(labels, 2)), _LARGEST_UNROLLED_GROUP))
    return conditioned(unrolled(graph, members), control)


def marginals(graph: Graph, exact: Exact, components: Ints) -> tuple[Ragged, Reals]:
    """Each variable's distribution, zero outside these components, and each component's log total weight."""
    mass = Ragged.of(graph.size, np.zeros(int(graph.size.sum())))
    log_totals = np.zeros(len(graph.components))
    log_totals[components] = exact.marginals(components, mass.data, mass.start)
    sums = np.add.reduceat(mass.data, mass.start[:-1]) if len(graph) else np.empty(0)
    mass.data[:] /= np.repeat(np.where(sums > 0, sums, 1), graph.size)
    return mass, log_totals


class Copies:
    """For each of several sets of variables, its own copy of the components that hold them."""

    def __init__(self, graph: Graph, owners: Array, variables: Array, sets: int) -> None:
        component = graph.component[variables]
        self.components = distinct_pairs(owners, component, sets)
        self.subgraph: Subgraph = graph.subgraph(self.components.data)
        known = len(self.components.data)
        copy, _ = number(
            [chain([self.components.owners, owners]), chain([self.components.data, component])], known + len(owners)
        )
        self.variables = ints(
            self.subgraph.first_variable[copy[known:]] + graph.rank[variables]
        )  # as given, renumbered
        self.owner = np.repeat(self.components.owners, np.diff(self.subgraph.first_variable))  # of each copied variable


def joints(graph: Graph, scopes: Ragged, budget: Budget, control: Control) -> Ragged | None:
    """The joint distribution of each scope of two or more distinct variables, the last varying fastest."""
    component = distinct_pairs(scopes.owners, graph.component[scopes.data], len(scopes)).data
    has_tally = graph.tallies is not None and np.isin(component, graph.tally_gate_component).any()
    copied = graph.components.lengths[component].sum(dtype=float)
    if has_tally or not budget.choose(np.array([ORDERING_COST * copied]), np.array([len(graph)]))[0]:
        return None
    copies = Copies(graph, scopes.owners, scopes.data, len(scopes))
    base = copies.subgraph.graph
    # A factor that is zero everywhere changes nothing, but elimination finds its marginal.
    areas = np.multiply.reduceat(graph.size[scopes.data], scopes.start[:-1])
    wanted = Ragged.of(areas, np.zeros(int(areas.sum())))
    probed = replace(
        base,
        scopes=Ragged.stack([base.scopes, scopes.holding(copies.variables)]),
        factor_table=chain([base.factor_table, indices(len(scopes)) + len(base.tables)]),
        tables=Ragged.stack([base.tables, wanted], np.float64),
    )
    exact = planned(probed, budget, control, len(scopes))
    if not budget.choose(np.array([exact.entries.sum()]), np.array([len(graph)]))[0]:
        return None
    skipped, found = np.full(len(probed), -1, np.int32), np.zeros(len(wanted.data))
    starts = chain([np.full(len(base.factor_table), -1), wanted.start[:-1]])
    exact.marginals(where(np.isfinite(exact.entries)), found, skipped, found, starts)
    return wanted.holding(found / np.repeat(wanted.sums(found), areas))


def most_probable(graph: Graph, budget: Budget, control: Control) -> tuple[Ints, Flags]:
    """The likeliest world of the components that the budget allows, and the variables of the others."""
    plain = eliminable(graph, control)
    exact = planned(plain, budget, control)
    solved = budget.choose(exact.entries, plain.components.lengths)
    return exact.best(where(solved)), ~solved[plain.component]
