"""Questions that one graph cannot answer: those with spaces, spanning factors or a user's proposal."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import NoWorld
from pdbsqlite._graph.graph import Subgraph
from pdbsqlite._graph.ragged import Flags, Ints, chain, distinct, flags_of, indices, ints
from pdbsqlite._grounding.grounding import Grounding, no_world
from pdbsqlite._options import Options
from pdbsqlite._questions.addresses import Addresses
from pdbsqlite._questions.python_hooks import Proposer
from pdbsqlite._sampling.composite import Composite
from pdbsqlite._sampling.composite_starts import composite_starts
from pdbsqlite._sampling.starts import Starts


@dataclass(eq=False)
class Composed:
    model: Composite
    subgraph: Subgraph  # of the grounding's graph
    variables: Ints  # the model's variable -> the grounding's
    read: Ints  # the subgraph's variables that the query or a spanning factor reads
    is_read: Flags  # the same for all the model's variables, and so for those of spaces too
    stored: Ints  # a possible world of the subgraph
    space_starts: list[list[Ints]]

    def sampled_by(self, options: Options) -> Composite:
        return replace(self.model, sampler=options.moves)

    def starts(self, options: Options, chains: int, deadline: float, control: Control) -> Starts:
        with self.blaming():
            starts = composite_starts(
                self.sampled_by(options), self.stored, self.space_starts, chains, options.seed, deadline, control
            )
        # With a proposal, the model holds variables that have no bearing on the query.
        graph = self.subgraph.graph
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
    if not (grounding.spaces or grounding.spanning or addresses):
        return None
    graph = grounding.graph
    needed = flags_of(chain([seen, *(factor.variables for factor in grounding.spanning)]), len(graph))
    fields = [own for own in grounding.spaces if addresses or needed[own.first_variable :][: len(own.rows)].any()]
    if not (fields or grounding.spanning or addresses):
        return None
    read = np.flatnonzero(needed & (graph.size > 1))
    in_graph = np.ones(len(graph), bool)
    own_rows = [indices(len(own.rows)) + own.first_variable for own in fields]
    in_graph[chain(own_rows)] = False
    # Spanning factors and proposals also read variables that have a single value.
    more = np.flatnonzero(in_graph) if addresses else chain([factor.variables for factor in grounding.spanning])
    subgraph = graph.subgraph(distinct(graph.component[chain([read, more[in_graph[more]]])]))
    variables = chain([subgraph.variables, *own_rows])
    local = np.zeros(len(graph), np.int32)
    local[variables] = indices(len(variables))
    spanning = [replace(factor, variables=local[factor.variables]) for factor in grounding.spanning]
    propose = Proposer(options.proposal, addresses, local) if addresses and options.proposal else None
    model = Composite(
        graph=subgraph.graph,
        spaces=[grounding.spaces[own] for own in fields],
        spanning=spanning,
        sampler="block",
        propose=propose,
    )
    starts = [grounding.space_starts[own] for own in fields]
    return Composed(
        model=model,
        subgraph=subgraph,
        variables=variables,
        read=ints(local[read]),
        is_read=needed[variables],
        stored=world[subgraph.variables],
        space_starts=starts,
    )
