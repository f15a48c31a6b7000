"""What a private copy of a full-text table needs: its tokenizers, and an index that follows its content table."""

from functools import partial

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Reach, Relation, Schema
from pdbsqlite._sql.tokens import closing, split_commas, tokenize

_STOCK_TOKENIZERS = ("unicode61", "ascii", "porter", "trigram")


def _module(relation: Relation) -> str:
    return tokenize(relation.sql)[5].name if relation.kind == "virtual" else ""


def is_full_text(relation: Relation) -> bool:
    return _module(relation) in ("fts3", "fts4", "fts5")


def _option(relation: Relation, name: str) -> str:
    tokens = tokenize(relation.sql) if is_full_text(relation) else ()
    for part in split_commas(tokens[7 : closing(tokens, 6)]):
        if len(part) == 3 and (part[0].name, part[1].key) == (name, "="):
            return part[2].unquoted
    return ""


def own_tokenizers(db: apsw.Connection, reach: Reach) -> set[str]:
    """One tokenizer may take another's name as an argument."""
    words = {
        token.name
        for relation in reach.relations
        if _module(relation) == "fts5"
        for token in tokenize(_option(relation, "tokenize"))
    }
    return {word for word in words.difference(_STOCK_TOKENIZERS) if db.fts5_tokenizer_available(word)}


def proxy_tokenizer(caller: apsw.Connection, private: apsw.Connection, name: str) -> None:
    private.register_fts5_tokenizer(name, partial(_tokenizer, caller, name))


def _tokenizer(
    caller: apsw.Connection, name: str, _private: apsw.Connection, arguments: list[str]
) -> apsw.FTS5Tokenizer:
    return caller.fts5_tokenizer(name, arguments)


def has_own_auxiliary(relation: Relation, reach: Reach) -> bool:
    """Whether a function of the user's is given the table itself, as highlight() is. It cannot be passed to a copy."""
    given = ((fold(function.name), fold(relation.name)) for function in reach.own_functions)
    return is_full_text(relation) and not reach.first_arguments.isdisjoint(given)


class ExternalContent:
    """An index of another table's rows. In a world it must hold that world's rows, as the user's triggers see to."""

    def __init__(self, schema: Schema, index: Relation, content: Relation, is_copied: bool) -> None:
        self._index, self._content = index, content
        self.tables = schema.reach(f"SELECT 1 FROM {content.qualified}").relations
        self._columns = [quote_name(column.name) for column in index.columns if not column.hidden]
        self._key = quote_name(_option(index, "content_rowid") or "rowid")
        self._sizes = schema.find(f"{index.name}_docsize", index.schema)
        self._is_copied = is_copied

    @staticmethod
    def of(schema: Schema, index: Relation, is_copied: bool = True) -> "ExternalContent | None":
        name = _option(index, "content")
        content = schema.find(name, index.schema) if name else None
        return None if content is None else ExternalContent(schema, index, content, is_copied)

    def follow(self, private: apsw.Connection) -> None:
        """Rows that the stored index leaves out stay out."""
        index, content, key = self._index, self._content, self._key
        if not self._is_copied:
            raise Error(
                f"{index.name} indexes {content.name}, which is uncertain, so it cannot be used with a function or "
                "an FTS4 tokenizer of your own"
            )
        table, columns = quote_name(index.name), ", ".join(self._columns)
        indexed, rows = quote_name(f"pdb_indexed {index.name}"), quote_name(content.name)
        schema = quote_name(index.schema)
        listing = f"{key} FROM {content.qualified}" if self._sizes is None else f"rowid FROM {self._sizes.qualified}"
        private.execute(f"CREATE TABLE {schema}.{indexed}(id INTEGER PRIMARY KEY)")
        private.execute(f"INSERT INTO {schema}.{indexed} SELECT {listing}")
        # The stored index may lag behind its rows, and then could not take them out.
        private.execute(f"INSERT INTO {index.qualified}({table}) VALUES ('rebuild')")
        private.execute(f"DELETE FROM {index.qualified} WHERE rowid NOT IN {schema}.{indexed}")
        if content.kind == "view":
            refill = (
                f"INSERT INTO {table}({table}) VALUES ('rebuild'); DELETE FROM {table} WHERE rowid NOT IN {indexed};"
            )
            triggers = [
                (f"AFTER {event} ON {quote_name(source.name)}", refill)
                for source in self.tables
                if source.kind == "table"
                for event in ("INSERT", "UPDATE", "DELETE")
            ]
        else:
            values = ", ".join(f"new.{column}" for column in self._columns)
            remove = f"DELETE FROM {table} WHERE rowid = old.{key};"
            add = f"INSERT INTO {table}(rowid, {columns}) VALUES (new.{key}, {values});"
            triggers = [
                *((f"BEFORE {on} ON {rows} WHEN old.{key} IN {indexed}", remove) for on in ("UPDATE", "DELETE")),
                *((f"AFTER {on} ON {rows} WHEN new.{key} IN {indexed}", add) for on in ("UPDATE", "INSERT")),
            ]
        for number, (event, body) in enumerate(triggers):
            name = quote_name(f"pdb_follow {index.name} {number}")
            private.execute(f"CREATE TRIGGER {schema}.{name} {event} BEGIN {body} END")
