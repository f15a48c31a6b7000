"""The delta evaluator: view maintenance on each chain's private world, the main method of the paper."""

from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from statistics import median

import apsw

from pdbsqlite._analysis.depth import within_stack
from pdbsqlite._analysis.render import render_core
from pdbsqlite._analysis.summary import summarise
from pdbsqlite._analysis.syntax import Core, Expr, Select, Source
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._control import Control
from pdbsqlite._errors import Declined
from pdbsqlite._evaluation.accumulators import FUNCTIONS
from pdbsqlite._evaluation.delta_join import JoinWriter, Script
from pdbsqlite._evaluation.delta_operators import Concatenation, Constant, Grouping, Operator, SetOperation, Stored
from pdbsqlite._evaluation.in_sql import SqlEvaluator, SqlObserver
from pdbsqlite._evaluation.naive import Rerun
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._lineage.finisher import Finisher
from pdbsqlite._lineage.terms import Context
from pdbsqlite._lineage.totals import aggregated
from pdbsqlite._sql.mirror import table_definition
from pdbsqlite._sql.schema import Column, Relation
from pdbsqlite._sql.values import Collation, Type

_TRIAL_WORLDS = 8  # chosen
# In steps of SQLite's virtual machine. Maintaining a changed row took 20 to 100 microseconds in grouped queries.
_STEPS_FOR_A_CHANGE, _STEPS_FOR_AN_ANSWER, _STEPS_COUNTED = 500, 30, 100


@dataclass(eq=False)
class DeltaEvaluator(SqlEvaluator):
    script: Script = field(default_factory=Script)
    root: Operator = field(default_factory=lambda: Concatenation([]))
    text: str | None = None  # the query, if a chain may run it again in each world where that costs less
    name: str = "delta"

    def new_observer(self, world: Ints, control: Control) -> SqlObserver:
        return (_DeltaObserver if self.text is None else _ThriftyObserver)(self, world, control)


class _DeltaObserver(SqlObserver):
    def __init__(self, evaluator: DeltaEvaluator, world: Ints, control: Control) -> None:
        super().__init__(evaluator.template, evaluator.answers, world, control)
        self._root, self._bindings = evaluator.root.fresh(), evaluator.template.bindings
        self._clear = "".join(f"DELETE FROM {table};" for table in evaluator.script.deltas.values())
        for statement in evaluator.script.setup:
            self.world.db.execute(statement)

    def update(self) -> None:
        self._maintain(self.ledger.add)

    def _maintain(self, add: Callable[[int, int], None]) -> None:
        number = self.number
        for row, sign in self._root.step(self.world.db, self._bindings):
            add(number(row), sign)
        self.world.db.execute(self._clear)


class _ThriftyObserver(_DeltaObserver):
    """Counts what its first worlds change, not how long they take, so that one seed gives one course."""

    def __init__(self, evaluator: DeltaEvaluator, world: Ints, control: Control) -> None:
        super().__init__(evaluator, world, control)
        self._text = str(evaluator.text)
        self._rerun: Rerun | None = None
        self._changes, self._support = list[int](), Counter[int]()

    def show(self, variables: Ints, values: Ints) -> None:
        super().show(variables, values)
        if len(self._changes) < _TRIAL_WORLDS and len(variables):
            self._changes.append(len(variables))
            if len(self._changes) == _TRIAL_WORLDS and self._runs_within(_STEPS_FOR_A_CHANGE * median(self._changes)):
                self._stop_maintaining()

    def update(self) -> None:
        if self._rerun is not None:
            self._rerun.update(self)
        else:
            self._maintain(self.ledger.add if len(self._changes) == _TRIAL_WORLDS else self._add_counting)

    def _add_counting(self, number: int, sign: int) -> None:
        self._support[number] += sign
        self.ledger.add(number, sign)

    def _runs_within(self, steps: float) -> bool:
        db, left = self.world.db, [steps]

        def spend(amount: int = _STEPS_COUNTED) -> bool:
            left[0] -= amount
            return left[0] < 0

        db.set_progress_handler(spend, _STEPS_COUNTED, id=spend)
        try:
            with closing(db.cursor()) as cursor:
                return not any(spend(_STEPS_FOR_AN_ANSWER) for _ in cursor.execute(self._text, self._bindings))
        except apsw.InterruptError:
            self._control.check()
            return False
        finally:
            db.set_progress_handler(None, id=spend)

    def _stop_maintaining(self) -> None:
        db = self.world.db
        for (name,) in db.execute(
            "SELECT name FROM temp.sqlite_schema WHERE name GLOB 'pdb_delta*' AND type = 'trigger'"
        ).fetchall():
            db.execute(f"DROP TRIGGER temp.{name}")
        for number, support in self._support.items():
            self.ledger.add(number, -support)
        self._rerun = Rerun(self._text, self._bindings)
        self.timed_update()


