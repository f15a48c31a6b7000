"""A query made ready to answer: the part of the model that it sees, and the evaluator that serves it."""

from dataclasses import dataclass, field, replace
from typing import Any

import apsw

from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._analysis.syntax import Select
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog import store
from pdbsqlite._catalog.model import Factor, refuse_side_effects
from pdbsqlite._control import LEAST_PATIENCE, Control
from pdbsqlite._errors import Declined, Error, LimitError, TooSlow
from pdbsqlite._evaluation.compiled import Compiled, CompiledEvaluator, compile_query
from pdbsqlite._evaluation.delta import DeltaEvaluator, plan_maintenance
from pdbsqlite._evaluation.in_sql import Stage
from pdbsqlite._evaluation.naive import NaiveEvaluator
from pdbsqlite._evaluation.observer import Answers, Evaluator
from pdbsqlite._graph.graph import Part
from pdbsqlite._graph.ragged import Ints, chosen
from pdbsqlite._grounding.cells import Numbering
from pdbsqlite._grounding.grounding import Grounding
from pdbsqlite._grounding.reader import Reader
from pdbsqlite._grounding.scope import scope_for
from pdbsqlite._grounding.sight import Sight, sight_by_names, sight_of
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._grounding.terms import Context
from pdbsqlite._grounding.variables import Scope
from pdbsqlite._options import Options
from pdbsqlite._questions.addresses import Addresses
from pdbsqlite._questions.composing import Composed, composed
from pdbsqlite._questions.possible import possible_grounding
from pdbsqlite._questions.rounding import safe_from_rounding
from pdbsqlite._sql.lent import result_collations
from pdbsqlite._sql.mirror import Mirror
from pdbsqlite._sql.quoting import fold, quote_name
from pdbsqlite._sql.schema import Reach
from pdbsqlite._sql.statement import Statement, one_select
from pdbsqlite._sql.values import Collation

EVALUATORS = ("compiled", "delta", "naive")
# The SQL that a fast evaluator writes may pass a limit of SQLite's or Python's that the query itself does not.
_UNSERVED = (Declined, apsw.SQLError, apsw.TooBigError, RecursionError)


@dataclass(eq=False)
class Setting:
    """What a query needs of the model, whatever the options. It is kept for the next call."""

    statement: Statement
    reach: Reach
    select: Select | None  # None if it could not be analysed
    uncertainty: Uncertainty | None
    sight: Sight
    grounding: Grounding
    seen: Ints  # variables that the query reads, numbered as in the grounding
    part: Part  # their components
    free: Ints  # the seen variables with several values, numbered as in the part
    stored: Ints  # a possible world of the part, near the stored one
    declined: dict[str, str] = field(default_factory=dict)  # evaluator -> why it does not serve
    composed: Composed | None = None  # if the part is not all that is sampled
    compiled: Compiled | None = None
    mirror: Mirror | None = None


@dataclass(eq=False)
class Question:
    """Needs the caller's connection only if `on_caller`."""

    setting: Setting
    options: Options
    evaluator: Evaluator

    @property
    def on_caller(self) -> bool:
        tallies = self.setting.part.graph.tallies
        if self.setting.composed is not None and self.setting.composed.model.on_caller:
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


def prepare(
    snapshot: Snapshot,
    reader: Reader,
    query: object,
    options: Options,
    one_per_group: bool = False,
    scope: Scope | None = None,
) -> Question:
    """With `scope`, only those rows are grounded and seen."""
    statement, reach = checked_select(snapshot, query, "the query", options.params)
    evidence, repeats = evidence_of(snapshot, options)
    limits = (options.max_domain, options.max_table, options.max_matches)
    is_kept = repeats and snapshot.repeats(reach) and scope is None and not reach.own_collations
    is_kept &= options.proposal is None and not options.factors
    key = (statement.identity, evidence and evidence.statement.identity, limits) if is_kept else object()
    setting = snapshot.keep(
        "setting", key, lambda: _setting(snapshot, reader, statement, reach, evidence, scope, options)
    )
    reader.rows = sum(map(len, setting.grounding.variables.rows.values()))
    collations = [Collation(name, reader.db) for name in result_collations(reader.db, statement)]
    answers = Answers(collations, options.max_rows, one_per_group)
    for name in EVALUATORS if options.evaluator == "auto" else (options.evaluator,):
        try:
            if name not in setting.declined:
                return Question(setting, options, _evaluator(name, reader, setting, answers, options))
        except (*_UNSERVED, LimitError) as reason:
            # A join that is too large in the stored world would be as large for the naive evaluator in every other.
            if name == "naive" or isinstance(reason, LimitError if name == "delta" else TooSlow):
                raise _blamed(reason) from None
            setting.declined[name] = str(reason)
    raise Error(f"the {options.evaluator} evaluator cannot serve this query: {setting.declined[options.evaluator]}")


