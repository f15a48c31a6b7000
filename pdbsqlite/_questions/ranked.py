"""The likeliest worlds in order, each with its log weight less the first's.

They differ in what can be counted. A real number has no second likeliest value, so it keeps its likeliest.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import Error
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._exact.ranking import Ranking
from pdbsqlite._graph.assemble import Assembler
from pdbsqlite._graph.families import NEGLIGIBLE
from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.potentials import unary_tables
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, distinct, flags_of, indices, ints, where
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._questions.likeliest import likeliest_numbers
from pdbsqlite._questions.listed import listed_worlds
from pdbsqlite._questions.numbers import NumberPart
from pdbsqlite._questions.question import PreparedQuery
from pdbsqlite._questions.worlds import tied_variables
from pdbsqlite._sampling.numbers.target import SampledPart, Target
from pdbsqlite._sampling.numbers.whole_graph import whole_graph

_MARGIN = 0.25  # chosen: a stretch of values is widened if a ranked world comes within this share of a cut end
_NO_SECOND = "option n ranks worlds that can be counted, and real uncertain numbers have no second likeliest value"


@dataclass(frozen=True, eq=False)
class _Choices:
    """The likeliest settings of something that is independent of all else."""

    places: Ints  # in a world whose numbers follow its other variables
    settings: Sequence[Array] | Array
    weights: Sequence[float] | Reals
    is_cut: bool = False  # by time, so that only the first few are known

    @staticmethod
    def of(places: Ints, worlds: Iterator[tuple[Array, float]]) -> "_Choices":
        settings, weights = [], []
        try:
            for setting, weight in worlds:
                settings.append(setting)
                weights.append(weight)
        except OutOfTime:
            return _Choices(places, settings, weights, is_cut=True)
        return _Choices(places, settings, weights)


def ranked(
    prepared: PreparedQuery, most: int, options: Options, control: Control
) -> Iterator[tuple[Ints, Reals, float]]:
    """With the numbers that the query reads. Raises `Declined` and `OutOfTime`."""
    if prepared.numbers is None:
        budget = budget_for(options, len(prepared.subgraph.graph))
        return ((world, np.empty(0), weight) for world, weight in _without_numbers(prepared, most, budget, control))
    return _with_numbers(prepared, prepared.numbers, most, options, control)


def _without_numbers(
    prepared: PreparedQuery, most: int, budget: Budget, control: Control
) -> Iterator[tuple[Ints, float]]:
    """The variables that are tied to numbers are left at 0."""
    graph = prepared.subgraph.graph
    is_own = ~flags_of(tied_variables(prepared)[0], len(prepared.sampled))[: len(graph)]
    if prepared.composed is not None or not is_own.any():
        worlds, chances = listed_worlds(prepared, where(is_own & (graph.size > 1)), budget, control)
        for place in np.argsort(-chances, kind="stable")[:most]:
            yield worlds[place], math.log(chances[place] / chances.max())
        return
    own = graph.whole() if is_own.all() else graph.subgraph(distinct(graph.component[is_own]))
    for values, weight in Ranking(own.graph, budget, control).worlds(most):
        world = np.zeros(len(graph), np.int32)
        world[own.variables] = values
        yield world, weight


def _with_numbers(
    prepared: PreparedQuery, part: NumberPart, most: int, options: Options, control: Control
) -> Iterator[tuple[Ints, Reals, float]]:
    laws, count, tied = part.densities.laws, len(prepared.sampled), tied_variables(prepared)
    counted = None if part.sampled is None else _countable(part.sampled)
    free = part.seen[(part.direct.is_independent & laws.is_whole)[part.seen]]
    if counted is None and not len(free) and prepared.composed is None and (prepared.subgraph.graph.size == 1).all():
        raise Error(f"{_NO_SECOND}; nothing else is uncertain here, so ask for one world")
    others = np.zeros(len(prepared.grounding.graph), np.int32)
    numbers = likeliest_numbers(part, others, options, control)
    budget = budget_for(options, len(prepared.subgraph.graph) + len(part.seen))
    untied = where(~flags_of(tied[0], count))
    lists = [
        _Choices.of(
            untied, ((own[untied], weight) for own, weight in _without_numbers(prepared, most, budget, control))
        )
    ]
    lists += _of_independent(laws.take(free), free + np.int32(count), most)
    if counted is not None:
        place = np.full(len(others), count + len(numbers), np.int32)  # a spare one, for those that the query lacks
        place[prepared.sampled] = indices(count)
        places = np.append(place[counted.subgraph.variables], counted.numbers + np.int32(count))
        lists.append(_of_tied(counted, places, numbers[counted.numbers], most, options, control))
    known = min((max(len(own.weights), 1) for own in lists if own.is_cut), default=most)
    lists = [own for own in lists if len(own.weights)]  # the others keep what annealing found
    world, tables = np.concatenate([others[prepared.sampled], numbers, [0]]), [np.array(own.weights) for own in lists]
    weighed = Ragged.of(np.array(list(map(len, tables))), np.concatenate(tables))
    graph = Assembler(weighed.lengths).add([unary_tables(indices(len(lists)), weighed)]).build()[0]
    # So little is left to do that it needs no limit.
    for picks, weight in Ranking(graph, Budget(math.inf, 0, math.inf), control).worlds(known):
        for own, pick in zip(lists, picks):
            world[own.places] = own.settings[pick]
        yield world[:count].astype(np.int32), world[count + part.seen], weight
    if known < most:
        raise OutOfTime


def _countable(part: SampledPart) -> SampledPart | None:
    """Its components without real numbers. The others must have nothing else that can change."""
    component, is_whole = part.densities.component, part.densities.laws.is_whole[part.numbers]
    has_reals = flags_of(component[part.numbers[~is_whole]], len(component))[component[part.nodes]]
    if (has_reals & np.append(is_whole, part.subgraph.graph.size > 1)).any():
        raise Error(
            f"{_NO_SECOND}; factors tie some to the other variables here, so ask marginals for the chances of their "
            "settings, or for one world"
        )
    return None if has_reals.all() else part.only(~has_reals)[0]


def _of_independent(laws: Laws, places: Ints, most: int) -> list[_Choices]:
    """A value can be in a ranked world only if few changes of one number lose less. Each law has a single peak."""

    def weights_at(numbers: Ints, steps: Array) -> Reals:
        own = laws.take(numbers)
        return own.log_density(mode[numbers, None] + steps) - own.log_density(mode[numbers, None])

    mode, steps = laws.mode(), np.arange(1 - most, most)
    nearest = ints(np.argsort(-weights_at(indices(len(laws)), np.array([-1, 1])).max(1), kind="stable")[:most])
    weights = weights_at(nearest, steps)
    changes = np.delete(weights, most - 1, 1).ravel()
    is_kept = (weights >= np.sort(changes)[-most:].min(initial=0)) & (weights > -np.inf)
    return [
        _Choices(places[number, None], mode[number] + steps[kept], own[kept])
        for number, own, kept in zip(nearest, weights, is_kept)
    ]


def _of_tied(part: SampledPart, places: Ints, best: Reals, most: int, options: Options, control: Control) -> _Choices:
    """For the graph's variables and then the numbers. `best` are those of a possible world.

    A number may take the values that its prior does not make negligible, and as many around its best.
    """
    target, budget = Target(part), budget_for(options, len(part.nodes))
    (least, greatest), mode = target.laws.support, target.laws.mode()
    low, high = (_band_end(target.laws, end) for end in target.laws.span)
    low, high = np.minimum(low, best - (mode - low) / 2) // 1, np.maximum(high, best + (high - mode) / 2) // 1

    def worlds() -> Iterator[tuple[Reals, float]]:
        graph, first = whole_graph(target, low, high, budget.deadline, control), np.pad(low, (len(target.graph), 0))
        yield from ((first + own, weight) for own, weight in Ranking(graph, budget, control).worlds(most))

    while True:
        low, high = np.maximum(low, least), np.minimum(high, greatest)
        found, width = _Choices.of(places, worlds()), high - low + 1
        numbers = np.reshape(found.settings, (-1, len(places)))[:, len(target.graph) :]
        is_low = (low > least) & (numbers < low + _MARGIN * width).any(0)
        is_high = (high < greatest) & (numbers > high - _MARGIN * width).any(0) & (width > 1)
        if not (is_low | is_high).any():
            return found
        low, high = low - width * is_low, high + width * is_high


def _band_end(laws: Laws, end: Reals) -> Reals:
    """The furthest value from each mode towards `end` that is not negligible beside it."""
    near, far = laws.mode(), end
    least = laws.log_density(near) - NEGLIGIBLE
    while (near != far).any():
        middle = near + (side := np.sign(far - near)) * np.ceil(abs(far - near) / 2)
        is_inside = laws.log_density(middle) >= least
        near, far = np.where(is_inside, middle, near), np.where(is_inside, far, middle - side)
    return near
