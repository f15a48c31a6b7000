"""One question about influences, from its query to its results."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pdbsqlite._errors import Declined, Error
from pdbsqlite._evaluation.answer_rows import in_order
from pdbsqlite._graph.ragged import Array, ints, where
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._influence.facts import Facts
from pdbsqlite._influence.findings import Findings, leading_digits
from pdbsqlite._influence.sampling import Comparison, KeptWorlds, compared, tied_sets
from pdbsqlite._influence.solving import Solver
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._lineage.query import is_plain_join
from pdbsqlite._options import InfluenceOptions
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._questions.chained import ChainedAnswer
from pdbsqlite._questions.choosing import layers_of
from pdbsqlite._questions.question import answers_for, prepare_query, served_by
from pdbsqlite._result import Result
from pdbsqlite._variables.reader import Reader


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
        self.findings = self._solved() or self._sampled()

    def _lineage(self) -> Layered | None:
        lineage = layers_of(self._reader, self._prepared, self._answers) if self._has_lineage else None
        if lineage is None and self._options.evaluator == "compiled":
            reason = self._prepared.layered.get(self._answers.measures) or self._prepared.declined["compiled"]
            raise Error(f"the compiled evaluator cannot serve this query: {reason}")
        return lineage

    def _solved(self) -> Findings | None:
        prepared, options, reader = self._prepared, self._options, self._reader
        is_random = {"random", "randomblob"} & set(prepared.reach.volatile)
        if options.sampler != "auto" or options.proposal or prepared.numbers is not None or is_random:
            return None
        solver = Solver(
            prepared=prepared,
            facts=self._facts,
            answers=self._answers,
            top=options.top,
            budget=self._budget,
            control=reader.control,
        )
        has_gates = True
        if self._has_lineage and not options.measures:
            assert prepared.select is not None and prepared.uncertainty is not None
            is_join = is_plain_join(prepared.select, prepared.uncertainty)
            if is_join and served_by("compiled", reader, prepared, self._answers, options) and prepared.compiled:
                with suppress(Declined):
                    return solver.by_circuit(prepared.compiled)
                has_gates = False  # they would be no cheaper
        with suppress(Declined):
            return solver.by_listing(lambda: self._lineage() or prepared.template(reader), options.time_limit / 2)
        with suppress(Declined):
            return solver.by_gates(lineage) if has_gates and (lineage := self._lineage()) else None
        return None

    def _sampled(self) -> Findings:
        prepared, control, lineage, kept = (
            self._prepared,
            self._reader.control,
            self._lineage(),
            KeptWorlds(self._facts),
        )
        query = lineage or prepared.template(self._reader)
        answer = ChainedAnswer(prepared, query, None, self._answers, self._budget(), self._options, control, kept)
        for _ in answer.rounds():
            pass
        inflation = answer.inflations()
        findings = Findings(answer.rows, len(inflation), len(self._facts), self._options.top)
        if kept.count:
            comparison = Comparison(kept, self._facts, inflation, control)
            compared(comparison, findings, *tied_sets(prepared, self._facts, lineage))
        findings.doubt = answer.doubt() or findings.doubt
        return findings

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
        columns, labels = [column.take(found.row[pair]).tolist() for column in findings.rows], np.empty(len(at), object)
        labels[:] = list(map(self._facts.label, found.fact[pair].tolist(), found.settings.data[at].tolist()))
        statistics = self._addresses(found.fact[pair]) | {
            "setting": labels,
            "chance": found.chance[at],
            "conditional": found.conditional[at] if measures else np.clip(found.conditional[at], 0, 1),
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
