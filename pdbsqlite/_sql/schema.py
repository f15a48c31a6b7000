"""What a connection holds: tables, views and functions, and which of them a piece of SQL can reach."""

import weakref
from contextlib import closing as closed_after
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import apsw

from pdbsqlite._recent import Recent
from pdbsqlite._sql.private import private_connection
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.tokens import Token, closing, spelled, split_commas, tokenize
from pdbsqlite._sql.values import BUILT_IN_COLLATIONS, Type, affinity_of

ROWID_NAMES = ("rowid", "_rowid_", "oid")
_CLAUSES = {"SELECT", "WHERE", "GROUP", "HAVING", "ORDER", "LIMIT", "VALUES"}
_CLOCK_FUNCTIONS = {"date", "time", "datetime", "julianday", "unixepoch", "strftime", "timediff"}
_OPERATOR_FUNCTIONS = {"->", "->>"}
_LEAST_ROW_BYTES = 6  # a cell of SQLite's takes at least four, and its pointer two
_FEW_ROWS = 10_000  # chosen: counting this many takes no time to speak of


class Column(NamedTuple):
    name: str
    type: Type
    key_place: int = 0  # in the primary key, from 1
    hidden: bool = False
    generated: str | None = None  # its expression


class Function(NamedTuple):
    name: str
    is_own: bool  # registered on the connection, and neither SQLite's nor ours
    kind: str  # s, a or w: scalar, aggregate or window
    arguments: int  # negative for any number
    flags: int


@dataclass(frozen=True, eq=False)
class Relation:
    schema: str
    name: str
    kind: str  # table, view, virtual, or function: a virtual table that needs no CREATE
    sql: str
    columns: tuple[Column, ...]
    has_rowid: bool

    @property
    def qualified(self) -> str:
        return (
            quote_name(self.name) if self.kind == "function" else f"{quote_name(self.schema)}.{quote_name(self.name)}"
        )

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {fold(column.name): column for column in self.columns}

    def column(self, name: str) -> Column | None:
        return self._by_name.get(fold(name))

    @cached_property
    def primary_key(self) -> tuple[Column, ...]:
        return tuple(sorted((column for column in self.columns if column.key_place), key=lambda c: c.key_place))

    @cached_property
    def rowid(self) -> str | None:
        """A name for the rowid that no column hides."""
        free = [name for name in ROWID_NAMES if self.has_rowid and name not in self._by_name]
        return self.rowid_alias or next(iter(free), None)

    rowid_alias: str | None = None

    @property
    def row_key(self) -> tuple[str, ...]:
        """The columns that identify a row."""
        return (self.rowid,) if self.rowid else tuple(column.name for column in self.primary_key)


@dataclass
class Reach:
    """Everything that some SQL might read, through views too. It is judged by names alone, so it may be too much."""

    relations: list[Relation] = field(default_factory=list)
    names: set[str] = field(default_factory=set)
    functions: list[Function] = field(default_factory=list)
    collations: set[str] = field(default_factory=set)
    all_columns: bool = False
    reads_clock: bool = False
    recurs: bool = False
    first_arguments: set[tuple[str, str]] = field(default_factory=set)  # functions, each with a column that it is given

    def reads(self, column: Column) -> bool:
        return self.all_columns or fold(column.name) in self.names

    @property
    def own_functions(self) -> list[Function]:
        return [function for function in self.functions if function.is_own]

    @property
    def own_collations(self) -> list[str]:
        return sorted(self.collations.difference(BUILT_IN_COLLATIONS))

    @property
    def volatile(self) -> list[str]:
        """SQLite's functions in it that can change from one call to the next."""
        return sorted(
            function.name
            for function in self.functions
            if not function.is_own and function.kind == "s" and not function.flags & apsw.SQLITE_DETERMINISTIC
        )


@cache
def _stock_functions() -> frozenset[tuple[str, int]]:
    with closed_after(private_connection()) as fresh:
        return frozenset(fresh.execute("SELECT name, narg FROM pragma_function_list WHERE NOT builtin"))


