"""Finds a column within whose values the model and the query both stay, such as a document's number.

Partitions are independent. An answer row is in the answer if any of them yields it, unless it is their total.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import apsw

from pdbsqlite._analysis.render import render_select
from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._analysis.split import equated
from pdbsqlite._analysis.syntax import Core, Expr, Select, Source, literal
from pdbsqlite._analysis.totals import Total
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._analysis.visibility import conditions_on
from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Declined
from pdbsqlite._graph.ragged import Array
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._options import Options
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Column, Reach, Relation
from pdbsqlite._sql.statement import Statement, run
from pdbsqlite._views import totals

_SAMPLED_ROWS = 10_000  # chosen; it affects only which column partitions the table
Ties = dict[Source, set[str]]  # for each source, the columns that hold the partition's value in any row that matters


@dataclass
class Partition:
    relation: Relation
    keys: dict[Relation, str]  # for it, and for each certain table that is only read within a partition

    @property
    def column(self) -> str:
        return self.keys[self.relation]


def find_partition(snapshot: Snapshot, statement: Statement, reach: Reach) -> Partition | None:
    model = snapshot.model
    select = _resolved(model, statement.text)
    if select is None:
        return None
    if (total := totals.whole_total(select)) is not None:
        select = totals.summands(select, total)
    try:
        uncertainty = Uncertainty(model, select)
    except Declined:
        return None
    read = {source.relation for source in select.all_sources() if source.relation and uncertainty.in_source(source)}
    if len(read) != 1 or (relation := read.pop()) not in snapshot.partitions:
        return None
    shared = snapshot.partitions[relation]
    statements: list[tuple[str, Select | None]] = [
        (text, _resolved(model, text) if may_be_local else None) for text, may_be_local in _model_texts(model)
    ]
    statements.append((statement.text, select))
    found = []
    for column in relation.columns:
        # Where no factor ties rows, any column will do; but one that triggers name cannot be dropped.
        is_shared = (column.key_place or reach.reads(column)) if shared == relation.row_key else column.name in shared
        if is_shared and _can_be_key(model, relation, column):
            keys = _local_tables(model, statements, relation, column)
            if column.name in keys[relation] and all(_anchor(core, relation, column.name) for core in select.cores):
                others = {table: min(names) for table, names in keys.items() if names and table not in model.tables}
                found.append(Partition(relation, {**others, relation: column.name}))
    return max(found, key=lambda own: _fineness(model.schema.db, own)) if len(found) > 1 else next(iter(found), None)


def partitions_total(snapshot: Snapshot, statement: Statement) -> Total | None:
    """If the query is a total of all its partitions."""
    select = _resolved(snapshot.model, statement.text)
    total = None if select is None else totals.whole_total(select)
    return None if total is None else Total(total.op, 0, is_grouped=False)


def _fineness(db: apsw.Connection, partition: Partition) -> tuple[int, int, bool]:
    """The more tables a partition keeps local, and the smaller it is, the less a write touches."""
    relation, column = partition.relation, partition.column
    some = f"SELECT {quote_name(column)} AS key FROM {relation.qualified} LIMIT {_SAMPLED_ROWS}"
    return len(partition.keys), run(db, f"SELECT count(DISTINCT key) FROM ({some})").get, column == relation.rowid_alias


def _resolved(model: Model, text: str) -> Select | None:
    try:
        return resolve(text, model.schema)
    except Declined:
        return None


def _model_texts(model: Model) -> Iterator[tuple[str, bool]]:
    """All the SQL that grounding runs, and whether its rows belong to rows of an uncertain table."""
    plain = list(model.texts)
    for relation, table in model.tables.items():
        for declared in table.columns.values():
            domain = declared.domain_select
            if domain is None:
                continue
            plain.remove(domain.text)
            if len(domain.columns) > 1 and relation.rowid_alias:
                join = f"JOIN ({domain.subquery}) d ON t.{quote_name(relation.rowid_alias)}"
                yield f"SELECT 1 FROM {relation.qualified} t {join} = d.c0", True
            else:
                yield domain.text, False
    yield from ((text, True) for text in plain)


def _can_be_key(model: Model, relation: Relation | None, column: Column | None) -> bool:
    if relation is None or column is None or relation.kind != "table" or relation.column(column.name) is None:
        return False
    is_uncertain = relation in model.tables and model.tables[relation].depends_on_uncertain(column)
    return column.type.collation == "binary" and not column.generated and not is_uncertain


def _local_tables(
    model: Model, statements: list[tuple[str, Select | None]], relation: Relation, column: Column
) -> dict[Relation, set[str]]:
    """For each table that is read, the columns that tie every use of it to one partition."""
    keys: dict[Relation, set[str]] = {relation: {column.name}}
    for text, select in statements:
        if select is None or select.limit is not None or not set(select.operators) <= {"UNION", "UNION ALL"}:
            keys.update({table: set() for table in model.schema.reach(text).relations})
            continue
        for core in select.cores:
            anchor = _anchor(core, relation, column.name)
            ties: Ties = {} if anchor is None else {anchor: {column.name}}
            whole = Select([core], order=select.order)
            while _tie_more(model, whole, ties):
                pass
            for source in whole.all_sources():
                if source.relation is not None:
                    tied = ties.get(source, set())
                    keys[source.relation] = keys.get(source.relation, tied) & tied
    return keys


def _anchor(core: Core, relation: Relation, column: str) -> Source | None:
    """A use of the table whose partition each of the core's rows belongs to."""
    grouped = [key.bare.source for key in core.group if key.bare.column and key.bare.column.name == column]
    for source in [] if core.has_window else core.sources:
        if source.relation is relation and source.join != "left" and (not core.is_aggregate or source in grouped):
            return source
    return None


