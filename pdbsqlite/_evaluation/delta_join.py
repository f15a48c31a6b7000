"""Writes the SQL that maintains one join: its delta tables and their triggers, its indexes, and its result table."""

from dataclasses import dataclass, field, replace

from pdbsqlite._analysis.render import all_of, render, render_from, render_joins, render_table
from pdbsqlite._analysis.split import equated
from pdbsqlite._analysis.syntax import Core, Expr, Select, Source
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._analysis.visibility import conditions_on, uncertain_uses
from pdbsqlite._errors import Declined
from pdbsqlite._evaluation.delta_operators import Join, Stored
from pdbsqlite._sql.mirror import table_definition
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Relation
from pdbsqlite._sql.values import Type

# SQLite's limits on a private connection. What a query stays within, the SQL that maintains it may pass.
_MOST_COLUMNS, _MOST_TABLES, _MOST_TERMS = 2000, 64, 500


def _check_size(count: int, most: int, what: str) -> None:
    if count > most:
        raise Declined(f"it has too many {what} to maintain")


@dataclass
class Script:
    """What a chain's private connection needs."""

    setup: list[str] = field(default_factory=list)
    deltas: dict[Relation, str] = field(default_factory=dict)
    joins: list[str] = field(default_factory=list)  # each join's FROM and WHERE

    def name(self, stem: str) -> str:
        return f"pdb_{stem}{len(self.setup)}"

    def delta(self, relation: Relation) -> str:
        """A table that gets the old and the new version of every row that changes."""
        if relation not in self.deltas:
            table = self.deltas[relation] = self.name("delta")
            names = [column.name for column in relation.columns]
            definition = table_definition(relation, keyed=False)
            if relation.rowid and not relation.rowid_alias:
                names.append(relation.rowid)
                definition = f"{definition[:-1]}, {relation.rowid} INTEGER)"
            _check_size(len(names), _MOST_COLUMNS, "columns")
            self.setup.append(f"CREATE TEMP TABLE {table} {definition}")
            for event, versions in (("INSERT", ["new"]), ("DELETE", ["old"]), ("UPDATE", ["old", "new"])):
                rows = (
                    "(" + ", ".join(f"{version}.{quote_name(name)}" for name in names) + ")" for version in versions
                )
                body = " ".join(f"INSERT INTO {table} VALUES {row};" for row in rows)
                self.setup.append(
                    f"CREATE TEMP TRIGGER {table}_{event} AFTER {event} ON {relation.qualified} BEGIN {body} END"
                )
        return self.deltas[relation]

    def index_joins(self, select: Select) -> None:
        """A delta query starts from a few rows of any source, so every equality wants an index."""
        for core in (core for inner in select.walk() for core in inner.cores):
            for source in core.sources:
                if source.relation is not None and source.relation.kind == "table":
                    for columns in _wanted_indexes(source, core):
                        self.index(source.relation, columns)

    def index(self, relation: Relation, names: list[str]) -> None:
        if relation.rowid not in names:
            columns = ", ".join(map(quote_name, dict.fromkeys(names)))
            index = f"{quote_name(relation.schema)}.{quote_name(f'pdb_index {relation.name} {columns}')}"
            self.setup.append(f"CREATE INDEX IF NOT EXISTS {index} ON {quote_name(relation.name)}({columns})")


def _wanted_indexes(source: Source, core: Core) -> list[list[str]]:
    joined: dict[frozenset[Source], list[str]] = {}
    for sides in filter(None, map(equated, [*core.where, *(c for other in core.sources for c in other.on)])):
        for here, there in (sides, sides[::-1]):
            if here.source is source and here.column is not None and source not in there.sources():
                joined.setdefault(frozenset(there.sources()), []).append(here.column.name)
    constant = joined.pop(frozenset(), [])
    return [names + constant for names in joined.values()]


