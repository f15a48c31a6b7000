"""Constraints that keep rows apart by a key, as one record for each source does. Their pairs are never listed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdbsqlite._analysis.render import all_of, render, render_table
from pdbsqlite._analysis.self_join import unaliased
from pdbsqlite._analysis.syntax import Core, Expr, Source
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._kinds.clusters.shapes import pair_shape
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows

_UNEQUAL = ("<>", "!=")


@dataclass
class Rule:
    """Among the rows that pass `filters`, no cluster has two with equal keys or, if they are labels, unequal ones."""

    source: Source
    keys: list[Expr]
    not_null: list[Expr]
    filters: list[Expr]
    are_labels: bool = False

    def numbered(self, reader: Reader, rows: Rows, bindings: dict[str, Any]) -> Ints:
        """Each row's key, or -1. SQLite says which are equal."""
        source, found = self.source, np.full(len(rows), -1, np.int32)
        passes = " AND ".join([all_of(self.filters), *(f"({render(key)}) IS NOT NULL" for key in self.not_null)])
        order = ", ".join(f"({render(key)})" for key in self.keys) or "NULL"
        sql = f"SELECT {rows.id_of(source.alias)}, dense_rank() OVER (ORDER BY {order}) - 1"
        ids, keys = reader.read(f"{sql} FROM {render_table(source)} AS {source.alias} WHERE {passes}", bindings, "ii")
        found[rows.positions(ids)] = keys
        return found


def rule_of(core: Core, uncertainty: Uncertainty) -> Rule | None:
    """For a constraint."""
    if any(source.relation is None or source.arguments for source in core.sources):
        return None
    return _of_groups(core, uncertainty) if core.is_aggregate else _of_pairs(core, uncertainty)


def _of_groups(core: Core, uncertainty: Uncertainty) -> Rule | None:
    """GROUP BY entity, source HAVING count(*) > 1."""
    keys = [key for key in core.group if not uncertainty.is_field(key.bare)]
    having = "".join(all_of(core.having).lower().split())
    if len(core.sources) != 1 or len(keys) == len(core.group) or having not in ("(count()>1)", "(count()>=2)"):
        return None
    return None if any(map(uncertainty.in_expr, keys + core.where)) else Rule(core.sources[0], keys, [], core.where)


def _of_pairs(core: Core, uncertainty: Uncertainty) -> Rule | None:
    shape = pair_shape(core, uncertainty)
    if shape is None or len(core.sources) != 2 or not shape.is_within:
        return None
    rule, others, is_distinct, labels = Rule(core.sources[0], [], [], []), list[Expr](), False, list[Expr]()
    for condition in (own.bare for own in core.where if not shape.tests.get(own.bare)):
        sides = condition.children
        if uncertainty.in_expr(condition) or any(node.selects for node in condition.walk()):
            return None
        if len(condition.sources()) < 2:
            (rule.filters if rule.source in condition.sources() else others).append(condition)
            continue
        if condition.kind != "binary" or [len(side.sources()) for side in sides] != [1, 1]:
            return None
        own = next(side for side in sides if rule.source in side.sources())
        if unaliased(sides[0]) != unaliased(sides[1]):
            return None
        if own.is_rowid and condition.op in ("<", ">", *_UNEQUAL):
            if is_distinct:
                return None
            is_distinct = True
        elif condition.op in ("=", "==", "IS", *_UNEQUAL):
            (labels if condition.op in _UNEQUAL else rule.keys).append(own)
            rule.not_null += [own] * (condition.op != "IS")
        else:
            return None
    if sorted(map(unaliased, rule.filters)) != sorted(map(unaliased, others)):
        return None
    if len(labels) == 1 and not rule.keys:
        return Rule(rule.source, labels, labels, rule.filters, are_labels=True)
    return rule if is_distinct and not labels else None
