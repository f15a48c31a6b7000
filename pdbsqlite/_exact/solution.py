"""All that a layered lineage's structure says about its answer."""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.closed_numbers import ClosedNumbers
from pdbsqlite._exact.disjunctions import disjunction_chances
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._exact.linearity import Moments
from pdbsqlite._exact.quantiles import quantiles
from pdbsqlite._exact.read_once import Chances
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.layers import CONSTANT, Operation
from pdbsqlite._graph.ragged import Reals, chain, flags_of, where
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._options import Options
from pdbsqlite._sampling.independent import Masses


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    """For each group. NaN is for what must be sampled, and a mean or stddev that does not exist is infinite."""

    overall: Reals
    mean: Reals
    stddev: Reals
    low: Reals
    high: Reals

    @staticmethod
    def unknown(groups: int) -> "Solved":
        return Solved(**{own.name: np.full(groups, np.nan) for own in fields(Solved)})


def solution(
    graph: Graph, lineage: Layered, masses: Masses, budget: Budget, options: Options, control: Control
) -> tuple[Reals, Solved | None]:
    """Each row's probability, or NaN; and for expectations the rest."""
    layers, present, measured = lineage.layers, lineage.present, lineage.measured
    numbers = None if masses.numbers is None else ClosedNumbers(layers, masses.numbers[0])
    chances = Chances(layers, masses, control, numbers)
    is_unknown = flags_of(layers.variables[np.isnan(masses.rest)], len(graph))
    by_elimination = partial(disjunction_chances, graph, is_unknown, layers, control=control)
    chances.solve(present, partial(by_elimination, budget=replace(budget)))
    if measured is None:
        return chances.of[present], None
    if not any(own.compares for own in layers.layers):
        terms = [own.literals.data for own in layers.layers if own.operation == Operation.SUM]
        chances.solve(chain(terms), partial(by_elimination, budget=budget))
    moments, chance = Moments(layers, chances, control, None if numbers is None else numbers.means), chances.of[present]
    mean, stddev = moments.given(measured, present)
    mean[~(chance > 0) | np.isinf(mean)] = np.nan
    stddev[np.isnan(mean)] = np.nan
    given = np.where(measured.vanishes, chance, 1)
    spread = np.where((measured.gate != CONSTANT) & (chance > 0), stddev, np.nan)
    ends = quantiles(layers, chances, moments, measured.gate, given, spread, options.goal, options.level, control)
    low, high = (np.where(stddev == 0, mean, end) for end in ends.T)
    if numbers is not None:
        at = where(chances.is_discrete[present >> 1] & (chance > 0))
        rows, found = numbers.statistics(measured.gate[at], options.level)
        mean[at[rows]], stddev[at[rows]], low[at[rows]], high[at[rows]] = found.T
    return chance, Solved(overall=moments.overall(measured), mean=mean, stddev=stddev, low=low, high=high)
