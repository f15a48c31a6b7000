"""Exact answers to any query that sees few worlds, by showing an observer each of them."""

import math
import time
from itertools import product

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import NoWorld
from pdbsqlite._evaluation.answer_rows import AnswerRows, Known
from pdbsqlite._evaluation.observer import Evaluator
from pdbsqlite._exact.elimination import Budget, eliminable, joints, marginals, planned
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, indices, ints, where
from pdbsqlite._sampling.composite import Composite

# Sampling to the default tolerance takes about as many worlds.
MOST_WORLDS = 2**14


def count_worlds(graph: Graph, seen: Ints) -> float:
    with np.errstate(over="ignore"):
        return float(graph.size[seen].prod(dtype=float))


def joint_distribution(graph: Graph, seen: Ints, budget: Budget, control: Control) -> Reals | None:
    if not len(seen):
        return np.ones(1)
    graph = eliminable(graph, control)
    if len(seen) > 1:
        found = joints(graph, Ragged.rectangle(seen[None]), budget, control)
        return None if found is None else found.data
    exact, component = planned(graph, budget, control), graph.component[seen]
    if not budget.choose(exact.entries[component], np.array([len(graph)]))[0]:
        return None
    return marginals(graph, exact, component)[0][int(seen[0])]


def possible_settings(graph: Graph, seen: Ints, probability: Reals) -> tuple[Ints, Reals]:
    """The values of the seen variables in each world of their joint distribution, and its probability."""
    possible = where(probability > 0)
    if not len(seen):
        return np.empty((1, 0), np.int32), probability
    return ints(np.stack(np.unravel_index(possible, graph.size[seen]), 1)), probability[possible]


def enumerate_answers(
    variables: int,
    seen: Ints,
    settings: Ints,
    probability: Reals,
    evaluator: Evaluator,
    rows: AnswerRows,
    seconds: float,
    control: Control,
) -> Known | None:
    """Gives up as soon as it is plain that it would take more than `seconds`."""
    possible = where(probability > 0)
    # The ledger takes differences of a running total, which stay accurate if the small terms come first.
    order = possible[np.argsort(np.frexp(probability[possible])[1] // 8, kind="stable")]
    settings = settings[order]
    world = np.zeros(variables, np.int32)
    world[seen] = settings[0]
    observer = evaluator.observer(0, world, control)
    started = time.monotonic()
    for done, (setting, weight) in enumerate(zip(settings, probability[order].tolist())):
        observer.show(seen, setting)
        observer.ledger.tick(weight)
        if not done % 16:
            control.report("enumerating", done / len(order))
            spent = time.monotonic() - started
            if spent > seconds / 8 and spent * len(order) > seconds * (done + 1):
                observer.collect()
                return None
    total = observer.ledger.now
    times = observer.collect()
    if evaluator.fixed_rows is not None:
        return Known(indices(len(times)), times / total)
    return Known(
        ints([rows.number(observer.index.rows[number]) for _, number in observer.found][: len(times)]), times / total
    )


def all_worlds(
    model: Composite, seen: Ints, settings: Array, probability: Reals, control: Control
) -> tuple[Ints, Reals]:
    """Every world and its probability, given the distribution of the graph's variables that anything else reads."""
    watch = control.watch()
    own = np.zeros((len(settings), len(model.graph)), np.int32)
    own[:, seen] = settings
    parts = [list(zip(own, np.log(probability)))]
    parts += [
        [(world, weight) for world, weight in space.worlds(watch) if weight > -math.inf] for space in model.spaces
    ]
    worlds, weights = [], []
    for choice in product(*parts):
        control.check()
        worlds.append(chain([world for world, _ in choice]))
        weights.append(sum(weight for _, weight in choice) + sum(f.log_weight(worlds[-1]) for f in model.spanning))
    if max(weights, default=-math.inf) == -math.inf:
        raise NoWorld(proven=True)
    return ints(worlds), np.exp(np.array(weights) - max(weights))