def _blamed(reason: Exception) -> Error:
    return Error(f"the query: {reason}".replace("the query: one run of it", "one run of the query"))


def _setting(
    snapshot: Snapshot,
    reader: Reader,
    statement: Statement,
    reach: Reach,
    evidence: Factor | None,
    scope: Scope | None,
    options: Options,
) -> Setting:
    model, declined = snapshot.model, {}
    try:
        select = resolve(statement.text, snapshot.schema)
        uncertainty = Uncertainty(model, select)
        analysed: tuple[Select | None, Uncertainty | None] = (select, uncertainty)
        sight = sight_of(replace(reader, is_for_query=True), select, uncertainty, statement.bindings)
    except TooSlow as reason:
        raise _blamed(reason) from None
    except _UNSERVED as reason:
        analysed, sight = (None, None), sight_by_names(model, reach)
        declined = dict.fromkeys(("compiled", "delta"), str(reason))
    if scope is None:
        scope = (
            scope_for(reader, snapshot.partitions, sight)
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
        asked, lambda part: possible_grounding(snapshot, reader, scope, evidence, options.factors, part)
    )
    seen = sight.variables(grounding.variables)
    grounding = safe_from_rounding(grounding, seen, world, options, reader.control)
    addresses = Addresses(model, grounding.variables) if options.proposal else None
    whole = composed(grounding, world, seen, options, addresses)
    if whole is not None:
        declined.setdefault("compiled", "its counters do not follow clusters or Python functions")
        return Setting(
            statement, reach, *analysed, sight, grounding, seen, whole.part, whole.read, whole.stored, declined, whole
        )
    free = seen[chosen((grounding.graph.size > 1).take(seen))]
    part = grounding.graph.around(free)
    return Setting(
        statement, reach, *analysed, sight, grounding, seen, part, part.local(free), part.world(world), declined
    )


def _evaluator(name: str, reader: Reader, setting: Setting, answers: Answers, options: Options) -> Evaluator:
    variables, part, statement = setting.grounding.variables, setting.part, setting.statement
    context = Context(replace(reader, is_for_query=True), variables, statement.bindings, setting.sight)
    reader.control.report("planning")
    if name == "compiled":
        assert setting.select is not None and setting.uncertainty is not None
        if setting.compiled is None:
            numbering = Numbering(part.graph.size, part.local)
            setting.compiled = compile_query(context, numbering, setting.select, setting.uncertainty, answers)
        rows = setting.compiled.fixed_rows
        count = None if rows is None else len(rows[0])
        return CompiledEvaluator(setting.compiled.circuit, answers, count, rows, setting.compiled.decide)
    maintenance = None
    if name == "delta":
        assert setting.select is not None and setting.uncertainty is not None
        maintenance = plan_maintenance(context, setting.select, setting.uncertainty)
    if setting.mirror is None:
        setting.mirror = Mirror(reader.schema, setting.reach, reader.control.check)
    sampled = part.variables if setting.composed is None else setting.composed.variables
    stage = Stage(setting.mirror, variables, setting.seen, sampled, statement.bindings)
    if maintenance is not None:
        return DeltaEvaluator(stage, answers, *maintenance)
    return NaiveEvaluator(stage, answers, statement.text, not {"random", "randomblob"} & set(setting.reach.volatile))
