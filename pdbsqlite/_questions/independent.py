"""Questions about independent variables, whose lineage may have any depth: exactly, or many worlds at once."""

import math
import time
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.independent import GroupEstimator, RowEstimator
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._exact.disjunctions import disjunction_chances
from pdbsqlite._exact.linearity import Moments
from pdbsqlite._exact.read_once import Chances
from pdbsqlite._execution.bundles import drawn
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.independent import Masses
from pdbsqlite._graph.ragged import Array, where
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._sampling.seeds import derive

_FIRST_ROUND = 4 * WORLDS  # later ones double
_LIGHT_WORK = 5000  # gates, which take about as long as handing a bundle to a thread
_MOST_BYTES = 2**30  # for the bundles of all threads; chosen


class IndependentAnswer:
    """It is solved as far as it can be when it is made."""

    def __init__(self, graph: Graph, lineage: Layered, options: Options, control: Control) -> None:
        self._lineage, self._options, self._control = lineage, options, control
        self._deadline = time.monotonic() + options.time_limit
        control.report("solving")
        layers, present = lineage.layers, lineage.present
        self._masses = Masses.of(graph, layers)
        chances = Chances(layers, self._masses, control)
        if len(left := where(np.isnan(chances.of[present]))):
            budget = budget_for(options, len(graph), is_thrifty=lineage.measured is not None)
            chances.of[present[left]] = found = disjunction_chances(graph, layers, present[left], budget, control)
            chances.of[present[left] ^ 1] = 1 - found
        self.estimator = RowEstimator(chances.of[present])
        if lineage.measured is not None:
            moments = Moments(layers, chances, control).given(lineage.measured, present)
            self.estimator = GroupEstimator(chances.of[present], *moments)
        self.is_short = False

    def _bundle(self) -> Bundle:
        return Bundle(self._lineage, self._control)

    def _wanted(self) -> int:
        options = self._options
        return options.samples or WORLDS * math.ceil(
            min(self.estimator.wanted(max(options.goal, 1e-9)), 2**62) / WORLDS
        )

    def _threads(self) -> int:
        layers = self._lineage.layers
        size = layers.truths * WORLDS // 8 + layers.numbers * WORLDS * 8
        is_light = layers.truths + layers.numbers < _LIGHT_WORK
        return 1 if is_light else max(min(self._options.thread_count, _MOST_BYTES // size), 1)

    def rounds(self) -> Iterator[None]:
        """Yields whenever the estimator has a better answer. The last is final."""
        options, estimator = self._options, self.estimator
        if not estimator.needs_samples:
            yield
            return

        def worlds_in(place: int) -> int:
            return WORLDS if options.samples is None else max(min(options.samples - place * WORLDS, WORLDS), 1)

        def look(bundle: Bundle, place: int) -> Array:
            bundle.draw(self._masses, derive(options.seed, "bundle", place))
            return estimator.look(bundle, worlds_in(place))

        wanted, pause = self._wanted(), _FIRST_ROUND if options.samples is None else math.inf
        with closing(drawn(self._bundle, look, self._threads())) as bundles:
            for place, seen in enumerate(bundles):
                estimator.add(seen, worlds_in(place))
                if not place:
                    estimator.probe(self._bundle(), self._masses, derive(options.seed, "probe"), wanted)
                wanted = self._wanted() if estimator.worlds >= wanted else wanted
                self._control.report("sampling", min(estimator.worlds / wanted, 1), estimator.worlds)
                self.is_short = estimator.worlds < wanted
                if not self.is_short or time.monotonic() >= self._deadline:
                    break
                if estimator.worlds >= pause:
                    pause *= 2
                    yield
        yield

    def doubt(self) -> str | None:
        if not self.is_short:
            return None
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
        return f"{estimator.description}; the rest comes from independent worlds, {WORLDS} at once"
