"""Answers from whole worlds: where numbers need chains, or their query SQLite, or the worlds are to be kept."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Protocol

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.independent import GroupEstimator, RowEstimator
from pdbsqlite._estimation.teams import Teams
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._evaluation.in_sql import WorldTemplate
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._evaluation.with_numbers import NumberWorlds
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._exact.masses import Drawable
from pdbsqlite._exact.solution import Solved, solution
from pdbsqlite._graph.ragged import Array, Ints, Reals, indices
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._options import Options
from pdbsqlite._questions.question import PreparedQuery
from pdbsqlite._questions.worlds import ChainedWorlds
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sql.values import Coded

# In a chain's memories: the least that it must run, for an R-hat of 1.025; and the least warm-up, which leaves e**-8.
LENGTH, _WARM_UP = 20, 4
_DOUBTFUL = 1.1  # R-hat
Look = Callable[[Ints, Reals, int], Array]


class Keeper(Protocol):
    def add(self, values: Ints, numbers: Reals, seen: Array) -> None: ...

    def clear(self) -> None: ...


def sql_worlds(prepared: PreparedQuery, template: WorldTemplate, answers: Answers, control: Control) -> NumberWorlds:
    if prepared.numbers is None:
        return NumberWorlds(template, prepared.statement.text, answers, indices(0), np.zeros(0, bool), control)
    densities, seen = prepared.numbers.densities, prepared.numbers.seen
    is_real = ~densities.laws.is_whole[seen]
    return NumberWorlds(template, prepared.statement.text, answers, densities.variable[seen], is_real, control)


class ChainedAnswer:
    """With a lineage and a `Drawable`, it is solved as far as it can be when it is made."""

    def __init__(
        self,
        prepared: PreparedQuery,
        query: Layered | WorldTemplate,
        drawable: Drawable | None,
        answers: Answers,
        budget: Budget,
        options: Options,
        control: Control,
        keeper: Keeper | None = None,
    ) -> None:
        """A `keeper` is given the worlds that count. No spread is then waited for."""
        self._keeper = keeper
        self._prepared, self._query, self._answers, self._options, self._control = (
            prepared,
            query,
            answers,
            options,
            control,
        )
        self.rows: list[Coded] = query.rows if isinstance(query, Layered) else []
        count = len(query.present) if isinstance(query, Layered) else 0
        self._exact, self._solved = np.full(count, np.nan), Solved.unknown(count) if answers.measures else None
        self._worlds: ChainedWorlds | None = None
        self._masses, self._is_short = None, False
        if drawable is not None and isinstance(query, Layered):
            control.report("solving")
            masses = drawable.masses(query.layers)
            self._exact, self._solved = solution(drawable.graph, query, masses, budget, options, control)
            self._masses = replace(masses, numbers=None)
        self._begin()

    def _begin(self) -> None:
        exact, solved = self._exact, self._solved
        self.estimator = (
            RowEstimator(exact)
            if solved is None
            else GroupEstimator(
                exact, solved, self._options.level, self._prepared.numbers is not None, self._keeper is None
            )
        )
        if self._keeper is not None:
            self._keeper.clear()
        self._teams = Teams(0)

    @property
    def is_in_sql(self) -> bool:
        return not isinstance(self._query, Layered)

    @property
    def needs_samples(self) -> bool:
        return self.is_in_sql or self.estimator.needs_samples

    @property
    def on_caller(self) -> bool:
        prepared = self._prepared
        parts = (
            prepared.numbers,
            self._answers,
            prepared.composed.model if prepared.composed else None,
            prepared.subgraph.graph.tallies,
            prepared.mirror,
        )
        return any(own is not None and own.on_caller for own in parts)

    def _looking(self, worlds: ChainedWorlds, deadline: float, stack: ExitStack) -> Look:
        query, part = self._query, self._prepared.numbers
        if isinstance(query, WorldTemplate):
            in_sql = stack.enter_context(closing(sql_worlds(self._prepared, query, self._answers, self._control)))

            def run(values: Ints, numbers: Reals, count: int) -> Array:
                seen = in_sql.look(values, numbers, count, deadline)
                self.rows = in_sql.rows
                if not self.estimator.worlds:  # so that sketches have the right room
                    self._exact, self._solved = np.full(len(seen), np.nan), self._solved and Solved.unknown(len(seen))
                    self._begin()
                self.estimator.grow(len(seen))
                return seen

            return run
        bundle, seeds = Bundle(query, self._control), (derive(self._options.seed, "bundle", k) for k in range(2**62))
        place = indices(0) if part is None else np.searchsorted(part.seen, query.layers.drawn[1])

        def evaluate(values: Ints, numbers: Reals, count: int) -> Array:
            bundle.show(self._masses, next(seeds), values, worlds.is_given, numbers[place])
            groups = self.estimator.groups
            return bundle.presence(count) if groups is None else bundle.numbers(count, groups)

        return evaluate

    def rounds(self) -> Iterator[None]:
        """Yields whenever the estimator has a better answer. The last is final."""
        options = self._options
        if not self.needs_samples:
            yield
            return
        deadline = time.monotonic() + options.time_limit
        self._worlds = worlds = ChainedWorlds(self._prepared, self._masses is None, options, deadline, self._control)

        def is_over() -> bool:
            return worlds.fresh < WORLDS or time.monotonic() > deadline

        def report() -> None:
            self._control.report("sampling", min(self.estimator.worlds / goal, 1), self.estimator.worlds)

        with ExitStack() as stack:
            look, goal = self._looking(worlds, deadline, stack), options.samples or 4 * WORLDS
            while True:
                while self.estimator.worlds < goal and not (self.estimator.worlds and is_over()):
                    bundle = worlds.bundle(left := goal - self.estimator.worlds, deadline, report)
                    if self.estimator.worlds and not worlds.fresh:
                        break
                    seen = look(*bundle, min(left, worlds.fresh or worlds.chains))
                    if self._keeper is not None:
                        self._keeper.add(*bundle, seen)
                    self.estimator.add(seen if self._answers.measures else seen.sum(1), seen.shape[1])
                    self._teams.add(seen)
                    report()
                done, self._wanted = self.estimator.worlds, options.samples or self._needed()
                is_cold = options.samples is None and worlds.warm_up < _WARM_UP * self._memory()
                self._is_short = done < self._wanted or is_cold
                yield
                if not self._is_short or is_over():
                    return
                goal = WORLDS * math.ceil(np.clip(self._wanted, 1.25 * done, 2 * done) / WORLDS)
                if is_cold:
                    worlds.warm_up += done / worlds.chains
                    self._begin()

    def inflations(self) -> Reals:
        if self._worlds is None or self._worlds.is_independent:
            return np.ones(len(self._teams.share))
        of_presence, of_number = self._teams.inflations()
        is_sampled = True if self._answers.measures else np.isnan(self.estimator.exact)
        return np.where(is_sampled, np.maximum(of_presence, of_number), 1)

    def _memory(self) -> float:
        """In worlds of one chain. A row that is rarer than the tolerance counts for less."""
        share = self._teams.share
        weight = np.minimum(share * (1 if self._answers.measures else 1 - share) / self._options.goal, 1)
        return float((self.inflations() * weight).max(initial=1))

    def _needed(self) -> float:
        assert self._worlds is not None
        share, inflation = self._teams.share, self.inflations()
        worst = (
            inflation
            * (np.minimum(share / self._options.goal, 1) if self._answers.measures else 4 * share * (1 - share))
        ).max(initial=1)
        least = 0 if self._worlds.is_independent else LENGTH * self._memory() * self._worlds.chains
        return max(self.estimator.wanted(max(self._options.goal, 1e-9)) * float(worst), least)

    def _rhat(self, inflation: Array | float) -> Reals:
        assert self._worlds is not None
        between = np.clip((inflation - 1) * self._worlds.chains / max(self.estimator.worlds, 1), 0, 0.9999)
        return np.asarray((1 - between) ** -0.5)

    def statistics(self) -> dict[str, Reals]:
        found, groups = self.estimator.statistics(), self.estimator.groups
        if self._worlds is not None:
            at, inflation = slice(None) if groups is None else groups, self.inflations()
            found["stderr"][at] *= np.sqrt(inflation)
            found["ess"][at] /= inflation
            found["rhat"][at] *= self._rhat(inflation)
        return found

    def doubt(self) -> str | None:
        worlds, options = self._worlds, self._options
        if worlds is None:
            return self.estimator.roughness()
        problems, rhat = [], float(self._rhat(self._memory()))
        if self._is_short:
            limit = f"sampling stopped at the limit of {options.time_limit:g} seconds"
            problems.append(f"{limit}, with {self.estimator.worlds:,} samples")
        if rhat > _DOUBTFUL and self.estimator.worlds >= LENGTH * worlds.chains:
            problems.append(f"the chains disagree on the answer (R-hat {rhat:.3g})")
        problems += worlds.problems
        if not problems:
            return self.estimator.roughness()
        return f"{'; '.join(problems)}. Try more seconds{'' if options.samples else ' or a larger tolerance'}."

    @property
    def description(self) -> str:
        assert self._prepared.numbers is not None
        if not self.needs_samples:
            return "the lineage's structure gives every row"
        part, solved = self._prepared.numbers.sampled, f"{self.estimator.description}; " * (self._masses is not None)
        if part is None:
            others = ", and other variables by chains" * bool(len(self._prepared.sampled))
            return f"{solved}the numbers are drawn exactly{others}"
        counts = f"{len(part.numbers):,} numbers and {len(part.subgraph.graph):,} variables tied to them"
        return f"{solved}{counts} take Hamiltonian and Metropolis moves"
