"""Questions whose worlds can be drawn exactly, and whose lineage may have any depth: solved, or many worlds at once."""

import math
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.independent import GroupEstimator, RowEstimator
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._exact.masses import Drawable
from pdbsqlite._exact.solution import solution
from pdbsqlite._execution.bundles import Drawing, on_executor, on_threads
from pdbsqlite._execution.workers import Workers
from pdbsqlite._graph.ragged import Array, Reals
from pdbsqlite._graph.space import Remainder
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._options import Options
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.thinning import thinned

_FIRST_ROUND = 4 * WORLDS  # later ones double
_LIGHT_WORK = 5000  # gates, which take about as long as handing a bundle to a thread
_MOST_BYTES = 2**30  # for the bundles of all threads; chosen


def with_chains(drawable: Drawable, remainders: list[Remainder], options: Options, control: Control) -> Drawable | None:
    """None if one of the remainders' chains mixes too slowly."""
    seconds = options.time_limit / max(len(remainders), 1)
    walked = [thinned(own, seconds, derive(options.seed, k), control) for k, own in enumerate(remainders)]
    return None if None in walked else replace(drawable, thinned=list(filter(None, walked)))


class IndependentAnswer:
    """It is solved as far as it can be when it is made."""

    on_caller = False

    def __init__(
        self,
        drawable: Drawable,
        lineage: Layered,
        budget: Budget,
        options: Options,
        control: Control,
        estimator: RowEstimator | None = None,
    ) -> None:
        """With an `estimator`, nothing is solved."""
        self.lineage, self.rows, self._options, self._control = lineage, lineage.rows, options, control
        started = time.monotonic()
        control.report("solving")
        self._masses = drawable.masses(lineage.layers)
        if estimator is None:
            exact, solved = solution(drawable.graph, lineage, self._masses, budget, options, control)
            is_unbounded = drawable.direct is not None
            estimator = (
                RowEstimator(exact) if solved is None else GroupEstimator(exact, solved, options.level, is_unbounded)
            )
        self.estimator = estimator
        self._time_left = options.time_limit - (time.monotonic() - started)
        self.is_short = False

    @property
    def needs_samples(self) -> bool:
        return self.estimator.needs_samples

    def statistics(self) -> dict[str, Reals]:
        return self.estimator.statistics()

    def _wanted(self) -> int:
        options = self._options
        return options.samples or WORLDS * math.ceil(
            min(self.estimator.wanted(max(options.goal, 1e-9)), 2**62) / WORLDS
        )

    def _threads(self) -> int:
        layers = self.lineage.layers
        size = layers.truths * WORLDS // 8 + layers.numbers * WORLDS * 8
        is_light = layers.truths + layers.numbers < _LIGHT_WORK
        return 1 if is_light else max(min(self._options.thread_count, _MOST_BYTES // size), 1)

    def rounds(self) -> Iterator[None]:
        """Yields whenever the estimator has a better answer. The last is final."""
        options, estimator = self._options, self.estimator
        if not estimator.needs_samples:
            yield
            return

        deadline, self._goal = time.monotonic() + self._time_left, self._wanted()
        pause = _FIRST_ROUND if options.samples is None else math.inf
        drawing = Drawing(
            lineage=replace(self.lineage, rows=[]),
            masses=self._masses,
            groups=estimator.groups,
            seed=options.seed,
            samples=options.samples,
            deadline=time.time() + self._time_left,
        )
        with closing(self._bundles(drawing)) as bundles:
            for place, seen in bundles:
                estimator.add(seen, drawing.worlds_in(place))
                if not place:
                    bundle = Bundle(self.lineage, self._control)
                    estimator.probe(bundle, self._masses, derive(options.seed, "probe"), self._goal)
                    del bundle
                if estimator.worlds >= self._goal and (wanted := self._wanted()) > estimator.worlds:
                    # So that noise neither asks for far too many, nor for one more bundle again and again.
                    self._goal = int(np.clip(wanted, 1.25 * estimator.worlds, 2 * estimator.worlds))
                self._report()
                self.is_short = estimator.worlds < self._goal
                if not self.is_short or time.monotonic() >= deadline:
                    break
                if estimator.worlds >= pause:
                    pause *= 2
                    yield
        self.is_short = self.is_short and estimator.worlds < self._wanted()
        yield

    def _report(self) -> None:
        self._control.report("sampling", min(self.estimator.worlds / self._goal, 1), self.estimator.worlds)

    def _bundles(self, drawing: Drawing) -> Generator[tuple[int, Array], None, None]:
        options = self._options
        if options.executor is None:
            return on_threads(drawing, self._threads(), self._control)
        workers = Workers(options.thread_count, options.executor, False, self._control)
        return on_executor(
            drawing, workers, max(options.chains, options.thread_count), lambda: self._goal, self._report
        )

    def doubt(self) -> str | None:
        if not self.is_short:
            return self.estimator.roughness()
        remedy = "more seconds" if self._options.samples else "more seconds or a larger tolerance"
        return (
            f"sampling stopped at the limit of {self._options.time_limit:g} seconds, with {self.estimator.worlds:,} "
            f"samples of the {self._wanted():,} that it wanted. Try {remedy}."
        )

    @property
    def description(self) -> str:
        estimator = self.estimator
        if not estimator.needs_samples:
            return "the lineage's structure gives every row"
        chains = "".join(
            f"; {len(own.remainder.space):,} rows are moved by a chain, {own.proposals:,} proposals to a world"
            for own, _ in self._masses.thinned
        )
        return f"{estimator.description}; the rest comes from independent worlds, {WORLDS} at once{chains}"
