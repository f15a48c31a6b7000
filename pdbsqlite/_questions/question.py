"""A query made ready to answer: the part of the model that it sees, and the evaluator that serves it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import apsw

from pdbsqlite._analysis.resolve import has_full_join, resolve
from pdbsqlite._analysis.syntax import Select
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog import store
from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._control import LEAST_PATIENCE, Control
from pdbsqlite._errors import Declined, Error, LimitError, TooSlow
from pdbsqlite._evaluation.compiled import CompiledEvaluator
from pdbsqlite._evaluation.delta import DeltaEvaluator, plan_maintenance
from pdbsqlite._evaluation.in_sql import WorldTemplate
from pdbsqlite._evaluation.naive import NaiveEvaluator
from pdbsqlite._evaluation.observer import Answers, Evaluator
from pdbsqlite._graph.graph import Subgraph
from pdbsqlite._graph.ragged import Ints, chain, chosen, distinct
from pdbsqlite._graph.space import Remainder
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._grounding.scope import scope_for
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._grounding.tabulating import UNNOTICED, remainders_in, tabulated
from pdbsqlite._lineage.cells import Numbering
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._lineage.query import Compiled, compile_query
from pdbsqlite._lineage.read_set import ReadSet, read_set_by_names, read_set_of
from pdbsqlite._lineage.terms import Context
from pdbsqlite._options import Options
from pdbsqlite._questions.addresses import Addresses
from pdbsqlite._questions.composing import Composed, composed
from pdbsqlite._questions.numbers import NumberPart, may_bear, number_part, ready_for_numbers
from pdbsqlite._questions.possible import possible_grounding
from pdbsqlite._questions.rounding import safe_from_rounding
from pdbsqlite._sql.mirror import Mirror
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Reach
from pdbsqlite._sql.statement import Statement, one_select
from pdbsqlite._sql.stored_sql import refuse_side_effects
from pdbsqlite._sql.value_tables import result_collations
from pdbsqlite._sql.values import Collation
from pdbsqlite._variables.numbered import Scope
from pdbsqlite._variables.reader import Reader

EVALUATORS = ("compiled", "delta", "naive")
# The SQL that a fast evaluator writes may pass a limit of SQLite's or Python's that the query itself does not.
UNSERVED = (Declined, apsw.SQLError, apsw.TooBigError, RecursionError)


@dataclass(eq=False, kw_only=True)
class PreparedQuery:
    """What a query needs of the model, whatever the options. It is kept for the next call."""

    statement: Statement
    reach: Reach
    select: Select | None  # None if it could not be analysed
    uncertainty: Uncertainty | None
    read_set: ReadSet
    grounding: Grounding
    seen: Ints  # variables that the query reads, numbered as in the grounding
    subgraph: Subgraph  # their components
    free: Ints  # the seen variables with several values, numbered as in the subgraph
    stored: Ints  # a possible world of the subgraph, near the stored one
    declined: dict[str, str] = field(default_factory=dict)  # evaluator -> why it does not serve
    composed: Composed | None = None  # if the subgraph is not all that is sampled
    numbers: NumberPart | None = None  # if any bear on it; no `Question` can then be made of it
    parted: "PreparedQuery | None" = None  # the same, with as much of the spaces as can be in the graph
    remainders: list[Remainder] = field(default_factory=list)  # in a parted one, numbered as in the subgraph
    compiled: Compiled | None = None
    layered: dict[int, Layered | str] = field(default_factory=dict)  # by measures, or ~measures with hubs; or why not
    mirror: Mirror | None = None

    @property
    def numbering(self) -> Numbering:
        return Numbering(self.subgraph.graph.size, self.subgraph.local)

    @property
    def own_size(self) -> float:
        """Of its lineage. A copy of the tables may be of any size."""
        layers = [
            own for lineage in self.layered.values() if isinstance(lineage, Layered) for own in lineage.layers.layers
        ]
        inputs = sum(len(layer.literals.data) for layer in layers)
        return math.inf if self.mirror else inputs + (len(self.compiled.circuit.slots.data) if self.compiled else 0)

    @property
    def sampled(self) -> Ints:
        """A chain's variable -> the grounding's."""
        return self.subgraph.variables if self.composed is None else self.composed.variables

    def template(self, reader: Reader) -> WorldTemplate:
        if self.mirror is None:
            self.mirror = Mirror(reader.schema, self.reach, reader.control.check)
        variables, bindings = self.grounding.variables, self.statement.bindings
        return WorldTemplate(
            mirror=self.mirror, variables=variables, seen=self.seen, sampled=self.sampled, bindings=bindings
        )

    def context(self, reader: Reader) -> Context:
        return Context(
            replace(reader, is_for_query=True), self.grounding.variables, self.statement.bindings, self.read_set
        )


@dataclass(eq=False)
class Question:
    """Needs the caller's connection only if `on_caller`."""

    prepared: PreparedQuery
    options: Options
    evaluator: Evaluator

    @property
    def answers(self) -> Answers:
        return self.evaluator.answers

    @property
    def on_caller(self) -> bool:
        tallies = self.prepared.subgraph.graph.tallies
        if self.prepared.composed is not None and self.prepared.composed.model.on_caller:
            return True
        return self.evaluator.on_caller or (tallies is not None and tallies.on_caller)


