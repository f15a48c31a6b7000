"""Grounds the factors that read a cluster column and nothing else uncertain. Only pairs that they join are listed."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdbsqlite._analysis.render import Replace, all_of, render, render_core, render_from, render_table
from pdbsqlite._analysis.syntax import Core, Expr, Source, literal
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog.model import Factor
from pdbsqlite._errors import Declined, Error, Impossible
from pdbsqlite._graph.ragged import Array, Ints, chain, where
from pdbsqlite._grounding.weights import NumberKeys, keyed, log_weight, log_weights, multiplicands, weighed
from pdbsqlite._kinds.clusters.clustering import FIXED, ClusterFactors, ListedPairs, Terms
from pdbsqlite._kinds.clusters.rules import Rule
from pdbsqlite._kinds.clusters.shapes import (
    EntityShape,
    PairShape,
    cluster_counts,
    entity_shape,
    pair_shape,
    size_counts,
)
from pdbsqlite._lineage.terms import Context
from pdbsqlite._sql.mirror import Mirror, SharedConnection
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.values import Row
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.reader import BadWeight, not_a_weight

# A join that no equality ties is still listed if it has at most this many pairs, or this many for each row.
FEW_PAIRS, PAIRS_FOR_EACH_ROW = 1000, 10
_MOST_KEPT = 1 << 20  # chosen to bound memory


@dataclass
class _Scorer:
    """Runs a factor's SQL for a few rows, on a private connection."""

    factor: Factor
    field: Field
    connection: SharedConnection
    sql: str
    bindings: dict[str, Any]
    number_keys: NumberKeys | None

    def __post_init__(self) -> None:
        self._kept: dict[Any, Terms] = {}

    def _terms(self, rows: Iterable[Row], sign: int = 1) -> Terms:
        try:
            if self.number_keys is None:
                return [(FIXED, sign * weight) for weight in map(log_weight, rows) if weight]
            terms = [(int(self.number_keys(self.factor, [key])[0]), sign * log_weight(value)) for key, *value in rows]
            if any(math.isinf(value) for _, value in terms):
                raise not_a_weight(math.inf)
            return terms
        except BadWeight as error:
            raise BadWeight(f"{self.factor}: {error}") from None

    def _remembered(self, key: Any, work: Callable[[Any], Terms]) -> Terms:
        kept = self._kept
        if key not in kept:
            if len(kept) > _MOST_KEPT:
                kept = self._kept = {}
            with self.connection.held() as db:
                kept[key] = work(db)
        return kept[key]

    def of_pair(self, one: int, other: int) -> Terms:
        def work(db: Any) -> Terms:
            ids = dict(zip(("pdb_one", "pdb_other"), self.field.rows.ids_at(np.array([one, other])).tolist()))
            same, apart = (
                db.execute(self.sql, {**self.bindings, **ids, "pdb_same": flag}).fetchall() for flag in (1, 0)
            )
            terms = self._terms(same) + self._terms(apart, -1)
            if any(value == np.inf for _, value in terms):
                raise Error(
                    f"{self.factor} forbids rows to be apart among too many pairs to list; make it a constraint"
                )
            return terms

        return self._remembered((min(one, other), max(one, other)), work)

    def of_all_pairs(self, size: int) -> Terms:
        return [(own, value * (size * (size - 1) // 2)) for own, value in self.of_pair(0, 1)] if size > 1 else []

    def of_entity(self, rows: Sequence[int], count: int = 0) -> Terms:
        def work(db: Any) -> Terms:
            field = self.field
            members = {"pdb_members": json.dumps(field.rows.ids_at(np.array(rows)).tolist())}
            update = f"UPDATE {field.rows.relation.qualified} AS t SET {quote_name(field.column.name)} = :pdb_label"
            db.execute(f"{update} WHERE {_is_member(field, 't')}", {**members, "pdb_label": field.values[rows[0]]})
            return self._terms(db.execute(self.sql, {**self.bindings, **members, "pdb_count": count}).fetchall())

        return self._remembered(count or (rows if isinstance(rows, range) else tuple(rows)), work)

    def of_counted(self, size: int) -> Terms:
        """One row stands for them all."""
        return self.of_entity([0], size)

    def of_size(self, size: int) -> Terms:
        return self.of_entity(range(size))

    def of_count(self, count: int) -> Terms:
        bindings = {**self.bindings, "pdb_count": count}
        return self._remembered(count, lambda db: self._terms(db.execute(self.sql, bindings).fetchall()))


def _is_member(field: Field, alias: str | None) -> str:
    return f"{field.rows.id_of(alias)} IN (SELECT value FROM json_each(:pdb_members))"


class ClusterGrounder:
    def __init__(
        self, context: Context, factor: Factor, field: Field, uncertainty: Uncertainty, number_keys: NumberKeys | None
    ) -> None:
        self._context, self._factor, self._field, self._uncertainty = context, factor, field, uncertainty
        self._number_keys = number_keys
        self._forbids = factor.kind in ("constraint", "evidence")
        self._found = ClusterFactors()

    def ground(self, core: Core) -> ClusterFactors:
        pair = pair_shape(core, self._uncertainty)
        is_feature = self._factor.kind == "feature"
        outputs = keyed(self._factor, core.outputs) if is_feature else multiplicands(self._factor, core.outputs)
        scored = replace(core, outputs=outputs, distinct=False)
        if pair is not None:
            self._pairs(pair, scored)
        elif (counts := cluster_counts(core, self._uncertainty)) is not None:
            alone = Core(outputs, where=core.having)
            self._found.of_count.append(
                self._scorer(alone, lambda expr: ":pdb_count" if expr in counts else None).of_count
            )
        elif (entity := entity_shape(core, self._uncertainty)) is not None:
            self._entity(entity, core, scored)
        else:
            raise Declined("it is not a sum over pairs of rows or over clusters")
        self._found.asks_for_weights = bool(self._found.of_pair or self._found.of_entity) and not self._forbids
        return self._found

    def ground_rule(self, rule: Rule) -> ClusterFactors:
        keys = rule.numbered(self._context.reader, self._field.rows, self._context.bindings)
        return ClusterFactors(keys=[(keys, rule.are_labels)])

    def ground_required(self, core: Core) -> ClusterFactors:
        """Evidence that a join has a row is a constraint on one pair, if only one can give it."""
        shape = pair_shape(core, self._uncertainty)
        if shape is None or not self._can_list(shape):
            raise Declined("it is not about one pair of rows")
        same, apart = ({*zip(*(ids.tolist() for ids in self._list(shape, [], "", flag)))} for flag in (True, False))
        apart = {pair for pair in apart if pair[0] != pair[1]}
        if any(one == other for one, other in same) or same & apart:
            return self._found
        if not same and not apart:
            raise Impossible
        if len({frozenset(pair) for pair in same | apart}) > 1 or (same and apart):
            raise Declined("it is not about one pair of rows")
        one, other = np.array([min(same | apart)], np.int32).T
        if same:
            return ClusterFactors(together=[(one, other)])
        return ClusterFactors([ListedPairs(one, other, np.array([FIXED], np.int32), np.array([-np.inf]))])

    def _scorer(self, core: Core, substitute: Replace = lambda _: None) -> _Scorer:
        reader, sql = self._context.reader, render_core(core, substitute)
        if self._factor.kind == "feature" and self._number_keys is None:
            sql = weighed(self._factor, sql)
        mirror = Mirror(
            reader.schema, reader.schema.reach(sql, quote_name(self._field.column.name)), reader.control.check
        )
        self._found.on_caller |= mirror.on_caller
        connection = SharedConnection(mirror, f"{self._factor}: one run of it")
        return _Scorer(
            factor=self._factor,
            field=self._field,
            connection=connection,
            sql=sql,
            bindings=self._context.bindings,
            number_keys=self._number_keys,
        )

    def _entity(self, shape: EntityShape, core: Core, scored: Core) -> None:
        restricted = scored if shape.core is core else shape.core
        original = restricted.where
        restricted.where = [*original, *(literal(_is_member(self._field, source.alias)) for source in shape.sources)]
        counts = size_counts(replace(restricted, where=original)) if shape.by_size else None
        scorer = self._scorer(scored, lambda expr: ":pdb_count" if counts and expr in counts else None)
        restricted.where = original
        if shape.by_size:
            self._found.of_size.append(scorer.of_size if counts is None else scorer.of_counted)
            self._found.counts_pairs.append(False)
        else:
            self._found.of_entity.append(scorer.of_entity)

    def _pairs(self, shape: PairShape, scored: Core) -> None:
        if self._can_list(shape) or (self._forbids and not shape.is_within):
            return self._listed(shape)
        ids = [self._field.rows.id_of(source.alias) for source in shape.sources]
        if self._forbids and len(self._list(shape, [], "", True, f" AND {ids[0]} = {ids[1]}")[0]):
            raise Impossible
        conditions = [*(f"{own} IN (:pdb_one, :pdb_other)" for own in ids), f"{ids[0]} <> {ids[1]}"]
        scorer = self._scorer(
            replace(scored, where=[*scored.where, *map(literal, conditions)]),
            lambda expr: ("(:pdb_same)" if shape.tests[expr] else "(1 - :pdb_same)") if expr in shape.tests else None,
        )
        if shape.is_uniform:
            self._found.of_size.append(scorer.of_all_pairs)
            self._found.counts_pairs.append(True)
        else:
            self._found.of_pair.append(scorer.of_pair)
        return None

    def _can_list(self, shape: PairShape) -> bool:
        if shape.is_tied:
            return True
        one, other = (self._count(source, shape.core) for source in shape.sources)
        return one * other <= max(FEW_PAIRS, PAIRS_FOR_EACH_ROW * len(self._field.rows))

    def _count(self, source: Source, core: Core) -> int:
        own = all_of(condition for condition in core.where if condition.sources() == {source})
        sql = f"SELECT count(*) FROM {render_table(source)} AS {source.alias} WHERE {own}"
        return int(self._context.reader.read(sql, self._context.bindings, "i")[0][0])

    def _list(self, shape: PairShape, outputs: list[Expr], kinds: str, same: bool, more: str = "") -> list[Any]:
        """The two rows of each match, and its outputs, supposing that they are in the same cluster or not."""

        def substitute(expr: Expr) -> str | None:
            return f"({int(shape.tests[expr] == same)} + 0)" if expr in shape.tests else None

        rows, core = self._field.rows, shape.core
        selected = [
            *(rows.id_of(source.alias) for source in shape.sources),
            *(render(expr, substitute) for expr in outputs),
        ]
        rest = f"{render_from(core.sources, substitute)} WHERE {all_of(core.where, substitute)}{more}"
        one, other, *values = self._context.reader.read_join(selected, rest, self._context.bindings, "ii" + kinds)
        return [rows.positions(one), rows.positions(other), *values]

    def _listed(self, shape: PairShape) -> None:
        outputs = (multiplicands if self._number_keys is None else keyed)(self._factor, shape.core.outputs)
        kinds = ("r" if self._number_keys is None else "v") + "r" * (len(outputs) - 1)
        for same in (True, False):
            one, other, *values = self._list(shape, outputs, kinds, same)
            parameter: Ints = np.full(len(one), FIXED, np.int32)
            if self._number_keys is not None:
                keys, *values = values
                parameter = self._number_keys(self._factor, keys.values)[keys.codes]
            weight: Array = log_weights(values or [np.ones(len(one))])
            is_hard = weight == -np.inf
            if self._number_keys is not None and is_hard.any():
                raise not_a_weight(math.inf)
            if same and (is_hard & (one == other)).any():
                raise Impossible
            if not same:
                self._found.together.append((one[is_hard], other[is_hard]))
            kept = where((one != other) & (weight != 0) & (same | ~is_hard))
            self._found.listed.append(
                ListedPairs(one[kept], other[kept], parameter[kept], chain([weight[kept]], float) * (1 if same else -1))
            )
