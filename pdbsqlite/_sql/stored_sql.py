"""Checks the SQL that a model is declared with."""

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Reach, Relation, Schema
from pdbsqlite._sql.statement import Statement, one_expression, one_select
from pdbsqlite._sql.tokens import tokenize

QUESTIONS = ("marginals", "expectations", "most_likely", "worlds", "influences", "to_check")


class StoredSql:
    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self.texts: list[str] = []  # all that has passed

    def select(self, text: object, what: str) -> Statement:
        statement = one_select(self.schema.db, text, what)
        refuse_side_effects(self.schema.reach(statement.text), what, stored=True)
        self.texts.append(statement.text)
        return statement

    def expression(self, text: object, relation: Relation, what: str) -> str:
        expression = one_expression(text, what)
        self.select(f"SELECT 1 FROM {relation.qualified} WHERE {expression}", what)
        return expression


def refuse_side_effects(reach: Reach, what: str, stored: bool) -> None:
    """Our SQL runs many times over, and may come from a stranger's file, so it has a view's rights and no more."""
    for function in reach.functions:
        if function.flags & apsw.SQLITE_DIRECTONLY:
            raise Error(f"{what} may only read, so it cannot call {function.name}()")
    if not stored:
        return
    if {"random", "randomblob"} & set(reach.volatile):
        raise Error(f"{what} calls {reach.volatile[0]}(), so it would not be the same from one world to the next")
    for relation in reach.relations:
        names = {fold(relation.name)} if relation.kind == "function" else set()
        if relation.kind == "virtual":
            names = {token.name for token in tokenize(relation.sql)[4:6]}
        if names.intersection(QUESTIONS) or (relation.kind == "function" and relation.name.startswith("pragma_")):
            raise Error(f"{what} cannot use {quote_name(relation.name)}; store its rows in a table first")
