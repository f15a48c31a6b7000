"""Chooses the form of a question's lineage, and whether its worlds come from chains or are drawn independently."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from pdbsqlite._control import Control
from pdbsqlite._errors import Declined, Error, LimitError, TooSlow
from pdbsqlite._estimation.independent import MOST_SAMPLED_GROUPS
from pdbsqlite._evaluation.layered import LayeredEvaluator
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._exact.enumeration import MOST_WORLDS, count_worlds
from pdbsqlite._exact.masses import Drawable
from pdbsqlite._graph.layers import Layer, Operation
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._lineage.hubs import Hubs
from pdbsqlite._lineage.layered import Layered, compile_layers
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import Approach, approach, budget_for
from pdbsqlite._questions.by_units import Division, UnitAnswer
from pdbsqlite._questions.chained import ChainedAnswer
from pdbsqlite._questions.dividing import as_plain_join, division_of
from pdbsqlite._questions.independent import IndependentAnswer, with_chains
from pdbsqlite._questions.numbers import NumberPart
from pdbsqlite._questions.question import (
    UNSERVED,
    PreparedQuery,
    Question,
    answers_for,
    blamed,
    evaluated,
    prepare_query,
    served_by,
)
from pdbsqlite._questions.worlds import tied_variables
from pdbsqlite._variables.reader import Reader

# Convolution gives a whole distribution exactly, but runs in Python for each term. By default its budget ends at about
# these many terms in all and in one sum, and n reals have 2**n sums.
_MOST_CONVOLVED, _WIDEST_SUM, _MOST_REALS = 240_000, 3500, 12
_MOST_FOR_QUANTILES = 1000  # terms; chosen, since they are all that is left to gain where the means are exact
_LEAVES_FOR_AN_UPDATE = 100  # chosen: a bundle takes in about so many in the time that SQL takes for one update
_LEFT_OUT = 0.01  # of the tolerance: the chance of groupings that may go unlisted, and is added to the error; chosen
_MOST_DRAWN = 1_250_000  # numbers and gates, which take 2.5 GB in a bundle; chosen
_MOSTLY_SOLVED = 0.1  # chosen: chains over this share of the variables cost about what bundles over all do

LayeredPlan = IndependentAnswer | ChainedAnswer | UnitAnswer


@dataclass(eq=False, kw_only=True)
class LayeredQuestion:
    prepared: PreparedQuery
    options: Options
    answers: Answers
    plan: LayeredPlan
    convolvable: Question | None  # the same question, if more of it may be exact that way

    @property
    def on_caller(self) -> bool:
        return self.plan.on_caller or (self.convolvable is not None and self.convolvable.on_caller)


def choose(snapshot: Snapshot, reader: Reader, query: object, options: Options) -> Question | LayeredQuestion:
    prepared = prepare_query(snapshot, reader, query, options, most_left_out=_LEFT_OUT * min(options.goal, 0.01))
    return choose_for(reader, prepared, answers_for(reader, prepared, options), options)


def choose_for(
    reader: Reader, prepared: PreparedQuery, answers: Answers, options: Options
) -> Question | LayeredQuestion:
    if prepared.numbers is not None:
        plan = _with_numbers(reader, prepared, prepared.numbers, answers, options)
        return LayeredQuestion(prepared=prepared, options=options, answers=answers, plan=plan, convolvable=None)
    if options.evaluator not in ("auto", "compiled") or prepared.select is None:
        return evaluated(reader, prepared, answers, options)
    may_draw = options.may_draw_worlds
    if prepared.composed is not None:
        drawn = _independent(reader, prepared.parted, answers, options) if may_draw and prepared.parted else None
        return drawn or evaluated(reader, prepared, answers, options)
    # Few worlds are listed, which is exact for any query, and a chain's own evaluators cost only what changed.
    is_small = count_worlds(prepared.subgraph.graph, prepared.free) <= MOST_WORLDS
    is_stepwise = is_small or _LEAVES_FOR_AN_UPDATE * (options.thin or math.inf) < prepared.subgraph.graph.size.sum()
    if is_stepwise and options.evaluator == "auto":
        return evaluated(reader, prepared, answers, options)
    if not is_stepwise and may_draw:
        drawn = _independent(reader, prepared, answers, options)
        if drawn is not None:
            return drawn
    counted = served_by("compiled", reader, prepared, answers, options)
    if (counted is None or (not is_stepwise and _seldom_repeats(prepared))) and (
        lineage := layers_of(reader, prepared, answers)
    ):
        return Question(prepared, options, LayeredEvaluator(lineage, answers))
    return counted or evaluated(reader, prepared, answers, options)


def _with_numbers(
    reader: Reader, prepared: PreparedQuery, numbers: NumberPart, answers: Answers, options: Options
) -> IndependentAnswer | ChainedAnswer:
    graph, control = prepared.subgraph.graph, reader.control
    budget, may_solve = budget_for(options, len(graph)), options.sampler == "auto"
    if options.evaluator == "delta":
        raise Error("the delta evaluator cannot serve this query: uncertain numbers all change in every world")
    if options.evaluator != "naive" and prepared.select is not None and prepared.composed is None:
        lineage = layers_of(reader, prepared, answers)
        drawable = Drawable.of(graph, budget, control) if lineage and may_solve else None
        if lineage is not None:
            drawable = drawable and replace(drawable, direct=numbers.direct, unknown=tied_variables(prepared)[0])
            plan: IndependentAnswer | ChainedAnswer
            if drawable is not None and numbers.sampled is None:
                plan = IndependentAnswer(drawable, lineage, budget, options, control)
            else:
                plan = ChainedAnswer(prepared, lineage, drawable, answers, budget, options, control)
            _check_room(lineage.layers.numbers * plan.needs_samples)
            return plan
    if options.evaluator == "compiled":
        reason = prepared.layered.get(answers.measures) or prepared.declined["compiled"]
        raise Error(f"the compiled evaluator cannot serve this query: {reason}")
    _check_room(len(numbers.seen))
    return ChainedAnswer(prepared, prepared.template(reader), None, answers, budget, options, control)


def _check_room(numbers: int) -> None:
    if numbers > _MOST_DRAWN:
        raise LimitError(
            f"the query has no closed form, and sampling it takes over {_MOST_DRAWN:,} numbers in each world; narrow it"
        )


def _seldom_repeats(prepared: PreparedQuery) -> bool:
    """Whether the circuit has wide sums of reals, for each new total of which it would have to ask SQLite."""
    assert prepared.compiled is not None
    circuit = prepared.compiled.circuit
    is_real = abs(circuit.effect_amount).max(initial=0) > 2**24
    return bool(circuit.gated and is_real and len(circuit.slots.data) > _MOST_REALS * circuit.cells)


def _independent(
    reader: Reader, prepared: PreparedQuery, answers: Answers, options: Options
) -> Question | LayeredQuestion | None:
    """None if worlds cannot be drawn exactly, or the query has no layers."""
    if counted := as_plain_join(reader, prepared, answers, options):
        return counted
    graph = prepared.subgraph.graph
    drawable = Drawable.of(graph, budget_for(options, len(graph)), reader.control)
    if drawable is None:
        return None
    hubs = Hubs.of(graph)
    may_divide = not answers.measures and _pays_to_divide(prepared, hubs)
    if may_divide and (division := division_of(reader, prepared, drawable, hubs, answers)):
        with suppress(Declined):
            return _by_units(reader, division, prepared, answers, options)
    lineage = layers_of(reader, prepared, answers, hubs)
    if lineage is None or (drawable := with_chains(drawable, prepared.remainders, options, reader.control)) is None:
        return None
    budget = budget_for(options, len(graph), is_thrifty=answers.measures > 0)
    plan = IndependentAnswer(drawable, lineage, budget, options, reader.control)
    estimator, counted = plan.estimator, None
    if estimator.groups is not None and len(estimator.groups) > MOST_SAMPLED_GROUPS:
        return None
    is_enough = estimator.is_exact and _terms(lineage) > _MOST_FOR_QUANTILES
    if estimator.needs_samples and not (is_enough or prepared.remainders) and can_convolve(lineage):
        counted = served_by("compiled", reader, prepared, answers, options)
    return LayeredQuestion(prepared=prepared, options=options, answers=answers, plan=plan, convolvable=counted)


def _pays_to_divide(prepared: PreparedQuery, hubs: Hubs | None) -> bool:
    """It does where a component's variables follow one hub or one chain, as those of clusters do."""
    return hubs is not None or bool(prepared.remainders)


