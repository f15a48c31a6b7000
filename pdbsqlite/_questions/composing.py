"""Questions that one graph cannot answer: those with clusters, spanning factors or a user's proposal."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._graph.graph import Part
from pdbsqlite._graph.ragged import Flags, Ints, chain, flags_of, indices, ints
from pdbsqlite._grounding.grounding import Grounding, no_world
from pdbsqlite._options import Options
from pdbsqlite._questions.addresses import Addresses
from pdbsqlite._questions.python_hooks import Proposer
from pdbsqlite._sampling.composite import Composite
from pdbsqlite._sampling.composite_worlds import composite_starts
from pdbsqlite._sampling.search import NoWorld
from pdbsqlite._sampling.starts import Starts


@dataclass(eq=False)
class Composed:
    model: Composite
    part: Part  # of the grounding's graph
    variables: Ints  # the model's variable -> the grounding's
    read: Ints  # the part's variables that the query or a spanning factor reads
    is_read: Flags  # the same for all the model's variables, and so for rows of clusters too
    stored: Ints  # a possible world of the part
    partition_starts: list[list[Ints]]

    def sampled_by(self, options: Options) -> Composite:
        return replace(self.model, sampler=options.moves)

    def starts(self, options: Options, chains: int, deadline: float, control: Control) -> Starts:
        with self.blaming():
            starts = composite_starts(
                self.sampled_by(options), self.stored, self.partition_starts, chains, options.seed, deadline, control
            )
        # With a proposal, the model holds variables that have no bearing on the query.
        graph = self.part.graph
        bears = [flags_of(graph.component[self.read], len(graph.components))[graph.component]]
        bears += [np.full(len(own), own.any()) for own in np.split(self.is_read, self.model.first)[1:-1]]
        return replace(starts, alike=starts.alike & chain(bears, bool))

    @contextmanager
    def blaming(self) -> Iterator[None]:
        try:
            yield
        except NoWorld as failure:
            names = dict.fromkeys(factor.name for factor in self.model.spanning)
            raise no_world(" together with ".join(names), failure.proven) from None


def composed(
    grounding: Grounding, world: Ints, seen: Ints, options: Options, addresses: Addresses | None
) -> Composed | None:
    """None if the graph is all that the query needs. `addresses` are for a proposal, which may change any variable."""
    if not (grounding.clusterings or grounding.spanning or addresses):
        return None
    graph = grounding.graph
    needed = flags_of(chain([seen, *(factor.variables for factor in grounding.spanning)]), len(graph))
    fields = [own for own in grounding.clusterings if addresses or needed[own.first_variable :][: len(own.rows)].any()]
    if not (fields or grounding.spanning or addresses):
        return None
    read = np.flatnonzero(needed & (graph.size > 1))
    in_graph = np.ones(len(graph), bool)
    own_rows = [indices(len(own.rows)) + own.first_variable for own in fields]
    in_graph[chain(own_rows)] = False
    # Spanning factors and proposals also read variables that have a single value.
    more = np.flatnonzero(in_graph) if addresses else chain([factor.variables for factor in grounding.spanning])
    part = graph.part(np.unique(graph.component[chain([read, more[in_graph[more]]])]))
    variables = chain([part.variables, *own_rows])
    local = np.zeros(len(graph), np.int32)
    local[variables] = indices(len(variables))
    spanning = [replace(factor, variables=local[factor.variables]) for factor in grounding.spanning]
    propose = Proposer(options.proposal, addresses, local) if addresses and options.proposal else None
    model = Composite(part.graph, [grounding.clusterings[own] for own in fields], spanning, "block", propose)
    starts = [grounding.partition_starts[own] for own in fields]
    return Composed(model, part, variables, ints(local[read]), needed[variables], world[part.variables], starts)