def control_for(db: apsw.Connection, options: Options) -> Control:
    """There is no answer at all without one run of the query, so for that a short time limit is stretched."""
    return Control(db, options.progress, max(options.time_limit, LEAST_PATIENCE))


def checked_select(snapshot: Snapshot, text: object, what: str, params: Any) -> tuple[Statement, Reach]:
    schema = snapshot.schema
    statement = one_select(schema.db, text, what, params)
    reach = schema.reach(statement.text)
    refuse_side_effects(reach, what, stored=False)
    for relation in reach.relations:
        if relation.schema not in ("main", "temp"):
            for declaration in store.declarations(schema.db, quote_name(relation.schema)):
                if fold(str(declaration.definition.get("table"))) == fold(relation.name):
                    raise Error(f"{what} reads {relation.qualified}, whose model is in an attached database")
    return statement, reach


def evidence_of(snapshot: Snapshot, options: Options) -> tuple[Factor | None, bool]:
    """Also whether it is the same each time."""
    if options.given is None:
        return None, True
    params = options.params if isinstance(options.params, dict) else None
    statement, reach = checked_select(snapshot, options.given, "option given", params)
    refuse_side_effects(reach, "option given", stored=True)
    return Factor("given", "evidence", statement), snapshot.repeats(reach)


def prepare_query(
    snapshot: Snapshot,
    reader: Reader,
    query: object,
    options: Options,
    scope: Scope | None = None,
    most_left_out: float = UNNOTICED,
    is_wide: bool = False,
) -> PreparedQuery:
    """With `scope`, only those rows are grounded and seen. Worlds may be left out, up to that chance in all.

    If it `is_wide`, it also sees whatever numbers tie to what it reads.
    """
    statement, reach = checked_select(snapshot, query, "the query", options.params)
    evidence, repeats = evidence_of(snapshot, options)
    may_tabulate = snapshot.model.space_name and options.sampler == "auto" and options.proposal is None
    most_left_out = most_left_out if may_tabulate and not options.factors else 0
    limits = (
        options.max_domain,
        options.max_table,
        options.max_matches,
        most_left_out,
        snapshot.model.has_numbers and options.sampler == "auto",
        snapshot.model.has_numbers and is_wide,
    )
    is_kept = repeats and snapshot.repeats(reach) and scope is None and not reach.own_collations
    is_kept &= options.proposal is None and not options.factors
    key = (statement.identity, evidence and evidence.statement.identity, limits) if is_kept else object()
    prepared: PreparedQuery = snapshot.prepared.get(
        key,
        lambda: _prepared_query(snapshot, reader, statement, reach, evidence, scope, options, most_left_out, is_wide),
    )
    reader.rows = sum(map(len, prepared.grounding.variables.rows.values()))
    return prepared


def key_count(statement: Statement, options: Options) -> int:
    """How many of the query's columns name a row or a group."""
    if options.measures > len(statement.columns):
        raise Error(f"option measures is {options.measures}, but the query has only {len(statement.columns)} columns")
    return len(statement.columns) - options.measures


def answers_for(reader: Reader, prepared: PreparedQuery, options: Options) -> Answers:
    key_count(prepared.statement, options)
    collations = [Collation(name, reader.db) for name in result_collations(reader.db, prepared.statement)]
    return Answers(collations, options.max_rows, options.measures)


def evaluated(reader: Reader, prepared: PreparedQuery, answers: Answers, options: Options) -> Question:
    for name in EVALUATORS if options.evaluator == "auto" else (options.evaluator,):
        if question := served_by(name, reader, prepared, answers, options):
            return question
    layered = prepared.layered.get(options.measures) if options.evaluator == "compiled" else None
    reason = layered if isinstance(layered, str) else prepared.declined[options.evaluator]
    raise Error(f"the {options.evaluator} evaluator cannot serve this query: {reason}")


def served_by(
    name: str, reader: Reader, prepared: PreparedQuery, answers: Answers, options: Options
) -> Question | None:
    assert prepared.numbers is None
    try:
        if name not in prepared.declined:
            return Question(prepared, options, _evaluator(name, reader, prepared, answers, options))
    except (*UNSERVED, LimitError) as reason:
        # A join that is too large in the stored world would be as large for the naive evaluator in every other.
        if name == "naive" or isinstance(reason, LimitError if name == "delta" else TooSlow):
            raise blamed(reason) from None
        prepared.declined[name] = str(reason)
    return None


def blamed(reason: Exception) -> Error:
    return Error(f"the query: {reason}".replace("the query: one run of it", "one run of the query"))


def _analysed(model: Model, text: str) -> tuple[Select, Uncertainty]:
    select = resolve(text, model.schema, allows_full_joins=True)
    return select, Uncertainty(model, select)


