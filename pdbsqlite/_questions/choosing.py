"""Chooses between a chain's evaluators and layered lineage, which serves questions about independent variables."""

from dataclasses import dataclass

from pdbsqlite._control import Control
from pdbsqlite._errors import Declined, LimitError, TooSlow
from pdbsqlite._estimation.independent import MOST_GROUPS
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._exact.enumeration import MOST_WORLDS, count_worlds
from pdbsqlite._graph.independent import is_independent
from pdbsqlite._graph.layers import Operation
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

# Convolution gives a whole distribution exactly, but runs in Python for each term, and n reals have 2**n sums.
_MOST_CONVOLVED, _MOST_REALS = 10_000, 12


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
    if not _may_be_layered(prepared, options):
        return evaluated(reader, prepared, answers, options)
    counted = None if one_per_group else served_by("compiled", reader, prepared, answers, options)
    if counted is not None and prepared.compiled is not None and not prepared.compiled.circuit.gated:
        return counted  # a plain join, whose rows are solved or averaged one unit at a time
    lineage = _layered(reader, prepared, answers)
    if lineage is None:
        return counted or evaluated(reader, prepared, answers, options)
    if not _can_convolve(lineage):
        counted = None
    elif one_per_group:
        counted = served_by("compiled", reader, prepared, answers, options)
    return LayeredQuestion(prepared=prepared, options=options, answers=answers, lineage=lineage, convolvable=counted)


def _may_be_layered(prepared: PreparedQuery, options: Options) -> bool:
    """Options about chains and their workers ask for chains. Few worlds are listed, which is exact for any query."""
    graph = prepared.subgraph.graph
    asks_for_chains = options.sampler != "auto" or options.thin or options.burn_in is not None or options.executor
    if asks_for_chains or options.evaluator not in ("auto", "compiled") or prepared.select is None:
        return False
    return prepared.composed is None and is_independent(graph) and count_worlds(graph, prepared.free) > MOST_WORLDS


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


def _can_convolve(lineage: Layered) -> bool:
    sums = [layer for layer in lineage.layers.layers if layer.operation == Operation.SUM]
    reals = (layer.literals.sums(layer.coefficient % 1 != 0).max() for layer in sums)
    return sum(len(layer.operand) for layer in sums) <= _MOST_CONVOLVED and max(reals, default=0) <= _MOST_REALS


def layered_approach(question: LayeredQuestion, control: Control) -> IndependentAnswer | Approach:
    """The first that is exact throughout, or else the layers'."""
    plan = IndependentAnswer(question.prepared.subgraph.graph, question.lineage, question.options, control)
    if plan.estimator.needs_samples and question.convolvable is not None:
        convolved = approach(question.convolvable, control)
        if convolved.units is None:
            return convolved
    return plan
