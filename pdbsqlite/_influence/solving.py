"""Exact influences. Each way raises `Declined` unless it serves every row."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Declined
from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._evaluation.in_sql import WorldTemplate
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._exact.closed_form import certain_rows
from pdbsqlite._exact.counters import terms_of
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._exact.gate_factors import Failures
from pdbsqlite._exact.tilts import Absences, Functions, Tabled, Tilter
from pdbsqlite._graph.layers import TRUE
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, indices, ints, number, padded, where
from pdbsqlite._influence.facts import Facts
from pdbsqlite._influence.findings import Bearings, Findings
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._lineage.query import Compiled
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._questions.chained import sql_worlds
from pdbsqlite._questions.listed import listed_worlds
from pdbsqlite._questions.question import PreparedQuery
from pdbsqlite._sql.values import Coded

_ROUNDING = 1e-11  # of the numbers that a change is the difference of; elimination keeps about two more digits
_MOST_ENTRIES = 30_000_000  # rows times worlds; chosen to bound memory


@dataclass(frozen=True, eq=False, kw_only=True)
class Solver:
    prepared: PreparedQuery
    facts: Facts
    answers: Answers
    top: int
    budget: Callable[[], Budget]
    control: Control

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
        return self._by_tilts(findings, Absences(circuit, slots.take(rows)), rows, -np.ones(len(rows)))

    def by_gates(self, lineage: Layered) -> Findings:
        """For any nesting of logic, LIMIT and tests of whole sums, and for sums of those."""
        layers, row, literal, weight = terms_of(lineage)
        findings, is_open = Findings(lineage.rows, len(lineage.present), len(self.facts), self.top), literal != TRUE
        np.add.at(findings.mean, row[literal > 0], weight[literal > 0])
        is_open &= literal > 0
        failures = Failures(layers, self.prepared.subgraph.graph.size, literal[is_open])
        return self._by_tilts(findings, failures, row[is_open], -weight[is_open])

    def _by_tilts(self, findings: Findings, functions: Functions, row: Ints, scale: Reals) -> Findings:
        """Each function, scaled, adds to its row's mean."""
        if self.prepared.composed is not None:
            raise Declined("its variables are not all in the graph")
        if not len(row):
            return findings
        graph, variable = self.facts.in_graph()
        tilter = Tilter(graph, functions, len(row), self.budget(), self.control)
        of_variable = Ragged.grouping(variable, len(graph))
        for tilted in tilter.batches(row):
            own, weight = row[tilted.functions], scale[tilted.functions]
            np.add.at(findings.mean, own, weight * tilted.mean)
            pair, first = number([own[tilted.owner], tilted.variable], len(tilted.owner))
            chances, changes = tilter.chances.take(tilted.variable[first]), tilted.change
            at = chances.start[pair[changes.owners]] + Ragged.counting(changes.lengths).data
            summed = np.bincount(at, weight[tilted.owner[changes.owners]] * changes.data, len(chances.data))
            noise = _ROUNDING * np.bincount(pair, abs(weight * tilted.mean)[tilted.owner], len(first))
            facts = of_variable.take(tilted.variable[first])
            settings, chance, change = _by_setting(self.facts, facts, chances, summed)
            rows = own[tilted.owner[first]][facts.owners]
            findings.add(_exactly(findings, rows, facts.data, settings, chance, change, noise[facts.owners]))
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
            return self._by_tilts(findings, Tabled(prepared.free, tables), varying, np.ones(len(varying)))
        weights = facts.hold(worlds.T, np.empty((0, len(worlds)))) * chances
        chance = weights.sum(1)
        change = (seen - findings.mean[varying, None]) @ weights.T / np.where(chance > 0, chance, 1)
        fact, row = np.tile(indices(len(facts)), len(varying)), np.repeat(varying, len(facts))
        noise = np.repeat(_ROUNDING * abs(seen).max(1, initial=0), len(facts))
        findings.add(
            _exactly(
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


def _by_setting(facts: Facts, of_pairs: Ragged, chances: Ragged, change: Array) -> tuple[Ragged, Reals, Reals]:
    """From a variable's values to its facts' settings. A row's absence has what its presence leaves."""
    settings = facts.settings.take(of_pairs.data)
    pair, pick = of_pairs.owners[settings.owners], facts.pick[of_pairs.data][settings.owners]
    value = np.where(pick < 0, settings.data, pick)
    is_possible = value < chances.lengths[pair]
    at = chances.start[pair] + value * is_possible
    chance, change, is_rest = chances.data[at] * is_possible, change[at], (pick >= 0) & (settings.data == 0)
    rest = np.where(chances.sums(chances.data > 0)[pair] > (chance > 0), 1 - chance, 0)
    return (
        settings,
        np.where(is_rest, rest, chance),
        np.where(is_rest, -chance * change / np.where(rest > 0, rest, np.inf), change),
    )


def _exactly(
    findings: Findings, row: Ints, fact: Ints, settings: Ragged, chance: Reals, change: Reals, noise: Array
) -> Bearings:
    gain = settings.sums(chance * change**2)
    return Bearings(
        row=row,
        fact=fact,
        gain=np.where(gain > noise**2, gain, 0),
        settings=settings,
        chance=chance,
        conditional=findings.mean[row[settings.owners]] + change,
        stderr=np.zeros(len(chance)),
    )