class JoinWriter:
    def __init__(self, script: Script, uncertainty: Uncertainty, core: Core, stored: dict[Source, Relation]) -> None:
        """`stored` holds the tables that stand for the core's uncertain subqueries in FROM."""
        self._script, self._uncertainty = script, uncertainty
        self._core = core
        self._tables = {source: _stored_text(source, relation) for source, relation in stored.items()}
        self._keyed = {
            source: relation
            for source in core.sources
            if (relation := stored.get(source, source.relation)) and relation.kind == "table" and source.join != "left"
        }
        self._dirty: dict[Source, list[str]] = {}  # SELECTs of the keys whose result rows must be derived again
        self._upsets: list[str] = []

    def write(self, outputs: list[Expr], children: list[Stored], with_origin: bool) -> Join:
        self._find_changes(outputs)
        tracked = [source for source in self._keyed if source in self._dirty or with_origin]
        origins = {
            source: [f"{source.alias}_{k}" for k in range(len(self._keyed[source].row_key))] for source in tracked
        }
        values = [f"v{k}" for k in range(len(outputs))] or ["v"]
        origin = [name for names in origins.values() for name in names]
        table = self._script.name("result")
        types = [self._key_type(source, name) for source in tracked for name in self._keyed[source].row_key]
        columns = values + [f"{name} {kind.declaration}" for name, kind in zip(origin, types)]
        _check_size(len(columns), _MOST_COLUMNS, "columns")
        _check_size(len(self._core.sources) + 1, _MOST_TABLES, "tables")
        _check_size(max(map(len, [self._upsets, *self._dirty.values()])), _MOST_TERMS, "subqueries")
        self._script.setup.append(f"CREATE TEMP TABLE {table}({', '.join(columns)})")
        returning = f" RETURNING {', '.join(values[: len(outputs)] + origin * with_origin or values)}"
        selected = [*(map(render, outputs) if outputs else "0"), *(self._key(source) for source in tracked)]
        derive, where = f"INSERT INTO {table} SELECT {', '.join(selected)}", f" WHERE {all_of(self._core.where)}"
        parts = []
        for source, selects in self._dirty.items():
            names, dirty = ", ".join(origins[source]), " UNION ".join(selects)
            self._script.setup.append(f"CREATE INDEX temp.{table}_{source.alias} ON {table}({names})")
            first = (
                f"(WITH pdb_dirty({names}) AS ({dirty}) SELECT DISTINCT * FROM pdb_dirty) CROSS JOIN "
                f"{self._table(source)} AS {source.alias} ON ({self._key(source)}) = ({names})"
            )
            others = render_joins([other for other in self._core.sources if other is not source], tables=self._tables)
            delete = f"DELETE FROM {table} WHERE ({names}) IN ({dirty}){returning}"
            parts.append((delete, f"{derive} FROM {first}{others}{where}{returning}"))
        whole = render_from(self._core.sources, tables=self._tables) + where
        if not children and len(self._core.sources) > 1:
            self._script.joins.append(whole)
        upset = " UNION ALL ".join(self._upsets) + " LIMIT 1" if self._upsets else None
        return Join(children, (f"DELETE FROM {table}{returning}", derive + whole + returning), upset, parts)

    def _table(self, source: Source) -> str:
        return self._tables.get(source) or render_table(source)

    def _key(self, source: Source) -> str:
        return ", ".join(f"{source.alias}.{quote_name(name)}" for name in self._keyed[source].row_key)

    def _key_type(self, source: Source, name: str) -> Type:
        column = self._keyed[source].column(name)
        return Type("INTEGER") if column is None else column.type

    def _find_changes(self, outputs: list[Expr]) -> None:
        core = replace(self._core, outputs=outputs, group=[], having=[])
        for source, relation in self._keyed.items():
            if self._uncertainty.in_source(source):
                self._dirty[source] = [
                    f"SELECT {self._key(source)} FROM {self._script.delta(relation)} AS {source.alias}"
                ]
        memberships = {
            node.selects[0].cores[0]: node
            for expr in core.expressions()
            for node in expr.walk()
            if _is_membership(node)
        }
        covered = {inner for source in self._tables if source.select for inner in source.select.all_sources()}
        for home, source in uncertain_uses(Select([core]), self._uncertainty):
            if source not in self._keyed and source not in covered:
                self._follow(source, home, memberships.get(home))

    def _follow(self, source: Source, home: Core, membership: Expr | None) -> None:
        """A row in a subquery or a LEFT JOIN affects only the outer rows for which it meets, or met, its conditions."""
        assert source.relation is not None
        delta = f"{self._script.delta(source.relation)} AS {source.alias}"
        usable = [
            c for c in conditions_on(source, home) if not self._uncertainty.in_subquery(c) and source in c.sources()
        ]
        own = all_of(c for c in usable if c.sources() == {source})
        for owner in self._keyed:
            links = [all_of(linking)] if (linking := [c for c in usable if c.sources() == {source, owner}]) else []
            if not links and membership is not None and not self._uncertainty.in_subquery(membership.children[0]):
                left, right = membership.children[0], home.outputs[0]
                if (
                    left.sources() == {owner}
                    and right.sources() == {source}
                    and not self._uncertainty.in_subquery(right)
                ):
                    links = [
                        f"({render(left)}) = ({render(right)})",
                        f"({render(left)}) IS NULL",
                        f"({render(right)}) IS NULL",
                    ]
                    self._index(owner, left)
            for link in links:
                pairs = f"{delta} CROSS JOIN {self._table(owner)} AS {owner.alias}"
                self._dirty.setdefault(owner, []).append(
                    f"SELECT {self._key(owner)} FROM {pairs} WHERE {own} AND {link}"
                )
            for sides in filter(None, map(equated, linking)):
                self._index(owner, sides[0] if sides[0].source is owner else sides[1])
            if links:
                return
        self._upsets.append(f"SELECT 1 FROM {delta} WHERE {own}")

    def _index(self, owner: Source, expr: Expr) -> None:
        if expr.bare.source is owner and expr.bare.column is not None:
            self._script.index(self._keyed[owner], [expr.bare.column.name])


def _is_membership(expr: Expr) -> bool:
    """`x IN (SELECT y ...)`, where a row of the subquery only matters to an x that equals its y, or to NULLs."""
    if expr.op not in ("IN", "NOT IN") or not expr.selects:
        return False
    select = expr.selects[0]
    core = select.cores[0]
    is_plain = len(select.cores) == 1 and not (select.limit or core.is_aggregate or core.has_window)
    return is_plain and len(core.outputs) == 1 and type_of(core.outputs[0]) == type_of(expr.children[0])


def _stored_text(source: Source, relation: Relation) -> str:
    columns = ", ".join(f"{column.type.read(column.name)} AS {column.name}" for column in source.columns)
    return f"(SELECT pdb_row, {columns} FROM {relation.qualified})"