def _tie_more(model: Model, select: Select, ties: Ties) -> bool:
    before = sum(map(len, ties.values()))
    for core in (core for inner in select.walk() for core in inner.cores):
        for source in core.sources:
            for sides in filter(None, map(equated, conditions_on(source, core))):
                for here, there in (sides, sides[::-1]):
                    if here.source is source and there.source in ties:
                        ties[source] = ties.get(source, set()) | _carried(model, here, there, ties[there.source])
    return sum(map(len, ties.values())) > before


def _carried(model: Model, here: Expr, there: Expr, tied: set[str]) -> set[str]:
    """The columns that `here = there` ties in the source of `here`, given those tied in the source of `there`."""
    assert here.source and here.column and there.source and there.column
    relation = here.source.relation
    if relation and relation is there.source.relation and here.column.name == there.column.name == relation.rowid:
        return tied  # one and the same row
    is_alike = here.column.type == there.column.type and _can_be_key(model, relation, here.column)
    return {here.column.name} if is_alike and there.column.name in tied else set()


def tagged_query(
    snapshot: Snapshot, statement: Statement, partition: Partition, options: Options, ids: Array | None
) -> tuple[str, Options]:
    """The query with each row's partition as one more column. With `ids`, it reads only those rows."""
    select, relation = resolve(statement.text, snapshot.schema), partition.relation
    select.order, params = [], dict(statement.bindings)
    total = totals.whole_total(select)
    if total is not None and len(select.cores[0].sources) == 1 and partition.column == relation.rowid_alias:
        select, total = totals.summands(select, total), None  # a partition has one row
    for core in select.cores:
        anchor = _anchor(core if total is None else replace(core, is_aggregate=False), relation, partition.column)
        core.outputs = [*core.outputs, Expr("column", source=anchor, column=relation.column(partition.column))]
        core.group = core.group if total is None else core.outputs[-1:]
    if ids is not None:
        params["pdb_ids"] = str(ids.tolist())
        for core in [core for inner in select.walk() for core in inner.cores]:
            for source in core.sources:
                if source.relation is relation:
                    rowid = f"{source.alias}.{quote_name(relation.row_key[0])}"
                    conditions_on(source, core).append(literal(f"{rowid} IN (SELECT value FROM json_each(:pdb_ids))"))
    return render_select(select), replace(options, params=params)
