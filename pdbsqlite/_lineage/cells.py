"""Grounds a join as terms that count its rows, and add up their aggregates, in one cell for each distinct key."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pdbsqlite._analysis.render import Replace
from pdbsqlite._analysis.split import split
from pdbsqlite._analysis.syntax import Core, Expr
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.ragged import Array, Ints, Ragged, chain, chosen, indices, ints, number, starts, where
from pdbsqlite._lineage.terms import Context, Outcomes, Terms, ground_terms
from pdbsqlite._lineage.totals import Total, amount_of, encode
from pdbsqlite._sql.values import Coded, Collation


@dataclass(frozen=True)
class Numbering:
    """The variables that a circuit is over: their sizes, and their numbers from those of the whole model."""

    size: Ints
    renumber: Callable[[Array], Ints]


@dataclass
class Cells:
    """Counter 0 counts rows; the counters of each total follow."""

    circuit: Circuit
    keys: list[Coded]  # of each cell
    totals: list[Total]


def ground_cells(
    context: Context,
    numbering: Numbering,
    uncertainty: Uncertainty,
    core: Core,
    keys: Sequence[Expr],
    collations: Sequence[Collation | None],
    aggregates: Sequence[Expr] = (),
    outer: str | None = None,
    replace: Replace | None = None,
) -> Cells:
    """Keys are told apart by their collations, or exactly where that is None.

    For `SELECT doc, label FROM token` with two labels, each token is a term. All share one table with two slots, one
    for each label, and a token's slots stand for the cells (its doc, that label).
    """
    amounts = [amount_of(aggregate) for aggregate in aggregates]
    parts = split(core, [*keys, *amounts], uncertainty)
    certain = [k for k, key in enumerate(keys) if parts.is_certain(key)]
    varying = [k for k in range(len(keys)) if k not in certain]
    outputs = [*(keys[k] for k in varying), *amounts]
    terms = ground_terms(context, parts, outputs, "v" * len(outputs), [keys[k] for k in certain], outer, replace)
    outcomes = terms.outcomes

    table_slots, row_slot = _slots(outcomes, len(varying))
    kept = chosen(_can_count(terms, context.variables.size) & (table_slots.lengths > 0).take(terms.table))
    uses = np.bincount(terms.table[kept], minlength=len(table_slots)) if len(table_slots) > 1 else len(terms.table)
    context.reader.check_matches((table_slots.lengths * np.float64(uses)).sum() / 10)
    slots = table_slots.take(terms.table[kept])
    term = slots.owners if isinstance(kept, slice) else kept.take(slots.owners)
    columns = dict(zip(certain, (column.take(term) for column in terms.keys)))
    columns.update(zip(varying, (column.take(slots.data) for column in outcomes.values)))
    cell, key_values = number_keys([columns[k] for k in range(len(keys))], collations, len(term))
    totals, row_amounts = _amounts(aggregates, outcomes.values[len(varying) :], len(row_slot))
    cells = len(key_values[0]) if keys else 1
    circuit = _circuit(terms, kept, slots.holding(cell), cells, row_slot, row_amounts, context, numbering)
    return Cells(circuit, key_values, totals)


def _slots(outcomes: Outcomes, keys: int) -> tuple[Ragged, Ints]:
    """A table has a slot for each distinct value of the first `keys` outputs among its rows.

    Returns a row for each slot of each table, and each row's slot within its table.
    """
    slot, example = number([outcomes.table, *(own.codes for own in outcomes.values[:keys])], len(outcomes.table))
    grouped = Ragged.grouping(outcomes.table[example], len(outcomes.areas))
    place = np.empty(len(example), np.int32)
    place[grouped.data] = Ragged.counting(grouped.lengths).data
    return grouped.holding(example[grouped.data]), place[slot]


def _amounts(aggregates: Sequence[Expr], values: list[Coded], rows: int) -> tuple[list[Total], Array]:
    """What each row adds to each counter."""
    encoded = [encode(aggregate.op, column.values) for aggregate, column in zip(aggregates, values)]
    added = [counters[column.codes] for (_, counters), column in zip(encoded, values)]
    return [total for total, _ in encoded], np.hstack([np.ones((rows, 1), np.int64), *added])


def _can_count(terms: Terms, size: Ints) -> Array:
    live = np.ones(len(terms.table), bool)
    for variable, pick in terms.conditions:
        live &= pick < size[variable]
    return live


def number_keys(columns: list[Coded], collations: Sequence[Collation | None], count: int) -> tuple[Ints, list[Coded]]:
    equal = [column.codes if how is None else column.equal_codes(how) for column, how in zip(columns, collations)]
    cell, first = number(equal, count)
    if any(codes is not column.codes for codes, column in zip(equal, columns)):
        # Of the spellings that DISTINCT takes for one, show the least, as the other evaluators do.
        order = np.lexsort(tuple(column.ranks() for column in reversed(columns)))
        first = ints(order[Ragged.grouping(cell[order], len(first)).heads])
    return cell, [column.take(first) for column in columns]


def _circuit(
    terms: Terms,
    kept: Ints | slice,
    slots: Ragged,
    cells: int,
    row_slot: Ints,
    amounts: Array,
    context: Context,
    numbering: Numbering,
) -> Circuit:
    outcomes = terms.outcomes
    table_start = starts(outcomes.areas)
    row, counter = map(ints, np.nonzero(amounts))
    effects = Ragged.grouping((table_start[outcomes.table] + outcomes.cell)[row], table_start[-1])
    row, counter = row[effects.data], counter[effects.data]
    effects, effect_amount = effects.holding(row_slot[row]), amounts[row, counter]

    # Variables with one value drop out, and a term that is left with none counts once and for all.
    variables, pick = (own[kept] for own in _arguments(terms))
    is_free = (context.variables.size > 1).take(variables)
    arity, table = sum(is_free.T, np.zeros(len(is_free), np.int32)), terms.table[kept]
    initial = np.zeros((cells, amounts.shape[1]), np.int64)
    fixed, moving, free = where(arity == 0), chosen(arity > 0), chosen(is_free.ravel())
    found = effects.positions(table_start[table[fixed]])
    fixed_cells = slots.data[slots.start[fixed][found.owners] + effects.data[found.data]]
    np.add.at(initial, (fixed_cells, counter[found.data]), effect_amount[found.data])
    arguments = Ragged.of(arity[moving], numbering.renumber(variables.ravel()[free]))
    slots = slots if isinstance(moving, slice) else slots.take(moving)
    return Circuit(
        size=numbering.size,
        arguments=arguments,
        pick=pick.ravel()[free],
        term_table=table[moving],
        slots=slots,
        table_start=table_start,
        effects=effects,
        effect_counter=counter,
        effect_amount=effect_amount,
        initial=initial,
    )


def _arguments(terms: Terms) -> tuple[Array, Array]:
    """Each term's variables and their picks, as a row of two matrices."""
    columns = [*terms.arguments, *(variable for variable, _ in terms.conditions)]
    picks = [np.full(len(terms.table), -1, np.int32)] * len(terms.arguments) + [pick for _, pick in terms.conditions]
    shape = len(columns), len(terms.table)
    return chain(columns).reshape(shape).T, chain(picks).reshape(shape).T


def identity_circuit(size: Ints, variables: Ints) -> Circuit:
    """Cell i holds the value of variables[i]."""
    sizes, table = np.unique(size[variables], return_inverse=True)
    values = Ragged.counting(sizes)
    count, entries = len(variables), len(values.data)
    return Circuit(
        size=size,
        arguments=Ragged(indices(count + 1), variables),
        pick=np.full(count, -1, np.int32),
        term_table=ints(table),
        slots=Ragged(indices(count + 1), indices(count)),
        table_start=values.start,
        effects=Ragged(indices(entries + 1), np.zeros(entries, np.int32)),
        effect_counter=np.zeros(entries, np.int32),
        effect_amount=values.data.astype(np.int64),
        initial=np.zeros((count, 1), np.int64),
    )