def _by_units(
    reader: Reader, division: Division, prepared: PreparedQuery, answers: Answers, options: Options
) -> LayeredQuestion:
    plan, counted = UnitAnswer(division, options, reader.control), None
    if plan.needs_samples and not prepared.remainders and can_convolve(division.lineage):
        counted = served_by("compiled", reader, prepared, answers, options)
    return LayeredQuestion(prepared=prepared, options=options, answers=answers, plan=plan, convolvable=counted)


def layers_of(reader: Reader, prepared: PreparedQuery, answers: Answers, hubs: Hubs | None = None) -> Layered | None:
    """With hubs, it holds only in possible worlds."""
    assert prepared.select is not None and prepared.uncertainty is not None
    kind = answers.measures if hubs is None else ~answers.measures
    if kind not in prepared.layered:
        reader.control.report("planning")
        context, numbering = prepared.context(reader), prepared.numbering
        is_weighed = None if prepared.numbers is None else prepared.numbers.is_weighed
        try:
            prepared.layered[kind] = compile_layers(
                context,
                numbering,
                prepared.select,
                prepared.uncertainty,
                answers.collations,
                answers.measures,
                hubs,
                is_weighed,
            )
        except TooSlow as reason:
            raise blamed(reason) from None
        except (*UNSERVED, LimitError) as reason:
            prepared.layered[kind] = str(reason)
    found = prepared.layered[kind]
    return found if isinstance(found, Layered) else None


def _sums(lineage: Layered) -> list[Layer]:
    return [layer for layer in lineage.layers.layers if layer.operation == Operation.SUM]


def _terms(lineage: Layered) -> int:
    return sum(len(layer.operand) for layer in _sums(lineage))


def can_convolve(lineage: Layered) -> bool:
    return _terms(lineage) <= _MOST_CONVOLVED and all(
        own.literals.lengths.max() <= _WIDEST_SUM and own.literals.sums(own.coefficient % 1 != 0).max() <= _MOST_REALS
        for own in _sums(lineage)
    )


def layered_approach(question: LayeredQuestion, control: Control) -> LayeredPlan | Approach:
    """The layers', unless convolution leaves less to sampling."""
    if question.convolvable is None or isinstance(question.plan, ChainedAnswer):
        return question.plan
    plan = question.plan.rest if isinstance(question.plan, UnitAnswer) else question.plan
    assert plan is not None
    convolved, variables = approach(question.convolvable, control), len(plan.lineage.layers.variables)
    is_solved = convolved.units is None or convolved.units.sizes.sum() <= _MOSTLY_SOLVED * variables
    return convolved if is_solved else question.plan
