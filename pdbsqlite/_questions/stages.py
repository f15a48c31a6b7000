"""Marginals by chains, in two stages where most rows settle early.

The first stage takes the fewest samples that could settle any row. The rows that it leaves open start afresh, on a
graph in which the variables that only the others read are summed out.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pdbsqlite._estimation.allotment import UNSEEN
from pdbsqlite._estimation.schedule import Schedule
from pdbsqlite._estimation.tracker import Tracker
from pdbsqlite._estimation.units import Units
from pdbsqlite._evaluation.answer_rows import Estimates
from pdbsqlite._graph.ragged import Flags
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import Approach
from pdbsqlite._questions.focusing import LEAST_COLLAPSED
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import Starts

_NARROWER = 0.6  # chosen: with a larger share of the variables left, a second stage would not repay its fresh start


class Stages:
    def __init__(
        self,
        plan: Approach,
        starts: Starts,
        options: Options,
        schedule_for: Callable[[Units, Tracker, Starts, Options], Schedule],
    ) -> None:
        self._plan, self._starts, self._options, self._schedule_for = plan, starts, options, schedule_for
        self._first: tuple[Estimates, Flags] | None = None  # with the rows that it settled
        assert plan.units is not None
        self._begin(plan.units, starts, options)

    def _begin(self, units: Units, starts: Starts, options: Options) -> None:
        self._units, self._tracker = units, Tracker(units, self._plan.rows, self._plan.known, options.goal)
        self.schedule = self._schedule_for(units, self._tracker, starts, options)

    def run(self) -> Iterator[None]:
        """Yields after each round."""
        first, least = self.schedule, UNSEEN / max(self._options.goal, 1e-9)
        may_narrow = self._plan.focus is not None and self._units.sizes.sum() >= LEAST_COLLAPSED
        first.most_samples = 1.25 * least if may_narrow else np.inf
        for _ in first.run():
            yield
            if may_narrow and first.samples >= least:
                may_narrow, first.most_samples = False, np.inf
                if first.is_short and not first.is_late and self._narrow():
                    yield from self.schedule.run()
                    return

    def _narrow(self) -> bool:
        assert self._plan.focus is not None
        (focus, wanted), is_settled = self._plan.focus, self.schedule.review.row_is_settled
        if is_settled is None or self.schedule.movement.is_untested.any():
            return False
        wanted = wanted & ~is_settled[focus.evaluator.circuit.slots.data]
        units = focus.on(wanted).units(wanted) if wanted.any() else None
        if (
            units is None
            or units.sizes.sum() > _NARROWER * self._units.sizes[self.schedule.review.allotment.samples > 0].sum()
        ):
            return False
        self._first, nowhere = (self._tracker.estimates(), is_settled), np.zeros_like(self._starts.alike)
        options = replace(self._options, seed=derive(self._options.seed, "second stage"))
        self._begin(units, Starts(self._starts.worlds, nowhere, nowhere), options)
        return True

    def estimates(self) -> Estimates:
        latest = self._tracker.estimates()
        if self._first is None:
            return latest
        first, is_settled = self._first
        is_first = is_settled | self.schedule.is_short & (first.stderr < latest.stderr)
        return Estimates(**{name: np.where(is_first, own, getattr(latest, name)) for name, own in vars(first).items()})
