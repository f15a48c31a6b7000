"""Exact chances of the truths of a layered lineage that are an OR of ANDs of leaves, as a join's rows are."""

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._evaluation.answer_rows import any_of
from pdbsqlite._exact.closed_form import solve_rows
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._graph.conjunctions import Reading, counting_circuit
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.layers import Layers
from pdbsqlite._graph.ragged import Flags, Ints, Reals, where


def disjunction_chances(
    graph: Graph, is_unknown: Flags, layers: Layers, literals: Ints, budget: Budget, control: Control
) -> Reals:
    """NaN where a literal has another form, reads a variable whose factors are unknown, or costs too much."""
    is_sound, row, terms = Reading(layers, graph.size).disjunctions(literals)
    if is_unknown.any():
        is_sound[row[terms.variables.owners[is_unknown[terms.variables.data]]]] = False
        row, terms = row[is_sound[row]], terms.take(where(is_sound[row]))
    if not len(row):
        return np.full(len(literals), np.nan)
    circuit = counting_circuit(graph.size, terms, row, np.ones(len(row)), np.zeros(len(literals)))
    known, is_left = solve_rows(graph, circuit, budget, control)
    is_sound[row[is_left]] = False
    return np.where(is_sound, any_of(known.row, known.probability, len(literals))[0], np.nan)
