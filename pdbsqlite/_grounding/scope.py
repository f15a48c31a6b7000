"""Which rows must be grounded to answer a query: those it sees, and all that factors may tie to them."""

from typing import Any

import numpy as np

from pdbsqlite._analysis.summands import analyse
from pdbsqlite._analysis.visibility import shared_columns
from pdbsqlite._catalog.model import Model
from pdbsqlite._graph.ragged import Array, chain, distinct
from pdbsqlite._lineage.read_set import ReadSet
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Relation
from pdbsqlite._sql.statement import run
from pdbsqlite._variables.numbered import Scope
from pdbsqlite._variables.reader import Reader, bind_array

# Below this many rows, or above this share of them, grounding everything is as quick, and serves later queries too.
SMALL_TABLE = 20_000
_LARGE_SHARE = 0.25
_SMALL_WITHOUT_FACTORS = 1000  # a part then takes no second scan to find, and leaves no constraint unchecked


def partition_columns(model: Model) -> dict[Relation, tuple[str, ...]]:
    """For each table that factors only tie within partitions, the columns whose values make one.

    A table whose rows are not tied at all is partitioned by its rowid.
    """
    if model.space_name:
        return {}
    shared: dict[Relation, set[str] | None] = {}
    for relation, table in model.tables.items():
        shared[relation] = set() if not relation.has_rowid or any(own.ties_rows for own in table.declared) else None
    for factor in model.factors:
        for summand in analyse(model, factor):
            if summand.split is None:
                shared.update(
                    {table: set() for table in model.schema.reach(factor.statement.text).relations if table in shared}
                )
            elif len(summand.split.anchors) > 1 or any(source.join == "left" for source in summand.split.anchors):
                is_whole = summand.split.anchors[0].join != "left"
                columns = shared_columns(summand.split) if is_whole else set()
                for source in summand.split.anchors:
                    assert source.relation is not None
                    before = shared[source.relation]
                    shared[source.relation] = columns if before is None else columns & before
    return {
        relation: relation.row_key if columns is None else tuple(sorted(columns))
        for relation, columns in shared.items()
        if columns is None or columns
    }


def scope_for(reader: Reader, model: Model, partitions: dict[Relation, tuple[str, ...]], read_set: ReadSet) -> Scope:
    scope, factored = {}, model.schema.reach(*(factor.statement.text for factor in model.factors)).relations
    for relation, columns in partitions.items():
        seen = [use.ids for use in read_set.uses.values() if use.relation is relation]
        if any(ids is None for ids in seen):
            continue
        ids = distinct(chain([ids for ids in seen if ids is not None], np.int64))
        least = SMALL_TABLE if relation in factored else min(SMALL_TABLE, _SMALL_WITHOUT_FACTORS)
        if _is_small_share(reader, relation, len(ids), least):
            whole = whole_partitions(reader, relation, columns, ids)
            if len(whole) == len(ids) or _is_small_share(reader, relation, len(whole), least):
                scope[relation] = whole
    return scope


def _is_small_share(reader: Reader, relation: Relation, rows: int, least: int) -> bool:
    """Of a table with at least so many rows. Counting it all would take longer than a small question."""
    least = max(least, int(rows / _LARGE_SHARE) + 1)
    return run(reader.db, f"SELECT 1 FROM {relation.qualified} LIMIT 1 OFFSET {least - 1}").get is not None


def whole_partitions(reader: Reader, relation: Relation, columns: tuple[str, ...], ids: Array) -> Array:
    """The sorted rowids of the partitions that these rows are in. A row with a NULL there is one by itself."""
    if columns == relation.row_key or not len(ids):
        return ids
    bindings: dict[str, Any] = {}
    rowid, key, table = quote_name(relation.row_key[0]), ", ".join(map(quote_name, columns)), relation.qualified
    chosen = f"SELECT {key} FROM {table} WHERE {rowid} IN (SELECT value FROM {bind_array(bindings, ids)})"
    return distinct(
        np.append(ids, reader.read(f"SELECT {rowid} FROM {table} WHERE ({key}) IN ({chosen})", bindings, "i")[0])
    )
