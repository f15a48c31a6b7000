"""Exact influences. Each way finds what it can of the rows that are still wanted, or raises `Declined`."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Declined
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._evaluation.in_sql import WorldTemplate
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._exact.closed_form import certain_rows
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._exact.slopes import Weighted
from pdbsqlite._exact.tilts import Absences, Functions, Tabled
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, indices, ints, padded, where
from pdbsqlite._influence.changes import ROUNDING, Cells, Changes, exactly
from pdbsqlite._influence.facts import Facts
from pdbsqlite._influence.findings import Findings
from pdbsqlite._influence.gates import GateSolver
from pdbsqlite._influence.totals import TotalSolver
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._lineage.query import Compiled
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._questions.chained import sql_worlds
from pdbsqlite._questions.listed import listed_worlds
from pdbsqlite._questions.question import PreparedQuery
from pdbsqlite._questions.worlds import tied_variables
from pdbsqlite._sql.values import Coded

_MOST_ENTRIES = 30_000_000  # rows times worlds; chosen to bound memory


@dataclass(frozen=True, eq=False, kw_only=True)
class Solver:
    prepared: PreparedQuery
    facts: Facts
    answers: Answers
    top: int
    budget: Callable[[], Budget]
    wanted: Callable[[list[Coded], int], Flags]
    control: Control

    def _cells(self) -> Cells:
        if self.prepared.composed is not None:
            raise Declined("its variables are not all in the graph")
        return Cells(self.facts, tied_variables(self.prepared)[0], self.budget(), self.control)

    def by_circuit(self, compiled: Compiled) -> Findings:
        """For a plain join."""
        assert compiled.fixed_rows is not None
        circuit = compiled.circuit
        findings, (certain, is_open) = (
            Findings(compiled.fixed_rows, circuit.cells, len(self.facts), self.top),
            certain_rows(circuit),
        )
        slots = Ragged.grouping(np.where(is_open, circuit.slots.data, circuit.cells), circuit.cells + 1)
        rows = where(slots.lengths[:-1] > 0)
        findings.mean[certain.row] = findings.mean[rows] = 1
        return self._by_tilts(findings, Absences(circuit, slots.take(rows)), rows, -1)

    def by_gates(self, lineage: Layered) -> Findings:
        """For any nesting of logic, LIMIT and tests of sums, and for sums of those and of numbers."""
        count, numbers = len(lineage.present), self.prepared.numbers
        findings = Findings(lineage.rows, count, len(self.facts), self.top)
        solver = GateSolver(lineage, self._cells(), None if numbers is None else numbers.direct, self.control)
        solver.solve(findings, self.wanted(lineage.rows, count))
        return findings

    def by_convolution(self, evaluator: CompiledEvaluator) -> Findings:
        """For aggregates over a join."""
        solver = TotalSolver(self.prepared.subgraph.graph, evaluator, self.budget(), self.control)
        findings = Findings(solver.rows, len(solver.mean), len(self.facts), self.top)
        solver.solve(self._cells(), findings, self.wanted(solver.rows, len(solver.mean)))
        return findings

    def _by_tilts(self, findings: Findings, functions: Functions, rows: Ints, scale: float) -> Findings:
        """Each of these rows has one function, which is scaled and added to its mean. The others do not vary."""
        findings.has[:] = self.wanted(findings.rows, len(findings.has))
        if not len(rows):
            return findings
        changes, wanted = Changes(cells := self._cells(), findings), where(findings.has[rows])
        findings.has[rows] = False
        for tilted in cells.tilter.tilted(functions, len(rows), rows[wanted], wanted):
            own = rows[tilted.functions]
            findings.mean[own] += scale * tilted.mean
            changes.add(Weighted(own, indices(len(own)), np.full(len(own), scale)), tilted.change)
            changes.settle(own)
        return findings

    def by_listing(self, query: Callable[[], Layered | WorldTemplate], seconds: float) -> Findings:
        """For any query that sees few worlds."""
        prepared, facts = self.prepared, self.facts
        is_whole = prepared.composed is not None or not len(prepared.free)
        worlds, chances = listed_worlds(prepared, None if is_whole else prepared.free, self.budget(), self.control)
        rows, seen = self._answers_in(query(), worlds.T, time.monotonic() + seconds)
        findings = Findings(rows, len(seen), len(facts), self.top)
        findings.mean[:], varying = seen @ chances, where(np.ptp(seen, axis=1) > 0)
        if (
            len(varying) * (len(facts.settings.data) + float(prepared.subgraph.graph.size[prepared.free].prod()))
            > _MOST_ENTRIES
        ):
            raise Declined("its rows and worlds are too many")
        seen = seen[varying]
        if not is_whole:
            size = prepared.subgraph.graph.size[prepared.free]
            tables, findings.mean[varying] = np.zeros((len(seen), size.prod())), seen.min(1, initial=np.inf)
            tables[:, np.ravel_multi_index(tuple(worlds[:, prepared.free].T), size)] = (
                seen - findings.mean[varying, None]
            )
            scopes = Ragged.rectangle(np.tile(prepared.free, (len(tables), 1)))
            values = Ragged.of(np.full(len(tables), tables.shape[1]), tables.ravel())
            return self._by_tilts(findings, Tabled.each(scopes, values), varying, 1)
        findings.has[:] = True
        weights = facts.hold(worlds.T, np.empty((0, len(worlds)))) * chances
        chance = weights.sum(1)
        change = (seen - findings.mean[varying, None]) @ weights.T / np.where(chance > 0, chance, 1)
        fact, row = np.tile(indices(len(facts)), len(varying)), np.repeat(varying, len(facts))
        noise = np.repeat(ROUNDING * abs(seen).max(1, initial=0), len(facts))
        findings.add(
            exactly(
                findings, row, fact, facts.settings.take(fact), np.tile(chance, len(varying)), change.ravel(), noise
            )
        )
        return findings

    def _answers_in(self, query: Layered | WorldTemplate, values: Ints, deadline: float) -> tuple[list[Coded], Reals]:
        """The rows, and each one's presence or overall number in each world."""
        parts, count = list[Array](), values.shape[1]
        with ExitStack() as stack:
            if isinstance(query, Layered):
                bundle = Bundle(query, self.control)
            else:
                in_sql = stack.enter_context(closing(sql_worlds(self.prepared, query, self.answers, self.control)))
            for first in range(0, count, WORLDS):
                self.control.report("enumerating", first / count)
                own, some = ints(values[:, np.minimum(first + indices(WORLDS), count - 1)]), min(count - first, WORLDS)
                if isinstance(query, Layered):
                    bundle.show(None, 0, own, np.ones(len(own), bool), np.empty((0, WORLDS)))
                    parts.append(bundle.numbers(some) if self.answers.measures else bundle.presence(some))
                else:
                    parts.append(in_sql.look(own, np.empty((0, WORLDS)), some, deadline))
                if parts[-1].shape[1] < some or len(parts[-1]) * count > _MOST_ENTRIES:
                    raise Declined("its rows and worlds are too many")
            rows = query.rows if isinstance(query, Layered) else in_sql.rows
        return rows, np.nan_to_num(np.hstack([padded(part, len(parts[-1])) for part in parts]).astype(float))
