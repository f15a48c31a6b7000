"""Finds variables that are functions of another, their *hub*, as a row's entity is of its component's grouping.

Lineage that reads the hub in their place has sums whose terms exclude each other, and so have exact distributions.
"""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Ints, Ragged, compact, flags_of, ints, starts, where


@dataclass(frozen=True, eq=False, kw_only=True)
class Hubs:
    hub: Ints  # of each variable, or -1
    first: Ints  # each variable's first row of `values`, which has one for each of its own values
    values: Ragged  # the hub's values that give it

    @staticmethod
    def of(graph: Graph) -> "Hubs | None":
        """A hub is the later of a hard pair, has at least as many values, and has no hub itself."""
        pairs = where((graph.scopes.lengths == 2) & graph.hard_tables[graph.factor_table])
        own, hub = graph.scopes.take(pairs).data.reshape(-1, 2).T
        table, used = compact(graph.factor_table[pairs])
        if not len(used):
            return None
        shape = np.zeros((2, len(used)), np.int32)
        shape[:, table] = graph.size[own], graph.size[hub]
        entries = graph.tables.take(used)
        allowed = where(entries.data > -np.inf)
        owner = entries.owners[allowed]
        row, column = np.divmod(allowed - entries.start[owner], shape[1, owner])
        first_row, columns = starts(shape[0]), Ragged.counting(shape[1])
        counts = np.bincount(columns.start[owner] + column, minlength=len(columns.data))
        kept = (columns.sums(counts > 1) == 0)[table] & (graph.size[own] <= graph.size[hub])
        kept &= ~flags_of(own[kept], len(graph))[hub]
        if not kept.any():
            return None
        chosen = np.full(len(graph), -1)
        chosen[own[kept]] = where(kept)
        values = Ragged.grouping(first_row[owner] + row, int(first_row[-1]))
        return Hubs(
            hub=ints(np.where(chosen < 0, -1, hub[chosen])),
            first=first_row[table[chosen]],
            values=values.holding(ints(column[values.data])),
        )
