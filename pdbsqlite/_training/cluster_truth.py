"""Reads which rows are one entity, and grounds the factors over their cluster column."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog.model import Factor, Model, UncertainColumn, find_column, find_table
from pdbsqlite._control import Control
from pdbsqlite._errors import Declined, Error
from pdbsqlite._graph.clustering import Clustering
from pdbsqlite._graph.ragged import Flags, Ints, indices, ints, number
from pdbsqlite._grounding.grounding import ground
from pdbsqlite._grounding.reader import Reader
from pdbsqlite._grounding.sight import sight_by_names
from pdbsqlite._sampling.hardening import Hardener, meets_huge
from pdbsqlite._sampling.partitions import SPLIT_MERGE, PartitionChain, all_partitions, count_partitions
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._training.numbering import KeyNumbering

MOST_LISTED = 4140  # partitions, which is all those of eight rows
_SEARCH_ROUNDS = 200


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


def cluster_column(model: Model, table: str, column: str) -> UncertainColumn | None:
    """Its declaration, if the column names clusters."""
    relation = find_table(model.schema, table)
    name = find_column(relation, column).name
    declared = model.tables[relation].columns.get(name) if relation in model.tables else None
    return declared if declared is not None and declared.domain is None else None


def factors_beside(model: Model, clusters: UncertainColumn | None) -> list[Factor]:
    """Those that bear on this cluster column or, without one, on the model's other uncertain columns and rows."""
    if not model.has_clusters:
        return model.factors
    kept = []
    for factor in model.factors:
        read = _what_it_reads(model, factor)
        if len(read) > 1 and any(read) and clusters in read and factor.kind == "feature":
            raise Error(f"{factor} cannot be trained: it reads clusters together with something else that is uncertain")
        if clusters in read or (clusters is None and not read):
            kept.append(factor)
    return kept


def _what_it_reads(model: Model, factor: Factor) -> list[UncertainColumn | None]:
    """Each cluster column, and None for everything else that is uncertain."""
    try:
        select = resolve(factor.statement.text, model.schema)
        fields = Uncertainty(model, select).fields
        uses = [(source.relation, fields.get(source, [])) for source in select.all_sources()]
    except Declined:
        sight = sight_by_names(model, model.schema.reach(factor.statement.text))
        uses = [(use.relation, use.fields) for use in sight.uses.values()]
    tables = [(model.tables[relation], names) for relation, names in uses if relation in model.tables]
    columns = [table.columns[name] for table, names in tables for name in names]
    reads_more = any(own.domain is not None for own in columns) or any(table.rows for table, _ in tables)
    return [*{own for own in columns if own.domain is None}, *[None] * reads_more]


def ground_clusters(
    reader: Reader, model: Model, table: str, clusters: UncertainColumn, truth_column: str, numbering: KeyNumbering
) -> LabelledClusters:
    """The model's factors must be those beside `clusters`."""
    relation, factors = find_table(model.schema, table), model.factors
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
        clustering, hardener = grounding.clusterings[field], Hardener(grounding)
        found = _agreeing(clustering, rows, first, reader.control)
        if found is not None and meets_huge(clustering, found.world, reader.control):
            found = _agreeing(hardener.clustering(clustering), rows, first, reader.control)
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
    walker = PartitionChain(clustering, world, SPLIT_MERGE, 0, watch)
    walker.native.hold(found.is_labelled)
    for step in range(1 if found.is_labelled.all() else _SEARCH_ROUNDS):
        if walker.log_weight() > -math.inf:
            walker.changes()
            return replace(found, world=walker.world)
        walker.native.temper(0, -math.log(nodes) * (1 + step % 8 / 2))
        walker.advance(4 * nodes)
    for world in all_partitions(clustering) if count_partitions(clustering) <= MOST_LISTED else ():
        if found.agrees(world) and PartitionChain(clustering, world, 0, 0, watch).log_weight() > -math.inf:
            return replace(found, world=world)
    return None