def _prepared_query(
    snapshot: Snapshot,
    reader: Reader,
    statement: Statement,
    reach: Reach,
    evidence: Factor | None,
    scope: Scope | None,
    options: Options,
    most_left_out: float,
    is_wide: bool,
) -> PreparedQuery:
    model, declined = snapshot.model, {}
    try:
        select, uncertainty = model.plans.get(("query", statement.text), lambda: _analysed(model, statement.text))
        if has_full_join(select):
            declined = dict.fromkeys(("compiled", "delta"), "it has a FULL JOIN")
        analysed: tuple[Select | None, Uncertainty | None] = (select, uncertainty)
        read_set = read_set_of(replace(reader, is_for_query=True), select, uncertainty, statement.bindings)
    except TooSlow as reason:
        raise blamed(reason) from None
    except UNSERVED as reason:
        analysed, read_set = (None, None), read_set_by_names(model, reach)
        declined = dict.fromkeys(("compiled", "delta"), str(reason))
    if scope is None:
        scope = (
            scope_for(reader, model, snapshot.partitions, read_set)
            if not (evidence or options.proposal or options.factors)
            else {}
        )
    # Python functions may read any variable.
    asked = (
        None
        if options.proposal or options.factors
        else [statement.text, *([evidence.statement.text] if evidence else [])]
    )
    grounding, world = snapshot.sparing(
        asked, lambda own: possible_grounding(snapshot, reader, scope, evidence, options.factors, own)
    )
    seen = read_set.variables(grounding.variables)
    grounding = safe_from_rounding(grounding, seen, world, options, reader.control)
    reads_numbers = any(
        model.tables[use.relation].columns[name].is_number for use in read_set.uses.values() for name in use.fields
    )
    # A proposal may read and change anything, so with numbers their chains must hold it all.
    is_proposed = options.proposal is not None and may_bear(grounding, reads_numbers)
    grounding, world = ready_for_numbers(
        reader, grounding, world, None if is_proposed else seen, options, most_left_out
    )
    if most_left_out:
        grounding, world = tabulated(grounding, world, seen, most_left_out, reader.control)

    def prepared_on(grounding: Grounding, world: Ints) -> PreparedQuery:
        addresses = Addresses(grounding.variables) if options.proposal and not is_proposed else None
        whole = composed(grounding, world, seen, options, addresses)
        reasons = dict(declined)
        if whole is None:
            free = seen[chosen((grounding.graph.size > 1).take(seen))]
            subgraph = grounding.graph.around(free)
            free, stored = subgraph.local(free), subgraph.world(world)
        else:
            reasons.setdefault("compiled", "its counters do not follow clusters or Python functions")
            subgraph, free, stored = whole.subgraph, whole.read, whole.stored
        return PreparedQuery(
            statement=statement,
            reach=reach,
            select=analysed[0],
            uncertainty=analysed[1],
            read_set=read_set,
            grounding=grounding,
            seen=seen,
            subgraph=subgraph,
            free=free,
            stored=stored,
            declined=reasons,
            composed=whole,
        )

    prepared = prepared_on(grounding, world)
    prepared.numbers = number_part(reader, model, grounding, world, seen, reads_numbers, options, is_proposed)
    if is_wide and prepared.numbers is not None:
        seen = distinct(chain([seen, prepared.numbers.variables]))
        prepared = prepared_on(grounding, world)
        prepared.numbers = number_part(reader, model, grounding, world, seen, reads_numbers, options, is_proposed)
    if most_left_out and prepared.composed is not None and prepared.numbers is None:
        parted = prepared_on(*tabulated(grounding, world, seen, most_left_out, reader.control, may_leave=True))
        if parted.composed is None:
            prepared.parted, parted.remainders = parted, remainders_in(parted.grounding, parted.subgraph, seen)
    return prepared


def _evaluator(name: str, reader: Reader, prepared: PreparedQuery, answers: Answers, options: Options) -> Evaluator:
    statement, context = prepared.statement, prepared.context(reader)
    reader.control.report("planning")
    if name == "compiled":
        assert prepared.select is not None and prepared.uncertainty is not None
        if prepared.compiled is None:
            prepared.compiled = compile_query(
                context, prepared.numbering, prepared.select, prepared.uncertainty, answers.collations
            )
        rows = prepared.compiled.fixed_rows
        count = None if rows is None else len(rows[0])
        return CompiledEvaluator(
            circuit=prepared.compiled.circuit,
            answers=answers,
            fixed_count=count,
            fixed_rows=rows,
            decide=prepared.compiled.decide,
        )
    maintenance = None
    if name == "delta":
        assert prepared.select is not None and prepared.uncertainty is not None
        maintenance = plan_maintenance(context, prepared.select, prepared.uncertainty)
    template = prepared.template(reader)
    if maintenance is not None:
        return DeltaEvaluator(template, answers, *maintenance, statement.text if options.evaluator == "auto" else None)
    return NaiveEvaluator(
        template, answers, statement.text, not {"random", "randomblob"} & set(prepared.reach.volatile)
    )
