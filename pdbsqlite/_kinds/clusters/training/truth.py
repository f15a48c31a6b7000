"""Reads which rows are one entity, and grounds the factors over their cluster column."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.hardening import Hardener
from pdbsqlite._graph.ragged import Flags, Ints, indices, ints, number
from pdbsqlite._grounding.grounding import ground
from pdbsqlite._kinds.clusters.chain import SPLIT_MERGE, ClusterChain
from pdbsqlite._kinds.clusters.clustering import Clustering
from pdbsqlite._kinds.clusters.magnitudes import hardened, meets_huge
from pdbsqlite._kinds.clusters.space import ClusterSpace
from pdbsqlite._kinds.clusters.worlds import all_groupings, count_groupings
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Relation
from pdbsqlite._training.numbering import KeyNumbering
from pdbsqlite._variables.declared import DeclaredColumn, find_column
from pdbsqlite._variables.reader import Reader

MOST_LISTED = 4140  # groupings, which is all those of eight rows
_SEARCH_ROUNDS = 200  # chosen: 25 passes over the eight penalties


@dataclass(frozen=True, eq=False)
class LabelledClusters:
    clustering: Clustering
    entity: Ints  # node -> the number of its true entity, or -1
    world: Ints  # a possible one that agrees with the labels
    labelled_rows: int

    @property
    def is_labelled(self) -> Flags:
        return self.entity >= 0

    def cluster_of(self, world: Ints) -> Ints:
        """Each node's cluster, named by one of its nodes."""
        return ints(self.clustering.node[world[self.clustering.members.heads]])

    def agrees(self, world: Ints) -> bool:
        found, wanted = self.cluster_of(world)[self.is_labelled], self.entity[self.is_labelled]
        return np.array_equal(number([found], len(found))[0], number([wanted], len(wanted))[0])


def ground_clusters(
    reader: Reader,
    model: Model,
    relation: Relation,
    clusters: DeclaredColumn,
    truth_column: str,
    numbering: KeyNumbering,
) -> LabelledClusters:
    """The model's factors must be those beside `clusters`."""
    factors = model.factors
    labels = find_column(relation, truth_column).name
    if not any(factor.kind == "feature" for factor in factors):
        raise Error(f"there is no feature to train; declare one that reads {clusters.name} with pdb_feature")

    def labelled(factors: list[Factor] | None) -> LabelledClusters | None:
        grounding = ground(reader, model, {}, factors, numbering)
        field = grounding.variables.fields[relation, clusters.column.name]
        # SQLite tells which labels are equal, so that the column's collation counts.
        name, own = quote_name(labels), field.rows.id_of("t")
        sql = f"SELECT {own}, min({own}) OVER (PARTITION BY {name}) FROM {relation.qualified} t WHERE {name} NOT NULL"
        rows, first = map(field.rows.positions, reader.read(sql, {}, "ii"))
        if not len(rows):
            raise Error(f"no row is labelled: {relation.name}.{labels} is NULL in every row")
        space = grounding.spaces[field]
        assert isinstance(space, ClusterSpace)
        clustering, hardener = space.clustering, Hardener(grounding.largest)
        found = _agreeing(clustering, rows, first, reader.control)
        if found is not None and meets_huge(clustering, found.world, reader.control):
            found = _agreeing(hardened(clustering, hardener), rows, first, reader.control)
            if found is None:
                raise hardener.refusal(f"conflict with the labels in {relation.name}.{labels}")
        return found

    found = labelled(None)
    if found is None:
        suspects = [factor for factor in factors if factor.kind != "feature"]
        culprits = next(([factor] for factor in suspects if labelled([factor]) is None), suspects)
        raise Error(
            f"no world was found in which the labels in {relation.name}.{labels} "
            f"satisfy {' together with '.join(map(str, culprits))}"
        )
    return found


def _agreeing(clustering: Clustering, rows: Ints, first: Ints, control: Control) -> LabelledClusters | None:
    """`first` is the first row with the label of each of `rows`."""
    nodes = len(clustering.members)
    entity = np.full(nodes, -1, np.int32)
    entity[clustering.node[rows]] = clustering.node[first]
    if (entity[clustering.node[rows]] != clustering.node[first]).any() or clustering.forbids_its_own_nodes():
        return None
    if len(np.unique(first)) != len(np.unique(clustering.node[first])):
        return None
    world = clustering.world_of(np.where(entity >= 0, entity, indices(nodes)))
    found, watch = LabelledClusters(clustering, entity, world, len(rows)), control.watch()
    walker = ClusterChain(clustering, world, SPLIT_MERGE, 0, watch)
    walker.native.hold(found.is_labelled)
    for step in range(1 if found.is_labelled.all() else _SEARCH_ROUNDS):
        if walker.log_weight() > -math.inf:
            walker.changes()
            return replace(found, world=walker.world)
        walker.native.temper(0, -math.log(nodes) * (1 + step % 8 / 2))
        walker.advance(4 * nodes)
    for world in all_groupings(clustering) if count_groupings(clustering) <= MOST_LISTED else ():
        if found.agrees(world) and ClusterChain(clustering, world, 0, 0, watch).log_weight() > -math.inf:
            return replace(found, world=world)
    return None