class Schema:
    """Remembers what it has read, so it is good for one schema of the database."""

    def __init__(self, db: apsw.Connection) -> None:
        self._db = weakref.ref(db)  # the connection owns whatever keeps a schema, in a way that hides cycles
        self._relations: dict[tuple[str, str], Relation | None] = {}
        self._most_rows: dict[Relation, int] = {}
        self.reaches = Recent[tuple[str, ...], Reach]()

    def forget_data(self) -> None:
        self._most_rows.clear()

    @property
    def db(self) -> apsw.Connection:
        db = self._db()
        assert db is not None
        return db

    @cached_property
    def schemas(self) -> list[str]:
        """In the order in which an unqualified name is looked up."""
        names = [name for _, name, _ in run(self.db, "PRAGMA database_list")]
        return sorted(names, key=lambda name: name != "temp")

    @cached_property
    def encoding(self) -> str:
        """Python orders text as SQLite does only if this is UTF-8."""
        return str(run(self.db, "PRAGMA encoding").get)

    @cached_property
    def functions(self) -> dict[str, list[Function]]:
        found: dict[str, list[Function]] = {}
        for name, built_in, kind, _, arguments, flags in run(self.db, "PRAGMA function_list"):
            is_own = not built_in and (name, arguments) not in _stock_functions()
            found.setdefault(fold(name), []).append(
                Function(name=name, is_own=is_own, kind=kind, arguments=arguments, flags=flags)
            )
        return found

    def function(self, name: str, arguments: int) -> Function | None:
        fitting = [f for f in self.functions.get(name, []) if f.arguments == arguments or f.arguments < 0]
        return max(fitting, key=lambda f: (f.is_own, f.arguments == arguments), default=None)

    @cached_property
    def _objects(self) -> dict[tuple[str, str], tuple[str, str, str]]:
        found = {}
        for schema in self.schemas:
            listing = f"SELECT name, type, sql FROM {quote_name(schema)}.sqlite_schema WHERE type IN ('table', 'view')"
            for name, kind, sql in run(self.db, listing):
                found[schema, fold(name)] = (name, kind, sql)
        return found

    @cached_property
    def _modules(self) -> set[str]:
        return {fold(name) for (name,) in run(self.db, "PRAGMA module_list")}

    def find(self, name: str, schema: str | None = None) -> Relation | None:
        for candidate in self.schemas:
            if (schema is None or fold(schema) == fold(candidate)) and (candidate, fold(name)) in self._objects:
                return self._relation(candidate, fold(name))
        return self._relation("main", fold(name)) if ("main", fold(name)) not in self._objects else None

    def _relation(self, schema: str, key: str) -> Relation | None:
        if (schema, key) not in self._relations:
            try:
                self._relations[schema, key] = self._load(schema, key)
            except apsw.SQLError:  # a view of something that has gone, or a module that needs CREATE
                self._relations[schema, key] = None
        return self._relations[schema, key]

    def _load(self, schema: str, key: str) -> Relation | None:
        name, kind, sql = self._objects.get((schema, key), (key, "function", ""))
        if (
            kind == "function"
            and key not in self._modules
            and not key.startswith(("json", "pragma_", "carray", "sqlite_"))
        ):
            return None
        listed: list[Any] = run(self.db, f"PRAGMA {quote_name(schema)}.table_xinfo({quote_name(name)})").fetchall()
        if not listed:
            return None
        tokens = tokenize(sql)
        kind = "virtual" if kind == "table" and tokens[1].key == "VIRTUAL" else kind
        options = _table_options(tokens) if kind == "table" else set()
        columns = []
        for place, column, declared, _, _, key_place, hidden in listed:
            affinity = "BLOB" if "STRICT" in options and declared.upper() == "ANY" else affinity_of(declared)
            collation = self.db.column_metadata(schema, name, column)[1] if kind in ("table", "virtual") else "binary"
            generated = _generating_expression(tokens, place) if hidden > 1 else None
            columns.append(
                Column(
                    name=column,
                    type=Type(affinity, fold(collation)),
                    key_place=key_place,
                    hidden=hidden == 1,
                    generated=generated,
                )
            )
        has_rowid = kind != "view" and "ROWID" not in options
        return Relation(
            schema=schema,
            name=name,
            kind=kind,
            sql=sql,
            columns=tuple(columns),
            has_rowid=has_rowid,
            rowid_alias=self._rowid_alias(schema, name, kind, columns),
        )

    def _rowid_alias(self, schema: str, name: str, kind: str, columns: list[Column]) -> str | None:
        """An INTEGER PRIMARY KEY is the only kind that has no index."""
        key = [column.name for column in columns if column.key_place]
        if kind != "table" or len(key) != 1:
            return None
        indexes = run(self.db, f"PRAGMA {quote_name(schema)}.index_list({quote_name(name)})").fetchall()
        return None if any(index[3] == "pk" for index in indexes) else key[0]

    def most_rows(self, table: Relation) -> int:
        """A bound that takes no scan."""
        if table not in self._most_rows:
            pages, size = (run(self.db, f"PRAGMA {quote_name(table.schema)}.page_{of}").get for of in ("count", "size"))
            most = pages * size // _LEAST_ROW_BYTES
            if table.rowid:
                first, last = (
                    f"(SELECT {end}({quote_name(table.rowid)}) FROM {table.qualified})" for end in ("min", "max")
                )
                most = min(most, run(self.db, f"SELECT {last} - {first} + 1").get or 0)
            elif most:
                counted = run(self.db, f"SELECT count(*) FROM (SELECT 1 FROM {table.qualified} LIMIT {_FEW_ROWS})").get
                most = counted if counted < _FEW_ROWS else most
            self._most_rows[table] = int(most)
        return self._most_rows[table]

    def reach(self, *texts: str) -> Reach:
        found = self.reaches.get(texts, lambda: self.reach_of(*map(tokenize, texts)))
        return replace(found, relations=list(found.relations))

    def reach_of(self, *statements: tuple[Token, ...]) -> Reach:
        reach = Reach()
        waiting = [(tokens, False) for tokens in statements]
        while waiting:
            tokens, is_module = waiting.pop()
            for name in _scan(tokens, reach, self.functions, is_module):
                schemas = [schema for schema in self.schemas if (schema, name) in self._objects] or ["main"]
                for relation in filter(None, (self._relation(schema, name) for schema in schemas)):
                    if relation not in reach.relations:
                        reach.relations.append(relation)
                        if relation.kind in ("view", "virtual"):
                            waiting.append((tokenize(relation.sql), relation.kind == "virtual"))
                        waiting += [
                            (tokenize(column.generated), False) for column in relation.columns if column.generated
                        ]
        reach.collations |= {column.type.collation or "binary" for table in reach.relations for column in table.columns}
        return reach


