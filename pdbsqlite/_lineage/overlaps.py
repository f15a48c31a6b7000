"""Where a join equates uncertain columns, finds the pairs of rows that have a candidate in common."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdbsqlite._analysis.split import Split
from pdbsqlite._analysis.syntax import Expr, Source
from pdbsqlite._analysis.typing_rules import comparison_type
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, indices, ints, number
from pdbsqlite._sql.values import Coded, Collation, as_stored
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows

_FEW_PAIRS = 256  # chosen: so many are quicker to list than to sift


@dataclass(frozen=True, eq=False, kw_only=True)
class _Side:
    source: Source
    rows: Rows
    positions: Ints
    domains: Ragged  # domain -> keys, which are equal on both sides where the values are
    domain: Ints  # of each position

    def holders(self, keys: int) -> Reals:
        """How many rows have each key."""
        uses = np.bincount(self.domain, minlength=len(self.domains))
        return np.bincount(self.domains.data, uses[self.domains.owners], keys).astype(np.float64)


def overlapping(
    reader: Reader,
    variables: Variables,
    split: Split,
    seen: dict[Source, Ints | None],
    join: str,
    bindings: dict[str, Any],
) -> dict[Source, list[int]] | None:
    """Two sources' ids in each such pair. None unless those are well below the rows of `join`, the certain one."""
    best, fewest = None, float(reader.max_matches)
    for condition in (own.bare for own in split.rest):
        sides = [side.bare for side in condition.children]
        sources = {side.source for side in sides if side.source in split.anchors and side.source.join != "left"}
        if condition.kind != "binary" or condition.op not in ("=", "==", "IS") or not len(sides) == len(sources) == 2:
            continue
        one, other, keys = _sides(reader, variables, split, seen, sides, condition.op == "IS")
        pairs, every = float(one.holders(keys) @ other.holders(keys)), len(one.positions) * float(len(other.positions))
        if every > _FEW_PAIRS and pairs < min(fewest, every / 2):
            best, fewest = (one, other, keys), pairs
    if best is None or reader.count(join, bindings, int(2 * fewest)) <= 2 * fewest:
        return None
    one, other, keys = best
    left, right = one.domains.take(one.domain), other.domains.take(other.domain)
    partners = Ragged.grouping(right.data, keys).take(left.data)
    places = left.owners[partners.owners], right.owners[partners.data]
    _, first = number(places, len(partners.data))
    return {own.source: own.rows.ids_at(own.positions[at[first]]).tolist() for own, at in zip((one, other), places)}


def _sides(
    reader: Reader,
    variables: Variables,
    split: Split,
    seen: dict[Source, Ints | None],
    columns: list[Expr],
    matches_null: bool,
) -> tuple[_Side, _Side, int]:
    """Also how many keys there are."""
    kind, sides = comparison_type(*columns), []
    collation, keys = Collation(kind.collation, reader.db), dict[Any, int]()
    for column in columns:
        assert column.source is not None and column.source.relation is not None and column.column is not None
        rows, positions = variables.rows[column.source.relation], seen[column.source]
        positions = indices(len(rows)) if positions is None else positions
        if split.uncertainty.is_field(column):
            field = variables.fields[rows.relation, column.column.name]
            values, domains, domain = field.values, field.domains, field.domain
        else:
            (stored,) = rows.columns(reader, [column.column.name])
            values, domains, domain = (
                stored.values,
                Ragged.rectangle(indices(len(stored.values))[:, None]),
                stored.codes,
            )
        key = ints([keys.setdefault(collation.key(value), len(keys)) for value in as_stored(values, kind.affinity)])
        is_kept = ~Coded(domains.data, values).is_null | matches_null
        domains = Ragged.of(domains.sums(is_kept), key[domains.data[is_kept]])
        sides.append(
            _Side(source=column.source, rows=rows, positions=positions, domains=domains, domain=domain[positions])
        )
    return sides[0], sides[1], len(keys)
