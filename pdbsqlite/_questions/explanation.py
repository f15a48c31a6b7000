"""Says how a query would be answered, and why."""

from pdbsqlite._control import Control
from pdbsqlite._evaluation.layered import LayeredEvaluator
from pdbsqlite._graph.ragged import chain, distinct
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import Approach, approach
from pdbsqlite._questions.chained import ChainedAnswer
from pdbsqlite._questions.choosing import LayeredQuestion, layered_approach
from pdbsqlite._questions.question import EVALUATORS, PreparedQuery, Question

_SERVES = {
    "compiled": "the answer is kept by native counters",
    "delta": "the answer is maintained from the rows that change",
    "naive": "the query is run again in every world",
}
_LAYERED = "layers of gates give the answer in many worlds at once"


def explanation(question: Question | LayeredQuestion, control: Control) -> str:
    lines = _of_chains(question, control) if isinstance(question, Question) else _of_layers(question, control)
    return "\n".join([*lines, *_of_variables(question.prepared)])


def _of_layers(question: LayeredQuestion, control: Control) -> list[str]:
    plan = layered_approach(question, control)
    if isinstance(plan, Approach):
        return [_evaluator(question, "compiled", _SERVES["compiled"]), _sampler(question.options, plan)]
    sampler = "exact" if not plan.needs_samples else "chains" if isinstance(plan, ChainedAnswer) else "independent"
    lines, prepared = [_evaluator(question, "compiled", _LAYERED)], question.prepared
    if isinstance(plan, ChainedAnswer) and plan.is_in_sql:
        reason = prepared.layered.get(question.options.measures) or prepared.declined.get("compiled")
        lines = [
            _evaluator(question, "naive", _SERVES["naive"]),
            *[f"  not compiled: {reason}"] * isinstance(reason, str),
        ]
    return [*lines, f"sampler: {sampler} ({plan.description})"]


def _evaluator(question: Question | LayeredQuestion, name: str, how: str) -> str:
    return f"evaluator: {name} ({'as asked: ' * (question.options.evaluator != 'auto')}{how})"


def _sampler(options: Options, plan: Approach) -> str:
    sampler = "exact" if plan.units is None else options.moves
    return f"sampler: {sampler} ({'as asked: ' * (sampler == options.sampler)}{plan.description})"


def _of_chains(question: Question, control: Control) -> list[str]:
    prepared, options, name = question.prepared, question.options, question.evaluator.name
    try:
        plan = approach(question, control)
    finally:
        question.evaluator.close()
    lines = [
        _evaluator(question, name, _LAYERED if isinstance(question.evaluator, LayeredEvaluator) else _SERVES[name])
    ]
    if options.evaluator == "auto":
        reasons = prepared.declined | (
            {"compiled": why} if isinstance(why := prepared.layered.get(options.measures), str) else {}
        )
        lines += [f"  not {other}: {reasons[other]}" for other in EVALUATORS[: EVALUATORS.index(name)]]
    return [*lines, _sampler(options, plan)]


def _of_variables(prepared: PreparedQuery) -> list[str]:
    grounding = prepared.grounding
    can_change = grounding.variables.can_change()
    sampled, slow = prepared.sampled, dict(grounding.slow)
    if (numbers := prepared.numbers) is not None:
        sampled, part = distinct(chain([sampled, numbers.variables])), numbers.sampled
        slow |= {numbers.densities.names[own.factor]: own.reason for own in (part.in_sql if part else ()) if own.reason}
    touched, tied, grounded = (
        int(flags.sum()) for flags in (can_change[prepared.seen], can_change[sampled], can_change)
    )
    is_partial = any(rows.is_partial for rows in grounding.variables.rows.values())
    lines = [
        f"variables: {touched} touched by the query, {tied} with those tied to them, "
        f"{grounded} grounded ({'only part' if is_partial else 'all'} of the model)"
    ]
    lines += [f"slow: SQLite runs {factor} in full for each change, since {reason}" for factor, reason in slow.items()]
    return lines
