"""A cluster column whose values are those of `BlockTables`. To a user's proposal it is still one of clusters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pdbsqlite._graph.ragged import Ints, indices
from pdbsqlite._kinds.clusters.blocks import Blocks
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.plate import Changes, Refused


@dataclass(frozen=True, eq=False)
class BlockedField(Field):
    blocks: Blocks

    @cached_property
    def _block(self) -> Ints:
        """Of each node."""
        return self.blocks.nodes.owners[np.argsort(self.blocks.nodes.data)]

    def domain_of(self, position: int) -> list[Any]:
        return list(self.rows.ids_at(indices(len(self.rows))).tolist())

    def proposed(
        self, values: dict[int, Any], current: Callable[[int], int], position_of: Callable[[Any], int]
    ) -> Changes:
        node, members = self.blocks.clustering.node, self.blocks.clustering.members
        moves = [(node[own], None if key is None else node[position_of(key)]) for own, key in values.items()]
        blocks = dict.fromkeys(self._block[own] for move in moves for own in move if own is not None)
        cluster: dict[int, object] = {
            own: (block, current(self.variable_at(members[own][0])))
            for block in blocks
            for own in self.blocks.nodes[block].tolist()
        }
        for own, target in moves:
            cluster[own] = object() if target is None else cluster[target]
        first, changes = dict[object, tuple[int, int]](), Changes()
        for block in blocks:
            for rank, own in enumerate(self.blocks.nodes[block].tolist()):
                home, value = first.setdefault(cluster[own], (block, rank))
                if home != block:
                    raise Refused
                changes |= {self.variable_at(row): value for row in members[own].tolist()}
        return changes