def plan_maintenance(context: Context, select: Select, uncertainty: Uncertainty) -> tuple[Script, Operator]:
    if any(source.recursion and uncertainty.in_source(source) for source in select.all_sources()):
        raise Declined("it is recursive")
    planner = _Planner(context, uncertainty)
    root = planner.select(select, as_set=True)
    within_stack(root.fresh)
    planner.script.index_joins(select)
    reader = context.reader
    for join in planner.script.joins:
        reader.check_matches(reader.count(join, context.bindings, reader.max_matches))
    return planner.script, root


class _Planner:
    def __init__(self, context: Context, uncertainty: Uncertainty) -> None:
        self.script = Script()
        self._context, self._uncertainty = context, uncertainty

    def _collations(self, expressions: list[Expr]) -> list[Collation]:
        return [Collation(type_of(expr).collation, self._context.reader.db) for expr in expressions]

    def select(self, select: Select, as_set: bool) -> Operator:
        """`as_set` says that duplicates and spellings make no difference to whoever reads the rows."""
        if select.limit is not None:
            raise Declined("it has a LIMIT")
        collations = self._collations(select.cores[0].outputs)
        names = [collation.name for collation in collations]
        merges = any(core.distinct or core.group for core in select.cores) or set(select.operators) - {"UNION ALL"}
        differ = any([own.name for own in self._collations(core.outputs)] != names for core in select.cores)
        if merges and (differ or (not as_set and set(names) != {"binary"})):
            raise Declined("a collation leaves it open which spelling of a row it keeps")
        operator = self._core(select.cores[0], as_set)
        for word, core in zip(select.operators, select.cores[1:]):
            arms = [operator, self._core(core, as_set)]
            operator = Concatenation(arms) if word == "UNION ALL" else SetOperation(word, arms, collations)
        return operator

    def _core(self, core: Core, as_set: bool) -> Operator:
        if not self._uncertainty.in_select(Select([core])):
            return Constant(render_core(core))
        if core.has_window or core.rows is not None:
            raise Declined("it has a window function" if core.has_window else "it has uncertain VALUES")
        operator = self._grouping(core) if core.is_aggregate else self._join(core, core.outputs, with_origin=False)
        return (
            SetOperation("UNION", [operator], self._collations(core.outputs))
            if core.distinct and not as_set
            else operator
        )

    def _grouping(self, core: Core) -> Operator:
        summary, reader = summarise(core, core.outputs, self._uncertainty), self._context.reader
        if summary.subqueries:
            raise Declined("it has a subquery over uncertain data in HAVING or beside an aggregate")
        for aggregate in summary.aggregates:
            if aggregate.op not in FUNCTIONS or aggregate.clause("order"):
                raise Declined(f"it has the aggregate {aggregate.op.removeprefix('own ')}()")
            if aggregate.op in ("min", "max") and reader.schema.encoding != "UTF-8":
                raise Declined("it orders values in a database whose text is UTF-16")
        collations = [self._collations(aggregate.arguments or [aggregate])[0] for aggregate in summary.aggregates]
        kinds = [
            (node.op, "DISTINCT" in node.parts, collation) for node, collation in zip(summary.aggregates, collations)
        ]
        with_origin = any(distinct or function in ("min", "max") for function, distinct, _ in kinds)
        join = self._join(core, [*summary.keys, *map(aggregated, summary.aggregates)], with_origin)
        finisher = Finisher(
            reader.schema,
            summary,
            summary.aggregates,
            summary.filters,
            core.outputs,
            self._context.bindings,
            reader.control.check,
        )
        keys = self._collations(core.group) + [Collation(None)] * (len(summary.keys) - len(core.group))
        return Grouping(child=join, collations=keys, aggregates=kinds, finisher=finisher, is_global=summary.is_global)

    def _join(self, core: Core, outputs: list[Expr], with_origin: bool) -> Operator:
        stored: dict[Source, Relation] = {}
        children = []
        for source in core.sources:
            if source.select is not None and source.join != "left" and self._uncertainty.in_source(source):
                if source.select.free_columns():
                    raise Declined("it selects from a correlated subquery")
                child = self.select(source.select, as_set=False)
                columns = (Column("pdb_row", Type("INTEGER", "binary"), 1), *source.columns)
                relation = stored[source] = Relation(
                    schema="temp",
                    name=self.script.name("stored"),
                    kind="table",
                    sql="",
                    columns=columns,
                    has_rowid=True,
                    rowid_alias="pdb_row",
                )
                self.script.setup.append(f"CREATE TABLE {relation.qualified} {table_definition(relation)}")
                children.append(Stored(relation.qualified, len(source.columns), child))
        return JoinWriter(self.script, self._uncertainty, core, stored).write(outputs, children, with_origin)
