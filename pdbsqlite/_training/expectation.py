"""A family's log total weight and its gradient, the expected features: exactly where that is cheap, else sampled."""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, Ints, Reals, chain, indices
from pdbsqlite._native.chain import Chain, Plan
from pdbsqlite._native.exact import Exact
from pdbsqlite._native.learning import count_sweeps
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._training.family import Family
from pdbsqlite._training.reshaping import with_pairs

# Elimination may cost this many times what a pass over the factors' tables does, and this many entries besides.
_COST_RATIO, _SPARE_ENTRIES = 4, 2e6
_MOST_ENTRIES = 2.5e8  # as for questions: about 1 GB
_STEPS_PER_PLAN = 20  # chosen so that planning is a small share of the time


class Eliminated:
    """The components of a family without groups or tallies that can be afforded at every step are `solvable`."""

    def __init__(self, family: Family, control: Control, spare: float) -> None:
        graph = family.graph
        self.family = family
        self._native = graph.reweighted(graph.tables.data)
        work = np.bincount(graph.component, graph.size)
        work += np.bincount(graph.component[graph.scopes.heads], graph.tables.lengths[graph.factor_table], len(work))
        limit = min(_COST_RATIO * work.max() + spare, _MOST_ENTRIES)
        self._exact = Exact(self._native, limit, 8 if len(work) <= 16 else 0, 0, control.watch())
        is_finite = np.isfinite(self._exact.entries)
        affordable = Budget(_COST_RATIO, spare, np.inf).choose(np.where(is_finite, self._exact.entries, 0), work)
        self.solvable: Flags = (affordable & is_finite)[graph.component]
        self._starts = graph.tables.start[graph.unary_table], graph.tables.start[graph.factor_table]
        uses = np.bincount(chain([graph.unary_table, graph.factor_table]), minlength=len(graph.tables))
        self._share = np.repeat(1 / np.maximum(uses, 1), graph.tables.lengths)
        self._squares = family.matrix.transposed().squared()

    def counts(self, weights: Reals) -> tuple[float, Reals]:
        """The log total weight, and how often each entry is expected to be selected. All must be solvable."""
        self._native.set_weights(self.family.entries(weights))
        counts, components = np.zeros(len(self._share)), indices(len(self._exact.entries))
        return float(self._exact.marginals(components, counts, self._starts[0], counts, self._starts[1]).sum()), counts

    def add_curvature(self, out: Reals, counts: Reals) -> Reals:
        """Each feature's variance, were all factors independent and those that share a table alike."""
        return self._squares.add_product(out, counts * np.maximum(1 - counts * self._share, 0))


class Sampled:
    """A chain that carries on from one set of weights to the next (Younes 1989; Tieleman 2008)."""

    def __init__(self, family: Family, world: Ints, seed: int, control: Control) -> None:
        self.family = family
        self._world, self._seed, self._watch = world, seed, control.watch()
        self._native = family.graph.reweighted(family.graph.tables.data)
        self._plan: Plan | None = None
        self._step = 0

    def counts(self, weights: Reals, sweeps: int) -> Reals:
        self._native.set_weights(self.family.entries(weights))
        seed = derive(self._seed, self._step)
        if self._step % _STEPS_PER_PLAN == 0:  # blocks follow the strongest factors, which change with the weights
            budget = float(np.clip(1e5 / len(self._world), 64, 1024))
            self._plan = Plan(
                self._native,
                budget=budget,
                wide=False,
                covers=min(sweeps, 4),
                seed=derive(seed, "plan"),
                watch=self._watch,
            )
        self._step += 1
        walker = Chain([self._native], "block", self._plan, self._world[None], seed, self._watch)
        counts = np.zeros(len(self.family.graph.tables.data))
        count_sweeps(walker, sweeps, counts)
        self._world = walker.worlds()[0]
        return counts / sweeps


@dataclass
class Expectation:
    """Each component that has a choice is in one of the two."""

    eliminated: Eliminated | None
    sampled: Sampled | None
    parts: list[tuple[Family, Ints]]  # each one's family, and a possible world of it


def divided(family: Family, world: Ints, seed: int, control: Control) -> Expectation:
    graph = family.graph
    is_open = graph.size > 1
    if not is_open.any():
        return Expectation(None, None, [])
    members = _largest_clique(graph)
    if graph.tallies is None and graph.members.lengths.max(initial=0) <= members:
        whole, variables = with_pairs(family, members).around(is_open)
        eliminated = Eliminated(whole, control, _SPARE_ENTRIES)
        if eliminated.solvable.all():
            return Expectation(eliminated, None, [(whole, world[variables])])
    # Once there is noise anyway, elimination is kept only where it costs about what sampling does.
    family = with_pairs(family)
    is_narrow = Eliminated(family, control, 0).solvable
    found = Expectation(None, None, [])
    if (is_open & is_narrow).any():
        narrow, variables = family.around(is_open & is_narrow)
        found.eliminated = Eliminated(narrow, control, _MOST_ENTRIES)
        found.parts.append((narrow, world[variables]))
    if (is_open & ~is_narrow).any():
        wide, variables = family.around(is_open & ~is_narrow)
        found.sampled = Sampled(wide, world[variables], seed, control)
        found.parts.append((wide, world[variables]))
    return found


def _largest_clique(graph: Graph) -> int:
    """How many members a group may have if its pairs are to be eliminated."""
    labels = np.sqrt(graph.tables.lengths[graph.group_table]).min(initial=_SPARE_ENTRIES)
    return max(int(np.log1p(_SPARE_ENTRIES) / np.log(max(labels, 2))), 2)
