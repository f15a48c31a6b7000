"""The expected features of the components that hold numbers, from chains that carry on as the weights change."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._execution.errands import in_step
from pdbsqlite._execution.workers import Workers
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, indices, ints, number, where
from pdbsqlite._grounding.densities import Densities
from pdbsqlite._grounding.grounding import no_world
from pdbsqlite._sampling.numbers.density import Density
from pdbsqlite._sampling.numbers.ensemble import Ensemble, Plan
from pdbsqlite._sampling.numbers.shards import Shard, work_of
from pdbsqlite._sampling.numbers.target import LARGEST_GROUP, SampledPart, Target, summing
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._training.reshaping import with_pairs
from pdbsqlite._training.tied import under_labels
from pdbsqlite._training.truth import Labelled

T = TypeVar("T")
# All chosen. A large model needs few chains, since its own rows average the noise away.
_ENTRIES, _LEAST_CHAINS, _MOST_CHAINS = 2**16, 8, 64  # gates times chains
_MOVES, _GAIN = 2, 0.2  # in a step; and how quickly the step sizes follow the weights
_LONGEST_WINDOW = 16
_RUNAWAY = 1e12  # times as far out as a number's quartiles, which even a Cauchy all but never reaches


class Runaway(Exception):
    """The weights reward a number without limit as it grows."""


class _Side:
    """The chains that are free, or those that keep to the labels."""

    def __init__(self, part: SampledPart, weight_of: Ints, chains: int, seed: int, control: Control) -> None:
        """`weight_of` is for the densities' terms, and -1 for one that is fixed."""
        self._part, self._weight_of, self._chains, self._seed, self._control = part, weight_of, chains, seed, control
        self._workers = Workers(1, None, True, control)
        self._ensemble: Ensemble | None = None

    def _run(self, plan: Plan[T]) -> T:
        return in_step([plan], self._workers, math.inf, math.inf, self._control.check)[0]

    def _weighed(self, weights: Reals, entries: Reals) -> Ensemble:
        part, graph = self._part, self._part.subgraph.graph
        tables = graph.tables.holding(chain([entries, graph.tables.data[len(entries) :]], float))
        densities = part.densities.weighted(np.append(weights, 1)[self._weight_of])
        part = replace(part, densities=densities, subgraph=replace(part.subgraph, graph=replace(graph, tables=tables)))
        if self._ensemble is None:
            target = Target(part)
            self._ensemble = Ensemble(
                Shard(target=target, places=indices(len(target)), chains=self._chains, crews=1), self._seed
            )
            self._run(self._ensemble.start())
        else:
            self._ensemble.shard.target.become(part)
        return self._ensemble

    def tuned(self, weights: Reals, entries: Reals) -> Reals:
        ensemble = self._weighed(weights, entries)
        self._run(ensemble.warm_up(_LONGEST_WINDOW))
        self._run(ensemble.end_tuning())
        return ensemble.state

    def moved(self, weights: Reals, entries: Reals) -> Reals:
        ensemble = self._weighed(weights, entries)
        self._run(ensemble.walk(_MOVES, 1, indices(0), _GAIN))
        return ensemble.state


def _clamped(graph: Graph, truth: Ints) -> Graph:
    """Its new tables come last."""
    held, unary = where(truth >= 0), graph.unary_table.copy()
    table, first = number([graph.size[held], truth[held]], len(held))
    values = Ragged.counting(graph.size[held[first]])
    tables = values.holding(np.where(values.data == truth[held[first]][values.owners], 0, -np.inf))
    unary[held] = table + len(graph.tables)
    return replace(graph, unary_table=unary, tables=Ragged.stack([graph.tables, tables], float))


