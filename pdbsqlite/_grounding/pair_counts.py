"""Grounds a self-join that only compares uncertain columns as counts, linear in the rows and their candidates.

A pair's weight then depends only on which columns are equal. For `a.zip = b.zip AND a.city <> b.city` it is
w [same zip] - w [same zip and city], and n rows that share something make C(n, 2) pairs. So there is a count for each
zip, and one for each zip and city. Each of those two is a *family*.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pdbsqlite._analysis.self_join import SelfJoin, Twin, twins_of
from pdbsqlite._analysis.split import Needs, Split
from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._graph.counts import CountTables, pairs_among
from pdbsqlite._graph.magnitudes import HUGE
from pdbsqlite._graph.potentials import Entries, Potential, Tables
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, chain, indices, ints, number, starts, where
from pdbsqlite._grounding.members import Members
from pdbsqlite._grounding.weights import log_weights
from pdbsqlite._lineage.terms import Context, tabulate
from pdbsqlite._sql.values import Coded, Collation

_MOST_COLUMNS = 4  # a class has 9 to this power of entries
# With no more pairs than this, in all or for each row, they are left to tables, which elimination can hold. Chosen.
_FEW_PAIRS, _PAIRS_A_ROW = 256, 4
# Two values and NULL stand for a column's. Of a pair of them, a row can share: anything, a value, no NULL, or NULL.
_STAND_INS = [0, 1, None]
_ANYTHING, _VALUE, _NO_NULL, _NULL = range(4)
_SHARED = np.array([[1] * 9, [1, 0, 0, 0, 1, 0, 0, 0, 0], [1, 1, 0, 1, 1, 0, 0, 0, 0], [0] * 8 + [1]], float)
_FROM_PAIRS = np.array(
    [
        [0, 0, 1, 0, 0, 0, 0, 0, 0],
        [1, -1, 0, 0, 0, 0, 0, 0, 0],
        [0, 1, -1, 0, 0, 0, 0, 0, 0],
        [0, 0, -1, 0, 0, 0, 0, 0, 1],
    ],
    float,
)
_WITHOUT_NULL = np.array([[1.0, 1, 1, 1], [1, 0, 0, 1]]), np.array([[0.0, 1, 0, 0], [1, -1, 0, 0]])


class FewPairs(Exception):
    """So few pairs of rows can matter that a table for each is the better form."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Column:
    """One twin's value in each term."""

    twin: Twin
    codes: Coded  # equal for equal values
    is_null: Flags
    variable: Ints
    choice: Ints

    @property
    def stand_ins(self) -> int:
        return 1 if self.twin.is_key else 2 + bool(self.is_null.any())


@dataclass(frozen=True, eq=False, kw_only=True)
class _Family:
    """Its terms, and for each of its counts the weight and the broken pairs that one pair makes."""

    terms: Ints
    count: Ints
    rows: Ints  # that a count could hold
    soft: Reals
    hard: Ints
    is_full: bool  # whether it asks nothing of its rows' values
    is_finest: bool  # whether a row has only one term in a count


def ground_pair_counts(
    context: Context, split: Split, needs: Needs, join: SelfJoin, members: Members, outputs: Sequence[Expr]
) -> list[Potential] | None:
    """None if the join is not of that kind. Raises `FewPairs` if they are better listed."""
    twins, few = twins_of(split, needs, join, outputs), max(_FEW_PAIRS, _PAIRS_A_ROW * len(members.rows.data))
    if twins is None or len(twins) > _MOST_COLUMNS or join.comparison == "<=":
        return None
    if pairs_among(members.rows.lengths).sum() <= few:
        raise FewPairs
    if (settings := _settings(context, twins, members)) is None:
        return None
    member, columns = settings
    group = members.rows.owners[member]
    kind, first = number([members.kind[group], *(own.codes.codes for own in columns if own.twin.is_key)], len(member))
    inputs = [column.take(members.kind[group[first]]) for column in members.inputs]
    weights = _pair_weights(context, split, needs, columns, inputs, first, outputs)
    if (coefficients := _coefficients(weights, columns, join.comparison)) is None:
        return None
    soft, hard = coefficients
    families = list(_families(members, member, columns, kind, soft, hard))
    if max((pairs_among(own.rows).sum() for own in families), default=0) <= few:
        raise FewPairs
    if max((abs(own.soft) * pairs_among(own.rows)).max(initial=0) for own in families) > HUGE:
        return None
    assert join.first.relation is not None
    presence, size = context.variables.presence.get(join.first.relation), context.variables.size
    if presence is None and members.tie is None and _must_agree(columns, soft, hard):
        return [_chains(members, member, columns[0], size)]
    if presence is None:  # a count that always holds all its rows weighs the same in every world
        families = [own for own in families if own.hard.any() or not own.is_full] or families
    literals = [(own.variable, own.choice) for own in columns]
    if presence is not None:
        literals.append((presence.variable[members.rows.data[member]], presence.pick[members.rows.data[member]]))
    return _counts(size, families, literals, may_swap=presence is None)


