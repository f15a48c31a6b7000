"""Warns where a table's own UNIQUE, CHECK, NOT NULL or foreign key looks as if it bound worlds. None does."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Declined, LimitError, ModelWarning, warn
from pdbsqlite._graph.ragged import ints
from pdbsqlite._grounding.traps.trials import can_yield
from pdbsqlite._lineage.cells import Numbering, ground_cells
from pdbsqlite._lineage.terms import Context
from pdbsqlite._sql.quoting import fold, quote_name, quote_text
from pdbsqlite._sql.schema import Relation, Schema
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.tokens import closing, spelled, split_commas, tokenize
from pdbsqlite._sql.values import Collation
from pdbsqlite._variables.declared import DeclaredColumn, UncertainTable
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.reader import Reader


@dataclass
class _Rule:
    """Broken by a row that meets `condition` or, with `keys`, by two that do and are equal in them."""

    title: str
    reads: str  # SQL that names the table's columns in the rule
    condition: str
    keys: tuple[tuple[str, str], ...] = ()  # expressions and their collations

    def breaches(self, relation: Relation) -> str:
        keys = ", ".join(f"{key} COLLATE {quote_name(collation)}" for key, collation in self.keys)
        grouping = f" GROUP BY {keys} HAVING count(*) > 1" * bool(keys)
        return f"SELECT 1 FROM {relation.qualified} WHERE {self.condition}{grouping}"


def warn_of_table_rules(reader: Reader, model: Model, variables: Variables) -> None:
    for relation, table in model.tables.items():
        for declared in table.columns.values():
            _warn_of_column(reader, model, variables, relation, declared)


def _warn_of_column(
    reader: Reader, model: Model, variables: Variables, relation: Relation, declared: DeclaredColumn
) -> None:
    """Once a constraint reads the column, the rules are taken to have been thought of."""
    alone = UncertainTable(relation, {declared.column.name: declared})

    def is_uncertain(sql: str) -> bool:
        named = (relation.column(token.name) for token in tokenize(sql) if token.kind in ("word", "quoted"))
        return any(map(alone.depends_on_uncertain, filter(None, named)))

    schema = model.schema
    finders = _unique_indexes, _checks, _foreign_keys
    rules = model.plans.get(("rules", relation), lambda: [own for find in finders for own in find(schema, relation)])
    rules = [rule for rule in rules if is_uncertain(rule.reads)]
    if not rules or _is_constrained(model, relation, declared):
        return
    for rule in rules:
        if not rule.keys:
            is_broken = can_yield(reader, model, variables, rule.breaches(relation))
        elif declared.space_name:  # its values are too many to tabulate, so any two are taken to be able to meet
            is_broken = _agree_in_the_rest(reader, relation, rule, is_uncertain)
        else:
            is_broken = _can_collide(reader, model, variables, relation, rule)
        if is_broken:
            warn(
                f"worlds ignore {rule.title}, and some values of {declared.name} break it. To rule those worlds out, "
                f"declare pdb_constraint(name, {quote_text(rule.breaches(relation))})",
                ModelWarning,
            )


def _is_constrained(model: Model, relation: Relation, declared: DeclaredColumn) -> bool:
    hard = (own for own in model.factors if own.kind == "constraint" or "9e999" in own.statement.text)
    reaches = (model.schema.reach(factor.statement.text) for factor in hard)
    return any(relation in reach.relations and reach.reads(declared.column) for reach in reaches)


def _can_collide(reader: Reader, model: Model, variables: Variables, relation: Relation, rule: _Rule) -> bool:
    """Whether some key is within reach of two rows."""
    keys = ", ".join(key for key, _ in rule.keys)
    collations = [Collation(collation, reader.db) for _, collation in rule.keys]
    context, numbering = Context(reader, variables, {}), Numbering(variables.size, ints)
    try:
        select = resolve(f"SELECT {keys} FROM {relation.qualified} WHERE {rule.condition}", model.schema)
        core = select.cores[0]
        circuit = ground_cells(context, numbering, Uncertainty(model, select), core, core.outputs, collations).circuit
    except (Declined, LimitError):
        return True
    return bool((np.bincount(circuit.slots.data, minlength=circuit.cells) + circuit.initial[:, 0] > 1).any())


def _agree_in_the_rest(reader: Reader, relation: Relation, rule: _Rule, is_uncertain: Callable[[str], bool]) -> bool:
    """Whether two rows are equal in the rest of the key."""
    rest = tuple(key for key in rule.keys if not is_uncertain(key[0])) or (("''", "binary"),)
    condition = " AND ".join(f"{key} NOT NULL" for key, _ in rest)
    return bool(run(reader.db, f"{_Rule('', '', condition, rest).breaches(relation)} LIMIT 1").get)


def _pragma(schema: Schema, name: str, argument: str) -> list[tuple[Any, ...]]:
    return run(schema.db, f"PRAGMA main.{name}({quote_name(argument)})").fetchall()


def _unique_indexes(schema: Schema, relation: Relation) -> Iterator[_Rule]:
    for _, name, is_unique, origin, *_ in _pragma(schema, "index_list", relation.name):
        if not is_unique or origin == "pk":
            continue
        columns = [column for column in _pragma(schema, "index_xinfo", name) if column[5]]
        keys, conditions = [quote_name(column[2] or "") for column in columns], []
        title = (
            f"UNIQUE ({', '.join(column[2] for column in columns)})" if origin == "u" else f"the unique index {name}"
        )
        if origin == "c":
            tokens = tokenize(
                run(schema.db, "SELECT sql FROM main.sqlite_schema WHERE type = 'index' AND name = ?", (name,)).get
            )
            opening = [token.key for token in tokens].index("(")
            end = closing(tokens, opening)
            for place, part in enumerate(split_commas(tokens[opening + 1 : end])):
                if columns[place][2] is None:
                    keys[place] = f"({spelled(part[:-1] if part[-1].key in ('ASC', 'DESC') else part)})"
            conditions = [f"({spelled(tokens[end + 2 :])})"] if tokens[end + 2 :] else []
        condition = " AND ".join([*conditions, *(f"{key} NOT NULL" for key in keys)])
        yield _Rule(title, condition, condition, tuple(zip(keys, (fold(column[4]) for column in columns))))


def _checks(schema: Schema, relation: Relation) -> Iterator[_Rule]:
    tokens = tokenize(relation.sql)
    for at in (at for at, token in enumerate(tokens) if token.key == "CHECK"):
        check = tokens[at + 1 : closing(tokens, at + 1) + 1]
        yield _Rule(f"CHECK {relation.sql[check[0].start : check[-1].end]}", spelled(check), f"NOT {spelled(check)}")
    for _, name, _, is_required, *_ in _pragma(schema, "table_xinfo", relation.name):
        if is_required:
            yield _Rule(f"NOT NULL on {name}", quote_name(name), f"{quote_name(name)} IS NULL")


def _foreign_keys(schema: Schema, relation: Relation) -> Iterator[_Rule]:
    for _, group in groupby(_pragma(schema, "foreign_key_list", relation.name), lambda link: link[0]):
        links = list(group)
        parent = schema.find(links[0][2], "main")
        if parent is None:
            continue
        own = [quote_name(link[3]) for link in links]
        targets = [link[4] for link in links if link[4]] or [column.name for column in parent.primary_key]
        if len(targets) != len(own):
            continue
        # The parent's affinity and collation decide, as they do for SQLite.
        equal = (f"parent.{quote_name(there)} = +{relation.qualified}.{here}" for here, there in zip(own, targets))
        found = f"SELECT 1 FROM {parent.qualified} AS parent WHERE {' AND '.join(equal)}"
        condition = " AND ".join([*(f"{name} NOT NULL" for name in own), f"NOT EXISTS ({found})"])
        yield _Rule(f"the foreign key to {parent.name}", ", ".join(own), condition)
