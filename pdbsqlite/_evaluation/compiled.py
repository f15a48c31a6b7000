"""The compiled evaluator: native counters. SQLite is asked only about totals that no group has had before."""

from dataclasses import dataclass, field

from pdbsqlite._control import Control
from pdbsqlite._evaluation.averages import Averaged, Averages
from pdbsqlite._evaluation.observer import Answers, Evaluator, Observer
from pdbsqlite._graph.circuit import NO_ROW, OWN_ROW, Circuit
from pdbsqlite._graph.ragged import Array, Ints, Reals
from pdbsqlite._lineage.gates import Decider
from pdbsqlite._native.chain import Chain
from pdbsqlite._native.circuit import Counters
from pdbsqlite._sampling.composite import Walking
from pdbsqlite._sql.values import Coded, Row

_MAX_DECISIONS = 1 << 20  # chosen to bound memory; they are then worked out again


@dataclass(eq=False)
class CompiledEvaluator(Evaluator):
    circuit: Circuit
    answers: Answers
    fixed_count: int | None  # None if `decide` makes the rows
    fixed_rows: list[Coded] | None = None
    decide: Decider | None = None
    classes: tuple[Array, Array] | None = None  # gate class -> the class that `decide` knows, and its unit
    averaged: Averaged | None = None
    name: str = "compiled"
    decisions: dict[tuple[int, tuple[int, ...]], Row | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.on_caller = self.answers.on_caller or (self.decide is not None and self.decide.finisher.on_caller)

    @property
    def rows_name_gates(self) -> bool:
        return self.decide is not None and self.decide.shows_keys

    def decision(self, gate_class: int, counters: tuple[int, ...]) -> Row | None:
        assert self.decide is not None
        key = (gate_class if self.classes is None else int(self.classes[0][gate_class]), counters)
        known = self.decisions
        if key not in known:
            if len(known) > _MAX_DECISIONS:
                known = self.decisions = {}
            known[key] = self.decide(*key)
        return known[key]

    def observer(self, chain: int, world: Ints, control: Control) -> Observer:
        return _CompiledObserver(self, world, control)


class _CompiledObserver(Observer):
    def __init__(self, evaluator: CompiledEvaluator, world: Ints, control: Control) -> None:
        super().__init__(evaluator.answers, control, evaluator.fixed_rows)
        self._evaluator = evaluator
        self._averages: Averages | None = None
        self._counters = Counters(
            evaluator.circuit.native, world, self._outcome if evaluator.decide else None, self.watch
        )
        self.show(world[:0], world[:0])

    def _outcome(self, gate_class: int, counters: tuple[int, ...]) -> float:
        evaluator = self._evaluator
        row = evaluator.decision(gate_class, counters)
        if row is None or evaluator.fixed_count is not None:
            return NO_ROW if row is None else OWN_ROW
        return self.number(row, 0 if evaluator.classes is None else int(evaluator.classes[1][gate_class]))

    def show(self, variables: Ints, values: Ints) -> None:
        self._counters.show(variables, values, self.ledger)

    def follow(self, chain: Walking, worlds: int, thin: int) -> None:
        assert isinstance(chain, Chain)
        if self._averages is None and self._evaluator.averaged is not None:
            self._averages = Averages(self._evaluator.averaged, chain)
        chain.observe(self._counters, self.ledger, worlds, thin)

    def collect(self) -> Reals:
        times = super().collect()
        if self._averages is None:
            return times
        total = self._averages.collect()
        total[: len(times)] += times[: len(total)]
        return total
