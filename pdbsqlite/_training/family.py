"""A graph whose table entries are linear in the weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.assemble import Parameters
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals, flags_of, indices, ints, where
from pdbsqlite._native.chain import Chain
from pdbsqlite._native.learning import count_entries
from pdbsqlite._training.sparse import Sparse

_LARGEST_REACH = 1e25  # gradients must fit in single precision


@dataclass(frozen=True, eq=False)
class Family:
    """The graph's own tables hold what the fixed factors give."""

    graph: Graph
    parameters: Parameters
    count: int  # of the weights

    @cached_property
    def matrix(self) -> Sparse:
        """Entries by weights."""
        return Sparse.of(self.parameters.entry, self.parameters.parameter, self.parameters.multiplier)

    def entries(self, weights: Reals) -> Reals:
        return self.matrix.add_product(self.graph.tables.data.copy(), weights)

    def add_features(self, out: Reals, counts: Reals) -> Reals:
        """Adds what multiplies each weight in a world that selects each entry so many times."""
        return self.matrix.transposed().add_product(out, counts)

    def score(self, world: Ints, control: Control) -> tuple[float, Reals]:
        """A world's log weight without tallies, as a constant and what multiplies each weight."""
        plain = self.graph if self.graph.tallies is None else replace(self.graph, tallies=None)
        counts = np.zeros(len(plain.tables.data))
        count_entries(Chain([plain.native], "gibbs", None, world[None], 0, control.watch()), counts)
        used = counts > 0
        return float((counts[used] * plain.tables.data[used]).sum()), self.add_features(np.zeros(self.count), counts)

    def reach(self) -> Reals:
        """For each weight, about the most that a unit of it adds to one variable's log odds."""
        graph = self.graph
        sharing = np.ones(len(graph.tables))
        degree = np.bincount(graph.scopes.data, minlength=len(graph)).astype(float)
        np.maximum.at(sharing, graph.factor_table[graph.scopes.owners], degree[graph.scopes.data])
        np.maximum.at(sharing, graph.group_table, graph.members.lengths - 1.0)
        reach = self.matrix.transposed().largest_products(np.repeat(sharing, graph.tables.lengths), self.count)
        if reach.max() > _LARGEST_REACH:
            raise Error(f"a feature's pdb_value is too large to train on; scale it to well below {_LARGEST_REACH:.0e}")
        return np.where(reach > 1 / _LARGEST_REACH, reach, 1)  # values may cancel, and callers divide by this

    def around(self, wanted: Flags) -> tuple["Family", Ints]:
        """The components that hold the flagged variables, and the number here of each of their variables."""
        graph = self.graph
        chosen = flags_of(graph.component[wanted], len(graph.components))
        left = where(~chosen[graph.component])
        # A few variables with one value and no factors cost less to keep than a copy does.
        is_idle = (graph.size[left] == 1) & (graph.components.lengths[graph.component[left]] == 1)
        if 10 * len(left) <= len(graph) and is_idle.all():
            return self, indices(len(graph))
        entries = len(graph.tables.data)
        subgraph = replace(graph, tables=graph.tables.holding(indices(entries))).subgraph(where(chosen))
        source = subgraph.graph.tables.data
        place = np.full(entries, -1, np.int32)
        place[source] = indices(len(source))
        entry = place[self.parameters.entry]
        kept = entry >= 0
        parameters = Parameters(entry[kept], self.parameters.parameter[kept], self.parameters.multiplier[kept])
        tables = Ragged(subgraph.graph.tables.start, graph.tables.data[source])
        return Family(replace(subgraph.graph, tables=tables), parameters, self.count), subgraph.variables

    def without_idle_weights(self, needed: Ints) -> tuple["Family", Ints]:
        """But for those that are `needed` elsewhere. Also gives the old number of each weight that is left."""
        is_used = flags_of(self.parameters.parameter, self.count) | flags_of(needed, self.count)
        if is_used.all():
            return self, indices(self.count)
        renumbered = ints(np.cumsum(is_used) - 1)[self.parameters.parameter]
        return Family(self.graph, replace(self.parameters, parameter=renumbered), int(is_used.sum())), where(is_used)
