"""A query's answer in each of several worlds: the likeliest, or sampled ones."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import ConvergenceWarning, Declined, Error, warn
from pdbsqlite._estimation.teams import Teams
from pdbsqlite._evaluation.in_sql import WorldTemplate
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._graph.ragged import Ints, Reals, flags_of, indices
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._options import Options
from pdbsqlite._questions.chained import LENGTH, sql_worlds
from pdbsqlite._questions.question import PreparedQuery
from pdbsqlite._questions.ranked import ranked
from pdbsqlite._questions.worlds import ChainedWorlds
from pdbsqlite._result import Result
from pdbsqlite._sql.values import Row, RowIndex

_SAMPLES = 100


class EachWorld:
    def __init__(
        self, prepared: PreparedQuery, template: WorldTemplate, answers: Answers, options: Options, control: Control
    ) -> None:
        self._prepared, self._template, self._answers = prepared, template, answers
        self._options, self._control = options, control

    def _rows(self, worlds: Iterable[tuple[Ints, Reals]], is_distinct: bool) -> tuple[list[Row], Ints]:
        """Also the world of each, from 1."""
        rows, counts = list[Row](), []
        with closing(sql_worlds(self._prepared, self._template, self._answers, self._control)) as in_sql:
            for world in worlds:
                found, index = in_sql.answer(*world), RowIndex(self._answers.collations)
                for row in found if is_distinct else ():
                    index.number(row)
                rows += (found := index.rows if is_distinct else found)
                counts.append(len(found))
                self._answers.check_count(len(rows))
        return rows, np.repeat(indices(len(counts)) + 1, counts)

    def likeliest(self, most: int) -> Result:
        found = self._ranked(most)
        rows, rank = self._rows((own[:2] for own in found), is_distinct=True)
        statistics = {"rank": rank, "log_weight": np.array([own[2] for own in found])[rank - 1]}
        return Result(self._prepared.statement.columns, rows, statistics)._showing("rank", "log_weight")

    def _ranked(self, most: int) -> list[tuple[Ints, Reals, float]]:
        options, found = self._options, list[tuple[Ints, Reals, float]]()
        try:
            found.extend(ranked(self._prepared, most, options, self._control))  # which keeps those before an exception
        except Declined as reason:
            raise Error(
                f"option n needs an exact search, and {reason}; narrow the query, or ask for one world"
            ) from None
        except OutOfTime:
            limit = f"the search stopped at the limit of {options.time_limit:g} seconds"
            warn(f"{limit}, with the likeliest {len(found)} of {most} worlds. Try more seconds.", ConvergenceWarning)
        return found

    def sampled(self) -> Result:
        rows, world = self._rows(self._drawn(self._options.samples or _SAMPLES), is_distinct=False)
        return Result(self._prepared.statement.columns, rows, {"world": world})

    def _drawn(self, count: int) -> Iterator[tuple[Ints, Reals]]:
        options = self._options
        deadline = time.monotonic() + (options.seconds or 60)
        source = ChainedWorlds(self._prepared, True, options, deadline, self._control)
        spacing, doubt = (1, None) if source.is_independent or options.thin else self._spacing(source, deadline)
        done, step, end = 0, 0, deadline if options.seconds else math.inf

        def report() -> None:
            self._control.report("sampling", done / count, done)

        while done < count:
            if done and (source.fresh < WORLDS or time.monotonic() > end):
                doubt = f"sampling stopped at the limit of {options.seconds:g} seconds, with {done:,} worlds"
                break
            values, numbers = source.bundle((count - done) * spacing, end, report)
            steps = step + indices(source.fresh or (0 if done else source.chains)) // source.chains
            step += WORLDS // source.chains
            for world in np.flatnonzero(steps % spacing == 0)[: count - done]:
                report()
                done += 1
                yield values[:, world], numbers[:, world]
        if doubt := doubt or next(iter(source.problems), None):
            warn(f"{doubt}. Try more seconds.", ConvergenceWarning)

    def _spacing(self, source: ChainedWorlds, deadline: float) -> tuple[int, str | None]:
        """Runs the chains until they have long forgotten what the query reads. Returns how many steps that takes."""
        prepared, bundles = self._prepared, math.ceil(LENGTH * source.chains / WORLDS)
        is_read = flags_of(prepared.seen, len(prepared.grounding.graph))[prepared.sampled]
        while True:
            teams = Teams(0)
            for done in range(bundles):
                (report := partial(self._control.report, "warming up", done / bundles))()
                values, numbers = source.bundle((bundles - done) * WORLDS, deadline, report)
                teams.add(np.vstack([values[is_read], np.arcsinh(numbers)]))
                if source.fresh < WORLDS or time.monotonic() > deadline:
                    return 1, "the chains had not come to agree when time ran out"
            memory = float(teams.inflations()[1].max(initial=1))
            if bundles * WORLDS >= LENGTH * memory * source.chains:
                return math.ceil(memory), None
            bundles *= 2
