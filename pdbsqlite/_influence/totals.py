"""Exact influences on aggregates whose distributions come from convolution."""

from contextlib import suppress

import numpy as np

from pdbsqlite._control import Control, OutOfTime
from pdbsqlite._errors import Declined
from pdbsqlite._estimation.moments import Grouped
from pdbsqlite._evaluation.answer_rows import AnswerRows, any_of
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._exact.convolution import Convolution
from pdbsqlite._exact.elimination import Budget
from pdbsqlite._exact.leave_one_out import FAINT, LeftOut
from pdbsqlite._exact.slopes import Weighted
from pdbsqlite._exact.tilts import Tabled
from pdbsqlite._graph.forms import Linear
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, chain, compact, flags_of, indices, ints, where
from pdbsqlite._influence.changes import MOST_CHANGES, Cells, Changes, in_batches
from pdbsqlite._influence.findings import Findings
from pdbsqlite._questions.approach import has_one_gate_each
from pdbsqlite._sql.values import Coded


class TotalSolver:
    """A *reason* is a gate's giving one answer row. The rows or groups that are asked about are sums of them."""

    def __init__(self, graph: Graph, evaluator: CompiledEvaluator, budget: Budget, control: Control) -> None:
        self._deadline, self._control = budget.deadline, control
        rows = AnswerRows(evaluator.answers, evaluator.fixed_rows)
        self._convolution = convolution = Convolution(graph, evaluator, rows, budget, control)
        known, left = convolution.known, convolution.left
        self._is_open, self._lists_all = np.zeros(len(rows), bool), rows.are_fixed or not left.any()
        if rows.are_fixed:
            self._is_open[convolution.circuit.gate_row[left]] = True
        elif left.any() and not evaluator.rows_name_gates:
            raise Declined("a gate that is left could give any row")
        self.rows: list[Coded]
        if not evaluator.answers.measures:
            self.mean, alone = any_of(known.row, known.probability, len(rows))
            self.rows, self._slopes = rows.columns(indices(len(rows))), Weighted(known.row, indices(len(alone)), alone)
            self._slopes = self._slopes.take(where(known.probability >= FAINT))
        elif left.any() or not has_one_gate_each(rows, known):
            raise Declined("some group may have two numbers")
        else:
            grouped = Grouped.of(rows, known.row)
            self.rows, self.mean = grouped.keys, grouped.sums(grouped.value * known.probability[grouped.kept])
            self._slopes, self._is_open = (
                Weighted(grouped.group, grouped.kept, grouped.value),
                np.zeros(grouped.count, bool),
            )

    def solve(self, cells: Cells, findings: Findings, wanted: Flags) -> None:
        convolution, known, wanted = self._convolution, self._convolution.known, wanted & ~self._is_open
        assert known.source is not None
        findings.mean[:], findings.lists_all = self.mean, self._lists_all
        slopes = self._slopes.take(where(wanted[self._slopes.row]))
        changes, terms, steps = Changes(cells, findings), list[Weighted](), list[tuple[int, Array]]()
        np.add.at(changes.noise, slopes.row, abs(slopes.slope) * known.probability[slopes.item])
        of_gate, room = Ragged.grouping(known.source[slopes.item], len(convolution.left)), MOST_CHANGES / 4
        for index, gate in enumerate(convolution.gates.tolist()):
            if len((reasons := slopes.take(of_gate[gate])).row):
                room -= (size := len(convolution.parts.of_gate[index]) * len(compact(reasons.row)[1]))
                with suppress(OutOfTime):
                    if room >= 0:
                        terms += self._of_gate(index, reasons, steps)
                        continue
                wanted[reasons.row], room = False, room + size
        found, scopes = Weighted.stack(terms), convolution.parts.scopes.take(ints([part for part, _ in steps]))
        values = Ragged.of(ints([len(holds) for _, holds in steps]), chain([holds for _, holds in steps], float))
        self._add(cells, changes, found, Tabled.each(scopes, values), where(wanted), len(wanted))

    def _of_gate(self, index: int, reasons: Weighted, steps: list[tuple[int, Array]]) -> list[Weighted]:
        """The slopes along each step of each contribution but its first. `steps` gains the settings that take it."""
        row, rows = compact(reasons.row)
        answer_row, found = self._convolution.known.row[reasons.item], []
        place, distinct = compact(answer_row)
        order = np.argsort(distinct)
        for kind, outcomes, chances in LeftOut(self._convolution, index, self._deadline, self._control).given():
            at = order[np.minimum(np.searchsorted(distinct, outcomes, sorter=order), len(order) - 1)]
            given = [np.bincount(own, chances * (distinct[own] == seen), len(order)) for own, seen in zip(at, outcomes)]
            for step in range(1, len(given)):
                slope, first = np.bincount(row, (given[step] - given[0])[place] * reasons.slope), len(steps)
                steps += [(part, step_of == step) for part, step_of in zip(kind.parts, kind.step_of)]
                item = np.arange(first, len(steps), dtype=np.int32)
                found.append(
                    Weighted(np.tile(rows, len(item)), item.repeat(len(rows)), np.tile(slope, len(item)).astype(float))
                )
        return found

    def _add(self, cells: Cells, changes: Changes, terms: Weighted, steps: Tabled, rows: Ints, count: int) -> None:
        """Every step is tilted once, since the rows of a gate share them."""
        tilted = list(cells.tilter.tilted(steps, len(steps.tables), terms.row, terms.item)) if len(steps.tables) else []
        solved = chain([own.functions for own in tilted])
        is_open = flags_of(terms.row[~flags_of(solved, len(steps.tables))[terms.item]], count)
        found, of_row, rows = (
            Linear.stack([own.change for own in tilted]),
            Ragged.grouping(terms.row, count),
            rows[~is_open[rows]],
        )
        terms = Weighted(terms.row, ints(np.searchsorted(solved, terms.item)), terms.slope)
        costs = np.bincount(terms.row, np.append(found.variables.lengths, 0)[terms.item], count)
        for some in in_batches(rows, costs[rows]):
            self._control.report("solving", None)
            changes.add(terms.take(of_row.take(some).data), found)
            changes.settle(some)
