"""How far one variable can move a group's number, which bounds what a sampled mean may have missed.

A loss of 500 million with a chance of 0.00002 is in none of 10,000 samples, and is most of the variance. So the query
is shown worlds that take each variable through all its values, however unlikely, a few variables at a time.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise

import apsw
import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import Error
from pdbsqlite._evaluation.observer import Evaluator
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Flags, Ints, Reals, chain, where
from pdbsqlite._sql.values import Row, RowIndex

_PROBE = -1  # the chain whose observer is used
_MOST_STEPS = 32  # from one waypoint to the next; with 32, a jump that matters stands out from a million small ones


@dataclass
class Tour:
    """Worlds to pass through, starting from the first."""

    count: int
    waypoints: Iterator[Ints]


def tour_of(graph: Graph, read: Flags, starts: list[Ints]) -> Tour:
    """Shifts each variable by 1, 2 and so on. Variables beyond the graph's, as of clusters, take their starts."""
    first, count = starts[0], len(graph)
    shifts = int(graph.size[read[:count]].max(initial=1))
    legs = max(shifts, len(starts) if len(first) > count else 1)

    def waypoints() -> Iterator[Ints]:
        values = first[:count]
        for leg in range(legs):
            shifted = (first[:count] + leg) % graph.size
            is_allowed = graph.tables.data[graph.tables.start[graph.unary_table] + shifted] > -np.inf
            values = np.where(read[:count] & is_allowed & (leg < graph.size), shifted, values)
            yield chain([values, starts[leg % len(starts)][count:]])

    return Tour(legs, waypoints())


@dataclass
class Probe:
    evaluator: Evaluator
    tour: Tour
    steps: int  # about how many worlds it may show
    seed: int

    def largest_jumps(self, deadline: float, control: Control) -> list[tuple[Row, float]] | None:
        """For each group that the tour shows. None if time ran out."""
        groups, jumps, tour = RowIndex(self.evaluator.answers.group_collations), np.zeros(0), self.tour
        each, random = (
            int(np.clip(self.steps // max(tour.count - 1, 1), 1, _MOST_STEPS)),
            np.random.default_rng(self.seed),
        )
        try:
            # These worlds may be impossible, so the query need not make sense in them.
            with suppress(Error, apsw.SQLError):
                world = next(tour.waypoints)
                numbers_after = _reader(self.evaluator, world, groups, deadline, control)
                (latest,) = numbers_after([(world[:0], world[:0])])
                for waypoint in islice(tour.waypoints, self.steps):
                    changed = random.permutation(where(waypoint != world))
                    pieces = np.array_split(changed, max(min(each, len(changed)), 1))
                    numbers = [latest, *numbers_after([(piece, waypoint[piece]) for piece in pieces])]
                    numbers = [_padded(own, len(groups), np.nan) for own in numbers]
                    leg, latest = _largest_of_leg(numbers, max(len(pieces[0]), 1))
                    jumps, world = np.maximum(_padded(jumps, len(groups), 0), leg), waypoint
        except OutOfTime:
            return None
        return list(zip(groups.rows, jumps.tolist()))


def _padded(values: Reals, count: int, filler: float) -> Reals:
    return np.pad(values, (0, count - len(values)), constant_values=filler)


def _largest_of_leg(numbers: list[Reals], variables: int) -> tuple[Reals, Reals]:
    """Each group's largest jump, given its number after each step of so many variables. Also its last number.

    A step is a sum of many small jumps, much the same in each step, and perhaps a large one, which is what stands out.
    """
    for before, after in pairwise(numbers):
        np.copyto(after, before, where=np.isnan(after))
    changes = np.nan_to_num(np.diff(numbers, axis=0))
    usual = np.median(changes, 0) if len(changes) > 2 else 0
    return np.maximum(np.abs(changes - usual).max(0), np.abs(changes).max(0) / variables), numbers[-1]


def _reader(
    evaluator: Evaluator, world: Ints, groups: RowIndex, deadline: float, control: Control
) -> Callable[[list[tuple[Ints, Ints]]], list[Reals]]:
    """A function that makes some changes, and returns after each of them each group's number, or NaN."""
    observer, fixed = evaluator.observer(_PROBE, world, control), evaluator.fixed_rows
    keys = len(evaluator.answers.key_collations)
    known: dict[int, list[tuple[int, float]]] = {}

    def numbers_in(present: list[int]) -> Reals:
        if time.monotonic() > deadline:
            raise OutOfTime
        for number in (number for number in present if number not in known):
            if fixed is None:
                row = observer.index.rows[observer.found[number][1]]
            else:
                row = tuple(column.values[column.codes[number]] for column in fixed)
            known[number] = [
                (groups.number((*row[:keys], measure)), value)
                for measure, value in enumerate(row[keys:])
                if isinstance(value, int | float) and np.isfinite(value)
            ]
        numbers = np.full(len(groups), np.nan)
        place, found = np.array([own for number in present for own in known[number]]).reshape(-1, 2).T
        numbers[place.astype(int)] = found
        return numbers

    return lambda changes: list(map(numbers_in, observer.rows_after(changes)))