def _scan(tokens: tuple[Token, ...], reach: Reach, functions: dict[str, list[Function]], is_module: bool) -> list[str]:
    """Adds the names, functions and collations in the tokens to `reach`, and returns those that may be tables."""
    tables, in_from = [], [is_module]
    for index, token in enumerate(tokens):
        before = tokens[index - 1].key if index else ""
        after = tokens[index + 1].key if index + 1 < len(tokens) else ""
        if token.key == "(":
            in_from.append(in_from[-1])
        elif token.key == ")" and len(in_from) > 1:
            in_from.pop()
        elif token.key in ("FROM", "JOIN") or token.key in _CLAUSES:
            in_from[-1] = token.key not in _CLAUSES
        after_in = before == "IN" or (before == "." and index > 2 and tokens[index - 3].key == "IN")
        is_star = token.key == "*" and before in ("SELECT", "DISTINCT", "ALL", ",", ".")
        reach.all_columns |= is_star or token.key in ("NATURAL", "INDEXED") or (after_in and token.is_name)
        if not token.is_name and token.key not in _OPERATOR_FUNCTIONS:
            continue
        name = token.name
        reach.names.add(name)
        if in_from[-1] or after_in:
            tables.append(name)
        if before in ("WITH", "RECURSIVE", ",") and after in ("(", "AS"):
            reach.recurs = reach.recurs or _defines_itself(tokens, index)
        if after == "(" and name in functions:
            place = index + 2
            while place + 2 < len(tokens) and tokens[place + 1].key == ".":
                place += 2
            reach.first_arguments.update((name, argument.name) for argument in tokens[place : place + 1])
        if before == "COLLATE":
            reach.collations.add(name)
        if (
            after == "("
            or token.key in ("LIKE", "GLOB", "REGEXP", "MATCH", *_OPERATOR_FUNCTIONS)
            or "CURRENT_" in token.key
        ):
            reach.functions += [function for function in functions.get(name, []) if function not in reach.functions]
            reach.reads_clock |= name in _CLOCK_FUNCTIONS
    return tables


def _defines_itself(tokens: tuple[Token, ...], index: int) -> bool:
    """Whether the name at `index` begins a common table expression that reads itself."""
    at = closing(tokens, index + 1) + 1 if tokens[index + 1].key == "(" else index + 1
    keys = [token.key for token in tokens[at : at + 4]]
    if keys[:1] != ["AS"] or "(" not in keys:
        return False
    opening = at + keys.index("(")
    body = tokens[opening : closing(tokens, opening)]
    return any(token.key == "UNION" for token in body) and any(
        before.key in ("FROM", "JOIN", ",") and token.name == tokens[index].name for before, token in pairwise(body)
    )


def _definitions(tokens: tuple[Token, ...]) -> tuple[int, int]:
    opening = next(index for index, token in enumerate(tokens) if token.key == "(")
    return opening, closing(tokens, opening)


def _table_options(tokens: tuple[Token, ...]) -> set[str]:
    return {token.key for token in tokens[_definitions(tokens)[1] :]}


def _generating_expression(tokens: tuple[Token, ...], place: int) -> str:
    opening, end = _definitions(tokens)
    definition = split_commas(tokens[opening + 1 : end])[place]
    at = next(k for k in range(1, len(definition)) if (definition[k - 1].key, definition[k].key) == ("AS", "("))
    return spelled(definition[at : closing(definition, at) + 1])