def _settings(context: Context, twins: list[Twin], members: Members) -> tuple[Ints, list[_Column]] | None:
    """A term for each setting of each member's columns: its member, and its values."""
    fields, rows = [context.field_of(twin.first) for twin in twins], members.rows.data
    sizes = [field.domains.lengths[field.domain[rows]] for field in fields]
    areas = np.vstack([np.ones(len(rows)), *sizes]).prod(0)
    if areas.sum() > context.reader.max_matches / 4:
        return None
    settings, columns = Ragged.counting(areas), []
    member, rest = settings.owners, settings.data
    for twin, field, size in zip(twins, fields, sizes):
        rest, choice = np.divmod(rest, size[member])
        values = Coded(field.domains.data[field.domains.start[field.domain[rows[member]]] + choice], field.values)
        codes = values.equal_codes(Collation(type_of(twin.first).collation, context.reader.db))
        if twin.is_key and len(number([codes], len(codes))[1]) < len(number([values.codes], len(codes))[1]):
            return None  # the rest may tell apart spellings that are equal
        column = _Column(
            twin=twin,
            codes=values if twin.is_key else Coded(codes, []),
            is_null=values.is_null,
            variable=ints(rows[member] + field.first_variable),
            choice=choice,
        )
        columns.append(column)
    return member, columns


def _pair_weights(
    context: Context,
    split: Split,
    needs: Needs,
    columns: list[_Column],
    inputs: list[Coded],
    example: Ints,
    outputs: Sequence[Expr],
) -> Reals:
    """By class, and then for each column the first row's stand-in and the second's. `example` has a term of each."""
    domains, classes = {}, len(example)
    for own in columns:
        if own.twin.is_key:
            domain = own.codes.values, Ragged.rectangle(own.codes.codes[example, None]), indices(classes)
        else:
            domain = _STAND_INS, Ragged.rectangle(indices(own.stand_ins)[None]), np.zeros(classes, np.int32)
        domains[own.twin.first] = domains[own.twin.second] = domain
    listed = [domains[expr] for expr in needs.fields]
    outcomes = tabulate(context, split, needs, inputs, listed, classes, outputs, "r" * len(outputs))
    shape = [classes, *(int(own.lengths[0]) for _, own, _ in listed)]
    weights = np.zeros((classes, int(np.prod(shape[1:]))))
    np.add.at(weights, (outcomes.table, outcomes.cell), log_weights(outcomes.values))
    return weights.reshape(shape).transpose(0, *(1 + needs.fields.index(expr) for expr in domains))


def _coefficients(weights: Reals, columns: list[_Column], comparison: str | None) -> tuple[Reals, Array] | None:
    """For each class and family, the soft and the hard part of an unordered pair's weight, if that is all there is."""
    classes, axes = len(weights), range(1, weights.ndim, 2)
    diagonal = _kronecker([np.eye(own.stand_ins).reshape(1, -1) for own in columns])[0] > 0
    if comparison is None and weights.reshape(classes, -1)[:, diagonal].any():
        return None  # a row is paired with itself too
    if comparison != "<":
        weights = weights + weights.transpose(0, *(axis + k for axis in axes for k in (1, 0)))
    bases = [{1: (np.ones((1, 1)),) * 2, 2: _WITHOUT_NULL, 3: (_SHARED, _FROM_PAIRS)}[own.stand_ins] for own in columns]
    shared, from_pairs = (_kronecker([own[k] for own in bases]) for k in range(2))
    weights = weights.reshape(classes, -1)
    parts = np.array([np.where(weights > -np.inf, weights, 0), weights == -np.inf])
    soft, hard = found = parts @ from_pairs.T
    return (soft, hard) if abs(found @ shared - parts).max() <= 1e-12 else None


