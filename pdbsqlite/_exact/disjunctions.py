"""Exact chances of the truths of a layered lineage that are an OR of ANDs of leaves, as a join's rows are."""

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._evaluation.answer_rows import any_of
from pdbsqlite._exact.closed_form import solve_rows
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.layers import Layers, Operation
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, distinct_pairs, flags_of, indices, ints, where

_MOST_LITERALS = 20_000_000  # as many as a join may have rows by default


def disjunction_chances(graph: Graph, layers: Layers, literals: Ints, budget: Budget, control: Control) -> Reals:
    """NaN where a literal has another form, or costs too much."""
    inputs, found = _conjunctions(layers), np.full(len(literals), np.nan)
    failures = _flattened(inputs, literals ^ 1)
    terms = failures and _flattened(inputs, failures.data ^ 1)
    if not failures or not terms or not len(layers.variables):
        return found
    leaf, is_negated = (terms.data >> 1) - 1, terms.data & 1
    is_plain = (leaf >= 0) & (leaf < len(layers.leaves.data))
    leaf = leaf * is_plain
    variable, value = layers.variables[layers.leaves.owners[leaf]], layers.leaves.data[leaf]
    is_plain &= (is_negated == 0) | (graph.size[variable] == 2)
    is_sound = ~flags_of(failures.owners[terms.owners[~is_plain]], len(literals))
    kept = where(is_sound[failures.owners])
    if not len(kept):
        return found
    arguments, row = terms.positions(kept), failures.owners[kept]
    at = arguments.data
    circuit = _circuit(graph, arguments.holding(variable[at]), ints(value[at] ^ is_negated[at]), row, len(literals))
    known, is_left = solve_rows(graph, circuit, budget, control)
    is_sound[row[is_left]] = False
    return np.where(is_sound, any_of(known.row, known.probability, len(literals))[0], np.nan)


def _conjunctions(layers: Layers) -> Ragged:
    """Each truth's inputs if it is an ALL, and otherwise none."""
    lengths, own = np.zeros(layers.truths, np.int32), [own for own in layers.layers if own.operation == Operation.ALL]
    for layer in own:
        lengths[layer.gates] = layer.literals.lengths
    return Ragged.of(lengths, chain([layer.literals.data for layer in own]))


def _flattened(inputs: Ragged, literals: Ints) -> Ragged | None:
    """For each literal, others that are no ALL and that together mean the same."""
    count, owner, done = len(literals), indices(len(literals)), []
    while len(literals):
        opens = (literals & 1 == 0) & (inputs.lengths[literals >> 1] > 0)
        if inputs.lengths[literals[opens] >> 1].sum() > _MOST_LITERALS:
            return None
        done.append((owner[~opens], literals[~opens]))
        opened = inputs.take(literals[opens] >> 1)
        owner, literals = owner[opens][opened.owners], opened.data
    owner, literals = chain([own for own, _ in done]), chain([own for _, own in done])
    return distinct_pairs(owner, literals, count)


def _circuit(graph: Graph, arguments: Ragged, pick: Ints, row: Ints, rows: int) -> Circuit:
    """Every term has one table, whose one entry counts the term's row."""
    return Circuit(
        size=graph.size,
        arguments=arguments,
        pick=pick,
        term_table=np.zeros(len(row), np.int32),
        slots=Ragged(indices(len(row) + 1), row),
        table_start=indices(2),
        effects=Ragged(indices(2), indices(1)),
        effect_counter=indices(1),
        effect_amount=np.ones(1, np.int64),
        initial=np.zeros((rows, 1), np.int64),
    )
