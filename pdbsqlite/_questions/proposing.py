"""A user's proposal as a move of the chains over numbers."""

import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, flags_of, indices, where
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._grounding.densities import Densities, with_called
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._questions.addresses import Addresses
from pdbsqlite._questions.python_hooks import Proposer, World

_MOST_REPEATS = 16  # chosen: chains that need more raise their effort


@dataclass(frozen=True, eq=False, kw_only=True)
class _Proposed:
    """Its one part is every variable that can change. All the others have the place after those, and the value 0."""

    proposer: Proposer
    parts: Ragged
    repeats: int
    awaited: Ints

    def among(self, parts: Ints) -> "_Proposed":
        return self

    def propose(self, values: Reals, generator: np.random.Generator) -> tuple[Reals, Reals]:
        rng, log_ratio = random.Random(int(generator.integers(2**63))), np.full((1, values.shape[1]), -np.inf)
        worlds = np.vstack([values, np.zeros(values.shape[1])]).T
        for place, world in enumerate(worlds):
            if (proposed := self.proposer(world, rng)) is not None:
                changes, log_ratio[0, place] = proposed
                for variable, value in changes:
                    world[variable] = value
        return worlds.T[:-1], log_ratio


def with_proposal(
    densities: Densities, grounding: Grounding, seen: Ints, function: Callable[[World, random.Random], Any]
) -> Densities:
    """All becomes one component, since a chain may not take a part of its world from another."""
    graph, component = grounding.graph, densities.component
    variables = chain([densities.variable, where(graph.size > 1)])
    if not len(variables):
        return densities
    local = np.full(len(graph), len(variables), np.int32)
    local[variables] = indices(len(variables))
    bears = flags_of(component[densities.nodes_of(seen)], len(component))[component[densities.nodes_of(variables)]]
    has_choice = graph.tables.sums(graph.tables.data > -np.inf)[graph.unary_table[variables]] > 1
    moves = _Proposed(
        proposer=Proposer(function, Addresses(grounding.variables), local),
        parts=Ragged.rectangle(variables[None]),
        repeats=int(np.clip((graph.size > 1).sum(), 1, _MOST_REPEATS)),
        awaited=where(bears & has_choice),
    )
    tie = Spanning("the proposal", variables, lambda _: 0.0, on_caller=True)
    return replace(with_called(densities, [tie], graph.size), moves=[moves])
