"""One question about influences, from its query to its results."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pdbsqlite._errors import Declined, Error
from pdbsqlite._evaluation.answer_rows import in_order
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._graph.layers import FALSE, Operation
from pdbsqlite._graph.ragged import Array, Flags, ints, where
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._influence.facts import Facts
from pdbsqlite._influence.findings import Findings, leading_digits
from pdbsqlite._influence.sampling import Comparison, KeptWorlds, tied_sets
from pdbsqlite._influence.solving import Solver
from pdbsqlite._lineage.hubs import Hubs
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._lineage.query import is_plain_join
from pdbsqlite._options import InfluenceOptions
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._questions.chained import ChainedAnswer
from pdbsqlite._questions.choosing import can_convolve, layers_of
from pdbsqlite._questions.question import answers_for, prepare_query, served_by
from pdbsqlite._result import Result
from pdbsqlite._sql.values import Coded, Collation, RowIndex
from pdbsqlite._variables.reader import Reader

_LAST_DIGITS = 1e-14  # of a mean: what rounding leaves of it where a setting rules the row out
_WIDE_SUM = 32  # terms; chosen, since a tilt of each test of it costs their cube, and convolution runs in Python


class Inquiry:
    """It needs the connection throughout, since each way of answering has its own lineage."""

    def __init__(self, snapshot: Snapshot, reader: Reader, query: object, options: InfluenceOptions) -> None:
        if options.evaluator == "delta":
            raise Error("the delta evaluator cannot serve this query: influences need every world's whole answer")
        self._reader, self._options = reader, options
        self._prepared = prepared = prepare_query(snapshot, reader, query, options, is_wide=True)
        self._answers, self._facts = answers_for(reader, prepared, options), Facts(prepared, reader)
        self._budget = partial(
            budget_for, replace(options, seconds=options.time_limit / 2), len(prepared.subgraph.graph)
        )
        self._has_lineage = prepared.select is not None and prepared.composed is None and options.evaluator != "naive"
        self._parts: list[Findings] = []
        self.doubt: str | None = None
        if not self._solve():
            self._sample()
        self.findings = Findings.stack(self._parts)

    @property
    def _collations(self) -> list[Collation]:
        return self._answers.group_collations if self._answers.measures else self._answers.collations

    def _lineage(self, hubs: Hubs | None = None) -> Layered | None:
        lineage = layers_of(self._reader, self._prepared, self._answers, hubs) if self._has_lineage else None
        if lineage is None and hubs is None and self._options.evaluator == "compiled":
            reason = self._prepared.layered.get(self._answers.measures) or self._prepared.declined["compiled"]
            raise Error(f"the compiled evaluator cannot serve this query: {reason}")
        return lineage

    def _wanted(self, rows: list[Coded], count: int) -> Flags:
        """The rows that no earlier part has."""
        if not self._parts or not count:
            return np.ones(count, bool)
        index = RowIndex(self._collations)
        for part in self._parts:
            for row in zip(*(column.take(where(part.has)).tolist() for column in part.rows)):
                index.number(row)
        found = len(index)
        return np.array([index.number(row) >= found for row in zip(*(column.tolist() for column in rows))])

    def _solve(self) -> bool:
        """Whether that leaves nothing to sample."""
        prepared, options = self._prepared, self._options
        if options.sampler != "auto" or options.proposal or {"random", "randomblob"} & set(prepared.reach.volatile):
            return False
        solver = Solver(
            prepared=prepared,
            facts=self._facts,
            answers=self._answers,
            top=options.top,
            budget=self._budget,
            wanted=self._wanted,
            control=self._reader.control,
        )
        for way in self._ways(solver):
            with suppress(Declined):
                found = way()
                is_last = found.lists_all and (found.has | ~self._wanted(found.rows, len(found.has))).all()
                self._parts += [found] if is_last or found.has.any() else []
                if is_last:
                    return True
        return False

    def _ways(self, solver: Solver) -> Iterator[Callable[[], Findings]]:
        """The cheapest first."""
        prepared, options, reader = self._prepared, self._options, self._reader
        is_discrete, is_join = prepared.numbers is None, False
        if self._has_lineage and is_discrete and not options.measures:
            assert prepared.select is not None and prepared.uncertainty is not None
            is_join = is_plain_join(prepared.select, prepared.uncertainty) and self._counted() is not None
        if is_join and prepared.compiled is not None:
            yield partial(solver.by_circuit, prepared.compiled)
        if is_discrete:
            yield partial(
                solver.by_listing, lambda: self._lineage() or prepared.template(reader), options.time_limit / 2
            )
        if is_join or not self._has_lineage:
            return
        lineage = self._lineage(Hubs.of(prepared.subgraph.graph))
        gates = [] if lineage is None else [partial(solver.by_gates, lineage)]
        is_wide = lineage is not None and _has_wide_tests(lineage)
        yield from [] if is_wide else gates
        counted = self._counted() if is_discrete and (lineage is None or can_convolve(lineage)) else None
        if counted is not None and counted.circuit.gated:
            yield partial(solver.by_convolution, counted)
        yield from gates if is_wide else []

    def _counted(self) -> CompiledEvaluator | None:
        question = served_by("compiled", self._reader, self._prepared, self._answers, self._options)
        return question.evaluator if question and isinstance(question.evaluator, CompiledEvaluator) else None

    def _sample(self) -> None:
        prepared, control, lineage, kept = (
            self._prepared,
            self._reader.control,
            self._lineage(),
            KeptWorlds(self._facts),
        )
        if lineage is not None:
            is_wanted = self._wanted(lineage.rows, len(lineage.present))
            lineage = replace(lineage, present=ints(np.where(is_wanted, lineage.present, FALSE)))
        query = lineage or prepared.template(self._reader)
        answer = ChainedAnswer(prepared, query, None, self._answers, self._budget(), self._options, control, kept)
        for _ in answer.rounds():
            pass
        inflation, self.doubt = answer.inflations(), answer.doubt()
        findings = Findings(answer.rows, len(inflation), len(self._facts), self._options.top)
        wanted = self._wanted(answer.rows, len(inflation))
        self._parts.append(findings)
        if not kept.count:
            return
        comparison = Comparison(kept, self._facts, inflation, control)
        findings.mean[:] = comparison.mean
        for found in comparison.bearings(wanted, *tied_sets(prepared, self._facts, lineage)):
            findings.add(found)
        if self.doubt is None and comparison.variance[wanted].any() and not any(own.gains.any() for own in self._parts):
            self.doubt = "no variable's influence stands out from the noise of sampling. Try a smaller tolerance."

    def _addresses(self, facts: Array) -> dict[str, Array]:
        distinct, place = np.unique(facts, return_inverse=True)
        found = np.empty((len(distinct), 2), object)
        found[:] = list(map(self._facts.address, distinct.tolist())) or 0
        return {"name": found[place, 0], "key": found[place, 1]}

    def influences(self) -> Result:
        findings, measures, names = self.findings, self._options.measures, self._prepared.statement.columns
        found, keys = findings.bearings, len(names) - measures
        place = np.argsort(in_order(findings.rows, leading_digits(findings.mean)))
        found = found.take(ints(np.argsort(place[found.row], kind="stable")))
        at = where(found.chance > 0)
        pair = found.settings.owners[at]
        columns = [column.take(found.row[pair]).tolist() for column in findings.rows]
        given = np.where(
            abs(found.conditional[at]) > _LAST_DIGITS * abs(findings.mean[found.row[pair]]), found.conditional[at], 0
        )
        statistics = self._addresses(found.fact[pair]) | {
            "setting": self._facts.labels(found.fact[pair], found.settings.data[at]),
            "chance": found.chance[at],
            "conditional": given if measures else np.clip(given, 0, 1),
            "stderr": found.stderr[at],
            "gain": found.gain[pair],
            "measure": np.array([*names[keys:], None], object)[columns[keys] if measures else [-1] * len(at)],
        }
        result = Result(names[:keys], list(zip(*columns[:keys])) or [()] * len(at), statistics)
        return result._showing(*["measure"] * (measures > 1))

    def to_check(self) -> Result:
        gains = self.findings.gains
        best = np.argsort(-leading_digits(gains), kind="stable")[: min(self._options.top, int((gains > 0).sum()))]
        return Result((), [()] * len(best), self._addresses(best) | {"gain": gains[best]})


def _has_wide_tests(lineage: Layered) -> bool:
    layers = lineage.layers.layers
    sums = (own.literals.lengths.max(initial=0) for own in layers if own.operation == Operation.SUM)
    return any(own.compares for own in layers) and max(sums, default=0) > _WIDE_SUM
