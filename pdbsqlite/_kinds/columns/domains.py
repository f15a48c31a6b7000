"""Reads the values that each row of an uncertain column can take, and their weights."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pdbsqlite._catalog import priors
from pdbsqlite._errors import Error
from pdbsqlite._graph.potentials import Tables, unary_tables
from pdbsqlite._graph.ragged import (
    Flags,
    Ints,
    Ragged,
    Reals,
    chosen,
    compact,
    flags_of,
    number,
    where,
)
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import ROWID_NAMES
from pdbsqlite._sql.statement import Statement
from pdbsqlite._sql.values import Coded
from pdbsqlite._variables.declared import DeclaredColumn
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.reader import Reader
from pdbsqlite._variables.rows import Rows
from pdbsqlite._variables.spelling import spelled_key, spelled_value


@dataclass(frozen=True, eq=False)
class ColumnDomain(DeclaredColumn):
    domain: list[Any] | Statement
    where: str | None


class _Candidates(NamedTuple):
    values: Coded
    row: Ints | None = None  # of each, unless all rows share them
    weights: Coded | None = None

    def only(self, kept: Ints | slice) -> "_Candidates":
        assert self.row is not None
        weights = None if self.weights is None else self.weights.take(kept)
        return _Candidates(self.values.take(kept), self.row[kept], weights)


def ground_field(reader: Reader, rows: Rows, declared: ColumnDomain, first_variable: int) -> tuple[Field, list[Tables]]:
    """Also returns the prior, if the domain has weights."""
    candidates, weight = _candidates(reader, rows, declared), None
    passes = np.ones(len(rows), bool) if declared.where is None else _passes(reader, rows, declared.where)
    if candidates.row is not None and candidates.weights is not None:
        candidates = candidates.only(chosen(passes[candidates.row]))
        weight = _checked_weights(reader, rows, declared, candidates)
        candidates, weight = candidates.only(chosen(weight > 0)), weight[weight > 0]
    listed, owner, _ = candidates
    field, candidate = Field.of(reader, rows, declared.column, first_variable, listed, owner, passes)
    size, limit = field.domains.lengths.max(), reader.options.max_domain
    if size > limit:
        raise Error(f"the domain of {declared.name} has {size:,} values, and max_domain is {limit:,}")
    if owner is None or weight is None:
        return field, []
    return field, [_prior(owner, candidate, weight, first_variable)]


def _checked_weights(reader: Reader, rows: Rows, declared: ColumnDomain, candidates: _Candidates) -> Reals:
    values, row, weights = candidates
    assert row is not None and weights is not None
    numbers = [value if isinstance(value, int | float) else -1 for value in weights.values]
    weight: Reals = np.array(numbers, float)[weights.codes]
    if len(bad := where((weight < 0) | (weight == np.inf))[:1]):
        (value,), (given,) = values.take(bad).tolist(), weights.take(bad).tolist()
        raise Error(
            f"the domain of {declared.name}: the weight of {value!r} in the row with "
            f"{spelled_key(reader, rows, row[bad[0]])} is {spelled_value(given)}, not a finite number of 0 or more"
        )
    for empty in where(flags_of(row, len(rows)) & ~flags_of(row[weight > 0], len(rows)))[:1]:
        raise Error(
            f"the domain of {declared.name}: every weight in the row with {spelled_key(reader, rows, empty)} is 0, "
            "so it can have no value"
        )
    return weight


def _prior(owner: Ints, candidate: Ints, weight: Reals, first_variable: int) -> Tables:
    """A candidate that a row lists twice has the sum of its weights."""
    pair, first = number([owner, candidate], len(owner))
    log_weight = np.full(len(first), -np.inf)
    np.logaddexp.at(log_weight, pair, np.log(weight))
    row, used = compact(owner[first])
    grouped = Ragged.grouping(row, len(used))  # in the order of the row's domain
    log_weight = log_weight[grouped.data]
    if len(used):
        log_weight -= np.repeat(np.logaddexp.reduceat(log_weight, grouped.start[:-1]), grouped.lengths)
    return unary_tables(used + np.int32(first_variable), grouped.holding(log_weight))


def _passes(reader: Reader, rows: Rows, condition: str) -> Flags:
    (passes,) = rows.read(reader, [f"CASE WHEN {condition} THEN 1 ELSE 0 END"], "i")
    return np.asarray(passes == 1)


def _candidates(reader: Reader, rows: Rows, declared: ColumnDomain) -> _Candidates:
    domain = declared.domain
    if not isinstance(domain, Statement):
        return _Candidates(Coded.of(domain))
    try:
        if len(domain.columns) == 1:
            (listed,) = reader.read_join(["c0"], f"FROM ({domain.wrapped('SELECT c0 FROM pdb_rows')})", {}, "v")
            if not len(listed):
                raise Error("it is empty")
            return _Candidates(listed)
        bindings: dict[str, Any] = {}
        key = rows.relation.primary_key
        if len(key) != 1 and not rows.relation.has_rowid:
            raise Error("a domain for each row needs a rowid or a one-column primary key")
        pairs = f"({domain.subquery}) AS d"
        name = quote_name(key_name := _key_column(reader, rows, domain))
        join = f"FROM {pairs} CROSS JOIN {rows.table(bindings)} AS t ON t.{name} = d.c0"
        column = rows.relation.column(key_name)
        if rows.is_partial and (column is None or column.type.collation == "binary"):  # so that an index can serve
            join += f" WHERE d.c0 IN (SELECT {_as_listed(reader, rows, declared, name)} FROM {rows.table(bindings)})"
        rest = [f"d.c{k}" for k in range(1, len(domain.columns))]
        ids, listed, *weights = reader.read_join([rows.id_of("t"), *rest], join, bindings, "i" + "v" * len(rest))
        positions = rows.positions(ids)
        return _Candidates(listed, positions, *weights).only(chosen(positions >= 0))
    except Error as error:
        raise Error(f"the domain of {declared.name}: {error}") from None


def _as_listed(reader: Reader, rows: Rows, declared: ColumnDomain, key: str) -> str:
    """The catalog's keys have no affinity, so their index serves only a key that has none either.

    Dropping it changes nothing unless some are text, which might convert to numbers.
    """
    assert isinstance(declared.domain, Statement)
    if declared.domain.text != priors.domain_of(declared.name, rows.relation):
        return key
    return key if priors.has_text_keys(reader.db, declared.name) else f"+{key}"


def _key_column(reader: Reader, rows: Rows, domain: Statement) -> str:
    """What the first column of a domain for each row holds, where a table has both a rowid and another primary key.

    It is the rowid if it is named so, and otherwise whichever finds more rows, the primary key winning a tie.
    """
    relation = rows.relation
    key = relation.primary_key
    if len(key) != 1 or not relation.has_rowid or relation.rowid_alias:
        return relation.row_key[0]
    if fold(domain.columns[0]) in ROWID_NAMES:
        return relation.row_key[0]
    misses = (
        "SELECT count(*) FROM pdb_rows "
        f"WHERE NOT EXISTS (SELECT 1 FROM {relation.qualified} t WHERE t.{quote_name(name)} = pdb_rows.c0)"
        for name in (key[0].name, relation.row_key[0])
    )
    by_key, by_rowid = (reader.read(domain.wrapped(sql), {}, "i")[0][0] for sql in misses)
    return key[0].name if by_key <= by_rowid else relation.row_key[0]
