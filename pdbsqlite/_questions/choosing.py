"""Chooses the form of a question's lineage, and whether its worlds come from chains or are drawn independently."""

from dataclasses import dataclass

from pdbsqlite._control import Control
from pdbsqlite._errors import Declined, LimitError, TooSlow
from pdbsqlite._estimation.independent import MOST_GROUPS
from pdbsqlite._evaluation.layered import LayeredEvaluator
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._exact.enumeration import MOST_WORLDS, count_worlds
from pdbsqlite._graph.independent import is_independent
from pdbsqlite._graph.layers import Layer, Operation
from pdbsqlite._grounding.snapshot import Snapshot
from pdbsqlite._lineage.layered import Layered, compile_layers
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import Approach, approach
from pdbsqlite._questions.independent import IndependentAnswer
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
from pdbsqlite._variables.reader import Reader

# Convolution gives a whole distribution exactly, but runs in Python for each term. By default its budget ends at about
# these many terms in all and in one sum, and n reals have 2**n sums.
_MOST_CONVOLVED, _WIDEST_SUM, _MOST_REALS = 240_000, 3500, 12
_MOST_FOR_QUANTILES = 10_000  # terms; chosen, since they are all that is left to gain where the means are exact
_MOSTLY_SOLVED = 0.1  # chosen: chains over this share of the variables cost about what bundles over all do


@dataclass(eq=False)
class LayeredQuestion:
    prepared: PreparedQuery
    options: Options
    answers: Answers
    lineage: Layered
    convolvable: Question | None  # the same question, if its groups' distributions may be exact

    @property
    def on_caller(self) -> bool:
        return self.convolvable is not None and self.convolvable.on_caller


def choose(
    snapshot: Snapshot, reader: Reader, query: object, options: Options, one_per_group: bool
) -> Question | LayeredQuestion:
    prepared = prepare_query(snapshot, reader, query, options)
    answers = answers_for(reader, prepared, options, one_per_group)
    graph = prepared.subgraph.graph
    # A chain's own evaluators cost only what changed, and few worlds are listed, which is exact for any query.
    is_stepwise = options.thin is not None or options.sampler == "metropolis" or prepared.composed is not None
    is_small = count_worlds(graph, prepared.free) <= MOST_WORLDS
    if is_stepwise or is_small or options.evaluator not in ("auto", "compiled") or prepared.select is None:
        return evaluated(reader, prepared, answers, options)
    asks_for_chains = options.sampler != "auto" or options.burn_in is not None or options.executor is not None
    if not asks_for_chains and is_independent(graph):
        return _independent(reader, prepared, answers, options)
    if one_per_group:
        return evaluated(reader, prepared, answers, options)
    counted = served_by("compiled", reader, prepared, answers, options)
    if counted is None and (lineage := _layered(reader, prepared, answers)) is not None:
        return Question(prepared, options, LayeredEvaluator(lineage, answers))
    return counted or evaluated(reader, prepared, answers, options)


def _independent(
    reader: Reader, prepared: PreparedQuery, answers: Answers, options: Options
) -> Question | LayeredQuestion:
    counted = None if answers.one_per_group else served_by("compiled", reader, prepared, answers, options)
    if counted is not None and prepared.compiled is not None and not prepared.compiled.circuit.gated:
        return counted  # a plain join, whose rows are solved or averaged one unit at a time
    lineage = _layered(reader, prepared, answers)
    if lineage is None:
        return counted or evaluated(reader, prepared, answers, options)
    if not _can_convolve(lineage):
        counted = None
    elif answers.one_per_group:
        counted = served_by("compiled", reader, prepared, answers, options)
    return LayeredQuestion(prepared=prepared, options=options, answers=answers, lineage=lineage, convolvable=counted)


def _layered(reader: Reader, prepared: PreparedQuery, answers: Answers) -> Layered | None:
    assert prepared.select is not None and prepared.uncertainty is not None
    kind = answers.one_per_group
    if kind not in prepared.layered:
        reader.control.report("planning")
        context, numbering = prepared.context(reader), prepared.numbering
        try:
            lineage = compile_layers(
                context, numbering, prepared.select, prepared.uncertainty, answers.collations, kind
            )
            if kind and len(lineage.present) > MOST_GROUPS:
                raise Declined(f"it has more than {MOST_GROUPS:,} groups")
            prepared.layered[kind] = lineage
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


def _can_convolve(lineage: Layered) -> bool:
    return _terms(lineage) <= _MOST_CONVOLVED and all(
        own.literals.lengths.max() <= _WIDEST_SUM and own.literals.sums(own.coefficient % 1 != 0).max() <= _MOST_REALS
        for own in _sums(lineage)
    )


def layered_approach(question: LayeredQuestion, control: Control) -> IndependentAnswer | Approach:
    """The layers', unless convolution leaves less to sampling."""
    graph = question.prepared.subgraph.graph
    plan = IndependentAnswer(graph, question.lineage, question.options, control)
    is_enough = plan.estimator.is_exact and _terms(question.lineage) > _MOST_FOR_QUANTILES
    if question.convolvable is None or is_enough or not plan.estimator.needs_samples:
        return plan
    convolved = approach(question.convolvable, control)
    is_solved = convolved.units is None or convolved.units.sizes.sum() <= _MOSTLY_SOLVED * len(
        question.lineage.layers.variables
    )
    return convolved if is_solved else plan