def _kronecker(matrices: list[Array]) -> Array:
    found: Array = np.ones((1, 1))
    for matrix in matrices:
        found = np.kron(found, matrix)
    return found


def _families(
    members: Members, member: Ints, columns: list[_Column], kind: Ints, soft: Reals, hard: Array
) -> Iterator[_Family]:
    """Rows that are equal in the join's order are not paired, so their pairs are taken away again."""
    groupings = [(members.rows.owners, 1), *([] if members.tie is None else [(members.tie, -1)])]
    sharings = product(*([_VALUE] if own.twin.is_key else range(2 * own.stand_ins - 2) for own in columns))
    for place, sharing in enumerate(sharings):
        is_in = ((soft[:, place] != 0) | (hard[:, place] != 0))[kind]
        for own, shared in zip(columns, sharing):
            is_in &= True if shared == _ANYTHING else own.is_null == (shared == _NULL)
        keys = [own.codes.codes for own, shared in zip(columns, sharing) if shared == _VALUE]
        for group, sign in groupings if is_in.any() else ():
            terms = where(is_in)
            count, first = number([group[member[terms]], *(key[terms] for key in keys)], len(terms))
            rows = np.bincount(count[number([count, member[terms]], len(terms))[1]])
            has_pairs = rows > 1
            yield _Family(
                terms=terms[has_pairs[count]],
                count=ints(np.cumsum(has_pairs)[count[has_pairs[count]]] - 1),
                rows=ints(rows[has_pairs]),
                soft=sign * soft[kind[terms[first[has_pairs]]], place],
                hard=ints(sign * hard[kind[terms[first[has_pairs]]], place]),
                is_full=set(sharing) == {_ANYTHING},
                is_finest=len(keys) == len(columns),
            )


def _must_agree(columns: list[_Column], soft: Reals, hard: Array) -> bool:
    """Whether it only forces all the rows of a certain key to be equal."""
    return [own.stand_ins for own in columns] == [2] and not soft.any() and bool((hard == [1, -1]).all())


def _chains(members: Members, member: Ints, column: _Column, size: Ints) -> Tables:
    """Each member equals the one before it."""
    first_term = np.searchsorted(member, indices(len(members.rows.data)))
    later = where(Ragged.counting(members.rows.lengths).data > 0)
    one, other = column.variable[first_term[later - 1]], column.variable[first_term[later]]
    cells = Ragged.counting(size[one] * size[other].astype(np.int64))
    pair, codes = cells.owners, column.codes.codes
    row, place = np.divmod(cells.data, size[other][pair])
    differs = codes[first_term[later - 1][pair] + row] != codes[first_term[later][pair] + place]
    entries = Entries.of(pair, len(later), cells.data, np.where(differs, -np.inf, 0))
    return Tables([one, other], indices(len(later)), entries)


def _counts(size: Ints, families: list[_Family], literals: list[tuple[Ints, Ints]], may_swap: bool) -> list[Potential]:
    soft, hard = chain([own.soft for own in families], np.float64), chain([own.hard for own in families])
    rows, terms = chain([own.rows for own in families]), chain([own.terms for own in families])
    first_count = starts(np.array([len(own.rows) for own in families]))
    # If no pair is taken away again, each count can forbid its own.
    clash = hard * (hard < 0).any()
    weight = np.where(hard > clash, -np.inf, soft)
    table, first = number([rows, *weight.view(np.int32).reshape(-1, 2).T], len(rows))
    totals = Ragged.counting(rows[first] + 1)
    tables = totals.holding(np.where(totals.data > 1, weight[first][totals.owners], 0) * pairs_among(totals.data))
    numbers = [k if may_swap and own.is_finest else -1 for k, own in enumerate(families)]
    family = np.where((weight > 0) | (clash < 0), np.repeat(numbers, np.diff(first_count)), -1)
    variables, values = (np.stack([own[k][terms] for own in literals], 1) for k in range(2))
    found = CountTables.of(
        size,
        chain([own.count + first for own, first in zip(families, first_count)]),
        Ragged.rectangle(variables),
        values.ravel(),
        np.ones(len(terms), np.int32),
        base=np.zeros(len(rows), np.int32),
        table=table,
        tables=tables,
        clash=clash,
        family=family,
    )
    return [*found]