class NumberChains:
    """A side's *features* have a row for each weight, with an entry for each chain."""

    def __init__(self, labelled: Labelled, seed: int, control: Control) -> None:
        tied = labelled.tied
        assert tied is not None
        family, places = labelled.family.around(tied.holds[tied.variables])
        # A target would list the pairs itself, but drop those whose weights are 0 just then.
        self._family = family = with_pairs(family, LARGEST_GROUP)
        self._scored = replace(family, graph=replace(family.graph, tallies=None))
        self._control, self._source, truth = control, tied.source, labelled.truth[places]
        subgraph = replace(family.graph.whole(), variables=tied.variables[places])
        free = SampledPart(densities=tied.free, numbers=tied.numbers, subgraph=subgraph, stored=labelled.world[places])
        self._target, self._numbers = Target(free), len(tied.numbers)
        self.chains = int(np.clip(_ENTRIES // work_of(self._target), _LEAST_CHAINS, _MOST_CHAINS))
        self._density = Density(self._target, self.chains, control)

        def weight_of(densities: Densities) -> Ints:
            """A term of another component may get any."""
            parameter = densities.terms.parameter
            place = np.minimum(np.searchsorted(labelled.parameters, parameter), family.count - 1)
            return ints(np.where(parameter < 0, -1, place))

        weight = weight_of(tied.free)[free.terms]
        self._terms = where(weight >= 0)
        self._weight = weight[self._terms]
        self._by_weight = summing(self._weight, indices(len(self._terms)), family.count, len(self._terms))
        self._free = _Side(free, weight_of(tied.free), self.chains, derive(seed, "free numbers"), control)
        self._labels = np.repeat(np.append(tied.labels, free.stored)[:, None], self.chains, 1)
        is_hidden = np.isnan(tied.labels)
        self._hidden, self._held = np.append(is_hidden, np.ones(len(truth), bool)), None
        if is_hidden.any() or ((truth < 0) & (family.graph.size > 1)).any():
            held = replace(
                free,
                densities=tied.held,
                numbers=tied.held.nodes_of(tied.free.variable[tied.numbers[is_hidden]]),
                subgraph=replace(subgraph, graph=_clamped(family.graph, truth)),
            )
            self._held = _Side(held, weight_of(tied.held), self.chains, derive(seed, "held numbers"), control)
        quartiles = (
            self._target.laws.quantile(np.full(self._numbers, 0.25)),
            self._target.laws.quantile(np.full(self._numbers, 0.75)),
        )
        self._farthest = _RUNAWAY * (1 + np.fmax(np.maximum(*map(abs, quartiles)), abs(tied.labels)))[:, None]

    def _with_labels(self, state: Reals) -> Reals:
        found = self._labels.copy()
        found[self._hidden] = state
        return found

    def tune(self, weights: Reals) -> Reals:
        """Returns, for each weight, about the most that a unit of it adds through the terms to any log odds."""
        entries, held = self._family.entries(weights), self._labels
        free = self._free.tuned(weights, entries)
        with under_labels(self._source):
            held = held if self._held is None else self._with_labels(self._held.tuned(weights, entries))
            values = np.hstack([self._values(free), self._values(held)])
            if len(broken := np.flatnonzero(np.isinf(self._density.terms(held)).any(1))):
                raise no_world(self._target.names_of(broken))
        reads = self._target.reads.take(self._terms)
        at = where(reads.data >= self._numbers)
        pair, first = number([self._weight[reads.owners[at]], reads.data[at]], len(at))
        size, reach = abs(values).max(1), np.zeros(len(weights))
        np.maximum.at(reach, self._weight, size)
        np.maximum.at(reach, self._weight[reads.owners[at[first]]], np.bincount(pair, size[reads.owners[at]]))
        return reach

    def _values(self, state: Reals) -> Reals:
        if not (abs(state[: self._numbers]) <= self._farthest).all():
            raise Runaway
        values = self._density.terms(state)[self._terms]
        if len(bad := self._terms[np.isinf(values).any(1)]):
            raise Error(f"{self._target.names_of(bad)} has a pdb_value that is infinite for some numbers")
        return values

    def _features(self, state: Reals) -> Reals:
        found: Reals = self._by_weight @ self._values(state)
        for place, world in enumerate(state[self._numbers :].T if len(self._family.parameters.entry) else ()):
            found[:, place] += self._scored.score(ints(world), self._control)[1]
        return found

    def free_features(self, weights: Reals) -> Reals:
        return self._features(self._free.moved(weights, self._family.entries(weights)))

    def held_features(self, weights: Reals) -> Reals:
        if self._held is None:
            return self._features(self._labels)
        return self._features(self._with_labels(self._held.moved(weights, self._family.entries(weights))))
